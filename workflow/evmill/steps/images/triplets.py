"""Draws each sample's event image, its frame in the same view, and their blend (TUMTraf Event, eq. 10)."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import repeat
from typing import Self

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.artifacts.alignment import Samples
from evmill.artifacts.frame_moves import FrameMoves
from evmill.artifacts.images import Triplets
from evmill.artifacts.sensors import FilteredEvents, RawFrames
from evmill.config.fields import Anchor
from evmill.engine.settings import StepSettings
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.events.windows import anchored
from evmill.geometry.warp import EventWarp, FrameWarp, grey, resized_mask, trusted
from evmill.inputs.frames import images
from evmill.inputs.frames.event_png import event_png
from evmill.labels.quality.exposure import exposure_shares
from evmill.labels.quality.repeats import change_between
from evmill.steps.pictures import Drawer, DrawnFrame, event_drawers, frame_drawers
from evmill.steps.scopes import View
from evmill.threads import in_threads

_LEAST_SHARED = 0.99
"""The mask is mentioned if the two cameras have less than this share of the grid in common."""

_FrameDrawer = Callable[[], DrawnFrame]


class TripletsSettings(StepSettings):
    """The `triplets` of params.yaml, with what a sequence.yaml overrides."""

    window_ms: float
    anchor: Anchor
    rgb_weight: float
    image_format: str
    jpeg_quality: int

    @classmethod
    def of(cls, view: View) -> Self:
        return cls.taking(view.params.triplets)


@dataclass(frozen=True)
class Triplet:
    """One sample's pictures. A view with only one camera has only that camera's."""

    files: list[bytes]
    """The encoded event image, frame and blend."""
    exposure: tuple[float, float]
    """The frame's shares of dark and of bright pixels."""
    frame: DrawnFrame | None


class _FrameHistory:
    """Collects each frame's hash and its change from the one before, by which copies and repeats are found."""

    def __init__(self) -> None:
        self._marks: list[tuple[int, int]] = []
        self._changes: list[int] = []
        self._last_thumbnail: Array | None = None

    def add(self, frame: DrawnFrame, t_us: int) -> None:
        self._changes.append(change_between(self._last_thumbnail, frame.thumbnail))
        self._last_thumbnail = frame.thumbnail
        if frame.mark is not None:
            self._marks.append((frame.mark, t_us))

    def write(self, out: Triplets) -> None:
        out.fingerprints.write(np.array(self._marks, np.int64).reshape(-1, 2))
        out.changes.write(np.array(self._changes, np.int16))


@step(View, version=5)
def triplets(
    events: FilteredEvents | None,
    frames: RawFrames | None,
    samples: Samples,
    moves: FrameMoves,
    settings: TripletsSettings,
    out: Triplets,
    task: Task,
) -> None:
    """Writes each sample's pictures and exposure, and the mask of what both cameras show."""
    table = samples.table.read()
    count = len(table["frame"])
    calibration = samples.calibration.read()
    seen = samples.visible()

    event_pictures: Iterable[Drawer | None] = repeat(None, count)
    if events:
        event_warp = EventWarp(calibration)
        length_us = round(settings.window_ms * 1000)
        windows_us = (anchored(t_us, length_us, settings.anchor) for t_us in table["t_us"].tolist())
        event_pictures = event_drawers(events.open(), windows_us, event_warp)
        seen &= event_warp.seen

    frame_pictures: Iterable[_FrameDrawer | None] = repeat(None, count)
    if frames:
        frame_warp = FrameWarp(calibration)
        frame_pictures = frame_drawers(frames, table["frame"], frame_warp, moves.moves_px(np.arange(count)))
        seen &= _seen_despite(moves, frame_warp, frames.mask.read())

    drawers = zip(event_pictures, frame_pictures, strict=True)
    drawn = in_threads(lambda pair: _draw_triplet(*pair, seen, settings), drawers, task.threads)
    _write(task.counting(drawn, count), table, out, has_events=events is not None, has_frames=frames is not None)

    mask = seen & trusted(calibration)
    out.mask.path.write_bytes(images.sparse_png(mask.astype(np.uint8) * 255))
    if seen.mean() < _LEAST_SHARED:
        task.notes.remark(
            f"The cameras share {seen.mean():.0%} of the image; the mask marks the rest, which has no labels."
        )


def _write(
    drawn: Iterable[Triplet], table: dict[str, Array], out: Triplets, has_events: bool, has_frames: bool
) -> None:
    """Writes the samples' pictures as they come, and then what was measured on their frames."""
    columns = None  # all three
    if not has_frames:
        columns = ["event_image"]
    elif not has_events:
        columns = ["rgb"]

    frames = table["frame"].tolist()
    history = _FrameHistory()
    exposures = []
    with out.images.writer(len(frames), columns) as writer:
        for frame, t_us, triplet in zip(frames, table["t_us"].tolist(), drawn, strict=True):
            writer.add(frame, t_us, *triplet.files)
            exposures.append(triplet.exposure)
            if triplet.frame:
                history.add(triplet.frame, t_us)

    if has_frames:
        history.write(out)
    dark, bright = np.array(exposures).T
    out.exposure.write({"frame": table["frame"], "dark_share": dark, "bright_share": bright})


def _seen_despite(moves: FrameMoves, warp: FrameWarp, visible: Array | None) -> Array:
    """Gives what stays in view over the usual range of the moves, which carry the frame's edge and its mask about."""
    masks = [warp.seen]
    if moves.parallax and moves.parallax.is_corrected:
        for move_px in moves.parallax.usual_moves_px:
            masks.append(warp.seen_after(move_px, visible))
    if moves.shutter and moves.shutter.is_rolling:
        masks.append(resized_mask(moves.shutter.seen.read(), warp.seen.shape[::-1]))
    return np.logical_and.reduce(masks)


def _draw_triplet(
    draw_events: Drawer | None, draw_frame: _FrameDrawer | None, seen: Array, settings: TripletsSettings
) -> Triplet:
    """Draws and encodes one sample's pictures, and measures its frame's exposure where `seen` is True."""
    files = []
    event_image = None
    if draw_events:
        event_image = draw_events()
        files.append(event_png(event_image))
    if draw_frame is None:
        return Triplet(files, (0.0, 0.0), None)

    frame = draw_frame()
    rgb = frame.on_grid
    files.append(images.encode(rgb, settings.image_format, settings.jpeg_quality))
    if event_image is not None:
        blend = _blend(event_image, rgb, settings.rgb_weight)
        files.append(images.encode(blend, settings.image_format, settings.jpeg_quality))

    sparse_grey = grey(rgb[::4, ::4])
    return Triplet(files, exposure_shares(sparse_grey[seen[::4, ::4]]), frame)


def _blend(event_image: Array, rgb: Array, rgb_weight: float) -> Array:
    """Gives the weighted mean of a grey event image and a colour frame."""
    events_in_colour = cv2.cvtColor(event_image, cv2.COLOR_GRAY2BGR)
    return cv2.addWeighted(events_in_colour, 1 - rgb_weight, rgb, rgb_weight, 0)
