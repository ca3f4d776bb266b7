"""A sample's pictures on the grid. Each source gives functions, so that threads can do the drawing and decoding."""

import zlib
from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial
from itertools import repeat

from evmill.arrays import Array
from evmill.artifacts.sensors import FilteredEvents, RawFrames
from evmill.events.representations import NO_EVENT, grey
from evmill.geometry.parallax import Field
from evmill.geometry.warp import EventWarp, FrameWarp, resized_mask

Drawer = Callable[[], Array]


def event_drawers(events: FilteredEvents, windows_us: Iterable[tuple[int, int]], warp: EventWarp) -> Iterator[Drawer]:
    store = events.open()

    def draw(start_us: int, end_us: int) -> Array:
        return warp(grey(store.window(start_us, end_us), store.size), NO_EVENT)

    return (partial(draw, *span) for span in windows_us)


def frame_drawers(
    frames: RawFrames, numbers: Array, warp: FrameWarp, visible: Array | None, fields: Iterable[Field] | None
) -> Iterator[Drawer]:
    """Raw pixels that are not `visible` turn black. `fields` are the samples' parallax."""
    sized = cache(lambda size: resized_mask(visible, size)[..., None])

    def draw(decode: Drawer, field: Field | None) -> Array:
        frame = decode()
        return warp(frame if visible is None else frame * sized(frame.shape[1::-1]), field)

    moves: Iterable[Field | None] = repeat(None, len(numbers)) if fields is None else fields
    rows = zip(frames.open().decoders(numbers, warp.halvings), moves, strict=True)
    return (partial(draw, *row) for row in rows)


def frame_mark(rgb: Array) -> int | None:
    """A hash by which a frame is known again in another sequence. A blank one recurs by chance, and has none."""
    return zlib.crc32(rgb.data) << 31 ^ zlib.adler32(rgb.data) if rgb[::8, ::8].std() > 5 else None
