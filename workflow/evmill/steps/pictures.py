"""Draws a sample's pictures on the grid. Each source gives functions, so that threads can draw and decode."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import repeat

from evmill.arrays import Array
from evmill.artifacts.sensors import RawFrames
from evmill.artifacts.storage.event_store import EventStore
from evmill.events.representations import NO_EVENT, grey
from evmill.geometry.warp import EventWarp, FrameWarp
from evmill.labels.quality.repeats import thumbnail

_BLANK_STD_LEVELS = 5
"""A frame is blank if its thumbnail's standard deviation is no more than this many grey levels."""

Drawer = Callable[[], Array]
"""Gives one picture."""


def event_drawers(store: EventStore, windows_us: Iterable[tuple[int, int]], warp: EventWarp) -> Iterator[Drawer]:
    """Gives a function for each window, which draws its events as a grey picture on the grid."""

    def draw(start_us: int, end_us: int) -> Array:
        raw = grey(store.window(start_us, end_us), store.size)
        return warp(raw, NO_EVENT)

    return (partial(draw, *window_us) for window_us in windows_us)


@dataclass(frozen=True)
class DrawnFrame:
    """A frame on the grid, with what is needed to compare it with others."""

    on_grid: Array
    thumbnail: Array
    """A small copy of the raw frame, for comparing it with the next."""
    mark: int | None
    """A hash by which the frame is known again in another sequence. A blank one recurs by chance, and has none."""


def frame_drawers(
    frames: RawFrames, numbers: Array, warp: FrameWarp, moves_px: Iterable[Array | None] | None = None
) -> Iterator[Callable[[], DrawnFrame]]:
    """Gives a function for each frame, which draws it. `moves_px` says how far its parts are to move on the grid."""

    def draw(decode: Callable[[], tuple[Array, int]], moves: Array | None) -> DrawnFrame:
        frame, mark = decode()
        small = thumbnail(frame)
        is_blank = small.std() <= _BLANK_STD_LEVELS
        return DrawnFrame(warp(frame, moves), small, None if is_blank else mark)

    if moves_px is None:
        moves_px = repeat(None, len(numbers))
    decoders = frames.open().marked_decoders(numbers, warp.halvings)
    return (partial(draw, decode, moves) for decode, moves in zip(decoders, moves_px, strict=True))
