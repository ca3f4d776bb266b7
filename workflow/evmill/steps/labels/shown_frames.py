"""The frames as a detector is shown them: those within the trim, the right way round."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Annotated

import numpy as np

from evmill.arrays import Array
from evmill.artifacts.alignment import SampledFrames, Samples
from evmill.artifacts.labels import Found
from evmill.artifacts.sensors import RawFrames
from evmill.engine.settings import StepSettings
from evmill.engine.wiring import When
from evmill.geometry.boxes import map_boxes
from evmill.geometry.orientation import Orientation
from evmill.geometry.transforms import map_points
from evmill.steps.scopes import View


class ShownSettings(StepSettings):
    """Where neither holds, a detector reads the frames alone, so that a mended clock reruns no network."""

    is_trimmed: bool | None = None
    is_turned: bool | None = None


def is_turned(view: View) -> bool:
    """Tells whether the rig's settings may turn or flip the frames."""
    pairs = [own.cameras for source in view.rig.sources[:1] for own in source.views]
    return any(camera and camera.mounting is not None for pair in pairs for camera in (pair.frames, pair.events))


@dataclass(frozen=True)
class ShownFrames:
    raw: RawFrames
    trimmed: Annotated[SampledFrames | None, When(lambda settings: settings.is_trimmed)]
    turned: Annotated[Samples | None, When(lambda settings: settings.is_turned)]

    def numbers(self) -> Array:
        return (self.trimmed or self.raw).table.read()["frame"]

    def upright(self, numbers: Array) -> Iterator[Array]:
        """Gives BGR frames the way round that the dataset shows them."""
        return (decode() for decode in self.decoders(numbers))

    def decoders(self, numbers: Array) -> Iterator[Callable[[], Array]]:
        """Gives a call for each frame of `upright`, so that one which is not needed is not decoded."""
        orientation = self._orientation

        def turned(decode: Callable[[], Array]) -> Array:
            return orientation.apply(decode()) if orientation else decode()

        return (partial(turned, decode) for decode in self.raw.open().decoders(numbers))

    def in_raw_pixels(self, found: Found) -> Found:
        """Takes what was found in an upright frame back to the raw one."""
        if not self._orientation:
            return found
        boxes, scores, names = found
        raw_H_upright = np.linalg.inv(self._orientation.matrix(self.raw.size))
        return map_boxes(partial(map_points, raw_H_upright), boxes), scores, names

    @cached_property
    def _orientation(self) -> Orientation:
        if self.turned is None:
            return Orientation()
        return Orientation.nearest(self.turned.calibration.read().grid_H_frame, self.raw.size)
