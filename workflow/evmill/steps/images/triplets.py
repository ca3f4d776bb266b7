"""Each sample's event image, its frame in the same view, and their blend (TUMTraf Event, eq. 10)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Self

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
from evmill.labels.exposure import exposure_shares
from evmill.labels.repeats import change_between
from evmill.steps.pictures import DrawnFrame, event_drawers, frame_drawers
from evmill.steps.scopes import View
from evmill.threads import in_threads


class TripletsSettings(StepSettings):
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
    files: list[bytes]
    exposure: tuple[float, float]
    """The frame's shares of dark and of bright pixels."""
    frame: DrawnFrame | None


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
    table, calibration = samples.table.read(), samples.calibration.read()
    seen = samples.visible()
    drawers: dict[str, Iterator[Callable[[], Any]]] = {}
    if events:
        event_warp = EventWarp(calibration)
        windows_us = (
            anchored(t_us, round(settings.window_ms * 1000), settings.anchor) for t_us in table["t_us"].tolist()
        )
        drawers["event_image"] = event_drawers(events.open(), windows_us, event_warp)
        seen &= event_warp.seen
    if frames:
        frame_warp = FrameWarp(calibration)
        moves_px = moves.moves_px(np.arange(len(table["frame"])))
        drawers["rgb"] = frame_drawers(frames, table["frame"], frame_warp, moves_px)
        seen &= _seen_despite(moves, frame_warp, frames.mask.read())

    def make(row: tuple[Callable[[], Any], ...]) -> Triplet:
        return _triplet({kind: draw() for kind, draw in zip(drawers, row, strict=True)}, seen, settings)

    made, count = in_threads(make, zip(*drawers.values(), strict=True), task.threads), len(table["frame"])
    exposures, marks, changes, last = [], [], [], None
    with out.images.writer(count, None if events and frames else list(drawers)) as writer:
        for frame, t_us, triplet in task.counting(
            zip(table["frame"].tolist(), table["t_us"].tolist(), made, strict=True), count
        ):
            writer.add(frame, t_us, *triplet.files)
            exposures.append(triplet.exposure)
            if drawn := triplet.frame:
                changes.append(change_between(last, drawn.thumbnail))
                last = drawn.thumbnail
                marks += [] if drawn.mark is None else [(drawn.mark, t_us)]
    if frames:
        out.fingerprints.write(np.array(marks, np.int64).reshape(-1, 2))
        out.changes.write(np.array(changes, np.int16))
    dark, bright = np.array(exposures).T
    out.exposure.write({"frame": table["frame"], "dark_share": dark, "bright_share": bright})
    out.mask.path.write_bytes(images.sparse_png((seen & trusted(calibration)).astype(np.uint8) * 255))
    if seen.mean() < 0.99:
        task.notes.remark(
            f"The cameras share {seen.mean():.0%} of the image; the mask marks the rest, which has no labels."
        )


def _seen_despite(moves: FrameMoves, warp: FrameWarp, visible: Array | None) -> Array:
    """Gives what stays in view over the usual range of the moves, which carry the frame's edge and its mask about."""
    parts = [warp.seen]
    if moves.parallax and moves.parallax.is_corrected:
        parts += [warp.seen_after(move_px, visible) for move_px in moves.parallax.usual_moves_px]
    if moves.shutter and moves.shutter.is_rolling:
        parts.append(resized_mask(moves.shutter.seen.read(), warp.seen.shape[::-1]))
    return np.logical_and.reduce(parts)


def _triplet(pictures: dict[str, Any], seen: Array, settings: TripletsSettings) -> Triplet:
    event_image, drawn = pictures.get("event_image"), pictures.get("rgb")
    files = [] if event_image is None else [event_png(event_image)]
    if drawn is None:
        return Triplet(files, (0.0, 0.0), None)
    rgb = drawn.on_grid
    colour = [rgb] if event_image is None else [rgb, _blend(event_image, rgb, settings.rgb_weight)]
    files += [images.encode(picture, settings.image_format, settings.jpeg_quality) for picture in colour]
    exposure = exposure_shares(grey(rgb[::4, ::4])[seen[::4, ::4]])
    return Triplet(files, exposure, drawn)


def _blend(event_image: Array, rgb: Array, rgb_weight: float) -> Array:
    return cv2.addWeighted(cv2.cvtColor(event_image, cv2.COLOR_GRAY2BGR), 1 - rgb_weight, rgb, rgb_weight, 0)
