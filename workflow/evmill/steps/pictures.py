"""A sample's pictures on the grid. Each source gives functions, so that threads can do the drawing and decoding."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import repeat

from evmill.arrays import Array
from evmill.artifacts.sensors import RawFrames
from evmill.artifacts.storage.event_store import EventStore
from evmill.events.representations import NO_EVENT, grey
from evmill.geometry.warp import EventWarp, FrameWarp
from evmill.labels.repeats import thumbnail

Drawer = Callable[[], Array]


def event_drawers(store: EventStore, windows_us: Iterable[tuple[int, int]], warp: EventWarp) -> Iterator[Drawer]:
    def draw(start_us: int, end_us: int) -> Array:
        return warp(grey(store.window(start_us, end_us), store.size), NO_EVENT)

    return (partial(draw, *span) for span in windows_us)


@dataclass(frozen=True)
class DrawnFrame:
    on_grid: Array
    thumbnail: Array
    """A small copy of the raw frame, for comparing it with the next."""
    mark: int | None
    """A hash by which the frame is known again in another sequence. A blank one recurs by chance, and has none."""


def frame_drawers(
    frames: RawFrames, numbers: Array, warp: FrameWarp, moves_px: Iterable[Array | None] | None = None
) -> Iterator[Callable[[], DrawnFrame]]:
    """Gives a call for each frame. `moves_px` says how far the parts of each are to move on the grid."""

    def draw(decode: Callable[[], tuple[Array, int]], moves: Array | None) -> DrawnFrame:
        frame, mark = decode()
        small = thumbnail(frame)
        return DrawnFrame(warp(frame, moves), small, mark if small.std() > 5 else None)

    moves_px = repeat(None, len(numbers)) if moves_px is None else moves_px
    rows = zip(frames.open().marked_decoders(numbers, warp.halvings), moves_px, strict=True)
    return (partial(draw, *row) for row in rows)
