"""Gives the frames as a detector is shown them: those within the trim, the right way round."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Annotated, Any

import numpy as np

from evmill.arrays import Array, Found, Size
from evmill.artifacts.alignment import SampledFrames, Samples
from evmill.artifacts.sensors import RawFrames
from evmill.config.calibration import Trim
from evmill.engine.settings import StepSettings
from evmill.engine.wiring import When
from evmill.geometry.boxes import map_boxes
from evmill.geometry.orientation import Orientation
from evmill.geometry.transforms import map_points
from evmill.steps.scopes import View


class ShownSettings(StepSettings):
    """Says whether a detector needs the samples: to know which frames the trim keeps, or how they are turned.

    Where neither holds it reads the frames alone, so that a mended clock reruns no network.
    """

    is_trimmed: bool | None = None
    is_turned: bool | None = None


def shown_values(view: View) -> dict[str, Any]:
    """Gives the values of `ShownSettings`. One that does not hold is None, and so stays out of the job's key."""
    is_trimmed = view.manifest.trim != Trim()
    return {"is_trimmed": is_trimmed or None, "is_turned": _is_turned(view) or None}


def _is_turned(view: View) -> bool:
    """Tells whether the rig may turn or flip the frames, by the settings of the first sequence that calibrates it."""
    if not view.rig.sources:
        return False
    for pair in view.rig.sources[0].views:
        for camera in (pair.cameras.frames, pair.cameras.events):
            if camera and camera.mounting is not None:
                return True
    return False


@dataclass(frozen=True)
class ShownFrames:
    """The inputs of a detector on frames."""

    raw: RawFrames
    trimmed: Annotated[SampledFrames | None, When(lambda settings: settings.is_trimmed)]
    turned: Annotated[Samples | None, When(lambda settings: settings.is_turned)]

    def numbers(self) -> Array:
        """Gives the numbers of the frames to show: those of the samples if there is a trim, or else all."""
        listed = self.trimmed or self.raw
        return listed.table.read()["frame"]

    @property
    def upright_size(self) -> Size:
        """The width and the height of the frames that `upright` gives."""
        return self._orientation.size(self.raw.size)

    def upright(self, numbers: Array) -> Iterator[Array]:
        """Gives BGR frames the way round that the dataset shows them."""
        return (decode() for decode in self.decoders(numbers))

    def decoders(self, numbers: Array) -> Iterator[Callable[[], Array]]:
        """Gives a function for each frame of `upright`, so that one which is not needed is not decoded."""
        orientation = self._orientation

        def decode_upright(decode: Callable[[], Array]) -> Array:
            frame = decode()
            return orientation.apply(frame) if orientation else frame

        return (partial(decode_upright, decode) for decode in self.raw.open().decoders(numbers))

    def in_raw_pixels(self, found: Found) -> Found:
        """Takes what was found in an upright frame back to the raw one."""
        if not self._orientation:
            return found
        boxes, scores, names = found
        raw_H_upright = np.linalg.inv(self._orientation.matrix(self.raw.size))
        raw_boxes = map_boxes(partial(map_points, raw_H_upright), boxes)
        return raw_boxes, scores, names

    @cached_property
    def _orientation(self) -> Orientation:
        """The turn and flip that bring a raw frame nearest to the grid."""
        if self.turned is None:
            return Orientation()
        grid_H_frame = self.turned.calibration.read().grid_H_frame
        return Orientation.nearest(grid_H_frame, self.raw.size)
