"""A camera's `mask` as a setting of the step that reads that camera."""

from pathlib import Path
from typing import Any

from evmill.arrays import Array, Size
from evmill.engine.settings import Movable, StepSettings
from evmill.engine.task import Task
from evmill.errors import EvmillError
from evmill.inputs.camera_masks import Box, mask_from_boxes, mask_from_image
from evmill.steps.scopes import CameraPair

_MOST_HIDDEN_SHARE = 0.5
"""An image that hides more than this share may be inverted, and would then show just what was to be hidden."""


class MaskSettings(StepSettings):
    """The base of the settings of a step that reads one camera."""

    mask_boxes: list[Box] | None = None
    mask_image: Movable[Path | None] = None

    def visible(self, camera: str, size: Size, task: Task) -> Array | None:
        """Gives True for each raw pixel that stays, or None without a mask. `camera` is `frames` or `events`."""
        setting = f"{task.name}: `mask.{camera}`"
        if self.mask_image:
            visible = mask_from_image(self.mask_image, size, camera)
        elif self.mask_boxes:
            visible = mask_from_boxes(self.mask_boxes, size, setting)
        else:
            return None

        if not visible.any():
            raise EvmillError(f"{setting} hides every pixel. Its boxes, or the black of its image, are what is hidden.")
        hidden_share = 1 - visible.mean()
        if self.mask_image and not 0 < hidden_share <= _MOST_HIDDEN_SHARE:
            task.notes.stop("mask", f"{setting} hides {hidden_share:.0%} of the image. Black hides, and white keeps.")
        task.notes.remark(f"`mask.{camera}` hides {hidden_share:.1%} of the image.")
        return visible


def mask_of(view: CameraPair, camera: str) -> dict[str, Any]:
    """Gives the values of `MaskSettings` for one of a view's cameras, and refuses a mask for one that it lacks."""
    area = getattr(view.cameras.mask, camera)
    if area and getattr(view.cameras, camera) is None:
        raise EvmillError(f"{view.name}: `mask.{camera}` is set, but it has no {camera}. Remove it.")
    if isinstance(area, str):
        return {"mask_image": view.recording.locate(area)}
    return {"mask_boxes": area or None}
