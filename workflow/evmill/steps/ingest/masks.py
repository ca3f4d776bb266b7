"""Turns a camera's `mask` into the pixels that stay."""

from pathlib import Path
from typing import Any

import cv2
import numpy as np

from evmill.arrays import Array, Size
from evmill.engine.settings import Movable, StepSettings
from evmill.engine.task import Task
from evmill.errors import EvmillError
from evmill.geometry.boxes import pixel_slices
from evmill.steps.scopes import Pair

Box = tuple[float, float, float, float]


class MaskSettings(StepSettings):
    """The base of the settings of a step that reads one camera."""

    mask_boxes: list[Box] | None = None
    mask_image: Movable[Path | None] = None

    def visible(self, camera: str, size: Size, task: Task) -> Array | None:
        """Gives True for each raw pixel that stays, or None without a mask. `camera` is `frames` or `events`."""
        setting = f"{task.name}: `mask.{camera}`"
        if self.mask_image:
            visible = _from_image(self.mask_image, size, camera)
        elif self.mask_boxes:
            visible = _from_boxes(self.mask_boxes, size, setting)
        else:
            return None
        hidden = 1 - visible.mean()
        if not visible.any():
            raise EvmillError(f"{setting} hides every pixel. Its boxes, or the black of its image, are what is hidden.")
        if self.mask_image and not 0 < hidden <= 0.5:  # an inverted image would show just what was to be hidden
            task.notes.stop("mask", f"{setting} hides {hidden:.0%} of the image. Black hides, and white keeps.")
        task.notes.remark(f"`mask.{camera}` hides {hidden:.1%} of the image.")
        return visible


def mask_of(view: Pair, camera: str) -> dict[str, Any]:
    """Gives the values of `MaskSettings` for one of a view's cameras."""
    area = getattr(view.cameras.mask, camera)
    if area and getattr(view.cameras, camera) is None:
        raise EvmillError(f"{view.name}: `mask.{camera}` is set, but it has no {camera}. Remove it.")
    if isinstance(area, str):
        return {"mask_image": view.recording.locate(area)}
    return {"mask_boxes": area or None}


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
