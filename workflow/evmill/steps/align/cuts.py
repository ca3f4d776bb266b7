"""A sequence's `trim` and `mask`, checked against its recording."""

from pathlib import Path
from typing import Self

import cv2
import numpy as np

from evmill.arrays import Array, Size
from evmill.artifacts.cuts import Masks, Trimmed
from evmill.artifacts.sensors import Frames, StoredEvents
from evmill.config.calibration import Trim
from evmill.engine.settings import Movable, StepSettings
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.errors import EvmillError
from evmill.geometry.boxes import pixel_slices
from evmill.steps.scopes import Pair, Sequence

Box = tuple[float, float, float, float]


class TrimSettings(StepSettings):
    trim: Trim

    @classmethod
    def of(cls, sequence: Sequence) -> Self | None:
        return None if sequence.manifest.trim == Trim() else cls(trim=sequence.manifest.trim)


@step(Sequence, version=1)
def trim(events: StoredEvents | None, frames: Frames | None, settings: TrimSettings, out: Trimmed, task: Task) -> None:
    if events:
        span = events.info.read()
        first_us, last_us = span["start_us"], span["end_us"]
    else:
        assert frames
        first_us, last_us = frames.table.read()["t_us"][[0, -1]].tolist()
    (start_us, end_us), length_s = settings.trim.span_us(first_us), (last_us - first_us) / 1e6
    if start_us > last_us:
        raise EvmillError(
            f"{task.name}: `trim` starts at {settings.trim.start_s:g} s, but the recording lasts {length_s:,.3f} s. "
            "Count from its first event, or from its first frame if it has no events."
        )
    out.info.write({"start_us": start_us, "end_us": end_us})
    kept_s = (min(end_us, last_us) - max(start_us, first_us)) / 1e6
    task.notes.remark(f"`trim` keeps {kept_s:,.3f} of its {length_s:,.3f} s.")


class MaskSettings(StepSettings):
    boxes: dict[str, list[Box]]
    images: Movable[dict[str, Path]]
    """Both by camera."""

    @classmethod
    def of(cls, view: Pair) -> Self | None:
        areas = {camera: area for camera, area in view.cameras.mask if area}
        images = {camera: view.recording.locate(area) for camera, area in areas.items() if isinstance(area, str)}
        boxes = {camera: area for camera, area in areas.items() if camera not in images}
        return cls(boxes=boxes, images=images) if areas else None


@step(Pair, version=2)
def masks(events: StoredEvents | None, frames: Frames | None, settings: MaskSettings, out: Masks, task: Task) -> None:
    for camera, sensor, file in (("frames", frames, out.frames), ("events", events, out.events)):
        if camera not in settings.boxes and camera not in settings.images:
            continue
        setting = f"{task.name}: `mask.{camera}`"
        if sensor is None:
            raise EvmillError(f"{setting} is set, but it has no {camera}. Remove it.")
        if camera in settings.images:
            visible = _from_image(settings.images[camera], sensor.size, camera)
        else:
            visible = _from_boxes(settings.boxes[camera], sensor.size, setting)
        if not visible.any():
            raise EvmillError(f"{setting} hides every pixel. Its boxes, or the black of its image, are what is hidden.")
        if camera in settings.images and not 0.5 <= visible.mean() < 1:
            task.notes.warn(f"{setting} hides {1 - visible.mean():.0%} of the image. Black hides, and white keeps.")
        else:
            task.notes.remark(f"`mask.{camera}` hides {1 - visible.mean():.1%} of the image.")
        file.write(visible)


def _from_boxes(boxes: list[Box], size: Size, setting: str) -> Array:
    visible = np.ones(size[::-1], bool)
    for box in boxes:
        place = pixel_slices(np.array(box))
        if not visible[place].size:
            raise EvmillError(
                f"{setting} has the box [{', '.join(f'{n:g}' for n in box)}], which covers no pixel of the "
                f"{size[0]}x{size[1]} image. Give left, top, width and height in the camera's raw pixels."
            )
        visible[place] = False
    return visible


def _from_image(path: Path, size: Size, camera: str) -> Array:
    data = np.fromfile(path, np.uint8)
    image = cv2.imdecode(data, cv2.IMREAD_GRAYSCALE | cv2.IMREAD_ANYDEPTH) if len(data) else None
    if image is None:
        raise EvmillError(f"{path} is no image. Save the mask as a PNG that is black where pixels are to be hidden.")
    if image.shape[::-1] != size:
        raise EvmillError(
            f"{path} is {image.shape[1]}x{image.shape[0]}, but the {camera} are {size[0]}x{size[1]}. "
            "Draw the mask on one of the camera's raw images."
        )
    return np.asarray(image > image.max() / 2)
