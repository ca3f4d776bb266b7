"""One sample of a built sequence. Its images are decoded only when asked for."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, TypeVar

import cv2
import numpy as np
import pandas as pd

from evmill.arrays import Array
from evmill.artifacts.frame_moves import FrameMoves, Shutter
from evmill.artifacts.labels import Instances
from evmill.artifacts.lidar import unpack_motion
from evmill.artifacts.parallax import Parallax
from evmill.errors import EvmillError
from evmill.inputs.frames import images
from evmill.inputs.lidar import dense_maps

if TYPE_CHECKING:
    from evmill.dataset.sequence import Sequence

Correction = TypeVar("Correction", Shutter, Parallax)


@dataclass(frozen=True)
class Sample:
    """Gives the images and labels of one instant, all on one grid. What the sensors cannot give is None."""

    sequence: "Sequence"
    index: int
    """The row among the sequence's samples."""
    frame: int
    """The frame's index in the raw recording."""
    t_us: int
    """The middle of the exposure, on the event clock."""

    @cached_property
    def rgb(self) -> Array | None:
        """Gives the frame, as uint8 of shape (rows, columns, 3)."""
        return self._triplet_image("rgb")

    @cached_property
    def event_image(self) -> Array | None:
        """Gives uint8 of shape (rows, columns): 255 for a positive event, 0 for a negative one, 128 for none."""
        return self._triplet_image("event_image")

    @cached_property
    def fused(self) -> Array | None:
        """Gives the blend of the frame and the event image, as uint8 of shape (rows, columns, 3)."""
        return self._triplet_image("fused")

    @property
    def mask(self) -> Array:
        """Gives True for the pixels that all of the sequence's cameras see."""
        return self.sequence.mask

    @property
    def boxes(self) -> pd.DataFrame:
        """Gives the sample's rows of `Sequence.boxes`."""
        return at_frame(self.sequence.boxes, self.frame)

    @property
    def ignored(self) -> pd.DataFrame:
        """Gives the regions that are neither object nor background."""
        return at_frame(self.sequence.ignored, self.frame)

    @property
    def boxes_3d(self) -> pd.DataFrame:
        """Gives the sample's rows of `Sequence.boxes_3d`."""
        return at_frame(self.sequence.boxes_3d, self.frame)

    @cached_property
    def instances(self) -> Array | None:
        """Gives each pixel's `track_id` or -1, as int32 of shape (rows, columns)."""
        if Instances.name not in self.sequence.folders:
            return None
        from evmill.labels.masks.coding import painted

        masks = at_frame(self.sequence.masks, self.frame)
        return painted(masks["track_id"], masks["rle"], self.sequence.calibration.grid_size)

    @property
    def labelled(self) -> bool:
        """Tells whether anything looked for objects here. A labelled sample may still have none."""
        return bool(self.sequence.frames["labelled"].iloc[self.index])

    @property
    def flags(self) -> list[str]:
        """Gives the names of the sample's flags, such as `dark`."""
        words = self.sequence.frames["flags"].iloc[self.index]
        return list(words.split())

    @cached_property
    def depth_m(self) -> Array | None:
        """Gives the depth along the optical axis, as float32 of shape (rows, columns). It is NaN where unlabelled."""
        data = self._encoded("depth", "depth")
        return dense_maps.decode_depth(data) if data else None

    @cached_property
    def moving(self) -> Array | None:
        """Gives True where a depth label lies on something that moves, or may. Flow there is the object's, or NaN."""
        if self.depth_m is None:
            return None
        return self._moving_pixels() & ~np.isnan(self.depth_m)

    @cached_property
    def velocity_m_s(self) -> Array | None:
        """Gives the velocity over the ground in the camera's axes, as float32 of shape (rows, columns, 3).

        It is NaN where no object's motion is known.
        """
        if self.depth_m is None or "motion" not in self.sequence.image_table("depth").columns:
            return None
        motion = unpack_motion(self._encoded("depth", "motion"))
        velocity = np.full((*self.depth_m.shape, 3), np.nan, np.float32)
        velocity[self._moving_pixels()] = motion[:, :3]
        has_no_depth = np.isnan(self.depth_m)
        return np.where(has_no_depth[..., None], np.float32("nan"), velocity)

    @cached_property
    def flow_px(self) -> Array | None:
        """Gives the flow to the next sample, as float32 of shape (rows, columns, 2). It is NaN where unlabelled."""
        flow_px, _ = self._flow_and_occlusion("forward")
        return flow_px

    @cached_property
    def backward_flow_px(self) -> Array | None:
        """Gives the flow to the sample before, in the form of `flow_px`."""
        flow_px, _ = self._flow_and_occlusion("backward")
        return flow_px

    @property
    def occluded(self) -> Array | None:
        """Gives True where a pixel with a forward flow is hidden, or out of view, in the next sample."""
        _, occluded = self._flow_and_occlusion("forward")
        return occluded

    @property
    def parallax_px(self) -> Array | None:
        """Gives the moves that undid parallax and a rolling shutter, as (rows, columns, 2), or None if none did.

        `rgb` at x shows the raw frame at `calibration.grid_to_frame(x - parallax_px)`.
        """
        corrections = FrameMoves(self._correction(Shutter), self._correction(Parallax))
        moves_px = next(corrections.moves_px(np.array([self.index])))
        if moves_px is None:
            return None
        return cv2.resize(moves_px, self.sequence.calibration.grid_size)

    def representation(self, name: str) -> Array:
        """Gives one of the `representations` in params.yaml, which is a picture or an array."""
        if not self.sequence.has_table("representations", name):
            raise EvmillError(f"The sequence {self.sequence.name} has no `{name}`. Add it to `representations`.")
        table = self.sequence.image_table("representations", name)
        column = table.columns[-1]
        data = table.cell(self.index, column)
        return decoded(data) if column == "image" else images.unpack_array(data)

    def _triplet_image(self, column: str) -> Array | None:
        table = self.sequence.image_table("triplets")
        if column not in table.columns:
            return None
        return decoded(table.cell(self.index, column))

    def _encoded(self, step: str, column: str) -> bytes:
        """Gives the sample's cell of a step's table of images. It is empty if the step did not run, or made none."""
        if step not in self.sequence.folders:
            return b""
        return self.sequence.image_table(step).cell(self.index, column)

    def _moving_pixels(self) -> Array:
        """Gives the stored mask of moving pixels, which may include some that have no depth."""
        return decoded(self._encoded("depth", "moving")) > 0

    def _flow_and_occlusion(self, direction: str) -> tuple[Array, Array] | tuple[None, None]:
        data = self._encoded("flow", direction)
        if not data:
            return None, None
        return dense_maps.decode_flow(data, dense_maps.KITTI_FLOW_SCALE)

    def _correction(self, kind: type[Correction]) -> Correction | None:
        """Gives the sequence's correction of this class, or None if its step did not run."""
        if kind.name not in self.sequence.folders:
            return None
        self.sequence.file(kind.name, kind.table.name)  # stops if the file is not fetched
        return self.sequence.stored(kind)


def at_frame(table: pd.DataFrame, frame: int) -> pd.DataFrame:
    """Gives the rows of one frame, from a table that is sorted by frame."""
    first, last = table["frame"].searchsorted([frame, frame + 1])
    return table.iloc[first:last]


def decoded(data: bytes) -> Array:
    """Decodes a stored image, as (rows, columns) or as RGB of shape (rows, columns, 3)."""
    image = images.decode(data)
    if image is None:
        raise EvmillError("A stored image is damaged. Run `evmill build` or `evmill pull`.")
    if image.ndim == 2:
        return image
    return cv2.cvtColor(image, cv2.COLOR_BGR2RGB)
