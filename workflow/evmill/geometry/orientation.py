"""The eight ways in which a picture can be mirrored and turned without resampling it."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from evmill.arrays import Array, Size
from evmill.geometry.transforms import centre, map_points, shifting

Flip = Literal["horizontal", "vertical"]
Turn = Literal[0, 90, 180, 270]

_TURNS: tuple[Turn, ...] = (0, 90, 180, 270)
"""Every clockwise turn, in degrees."""
_QUARTER_TURN = np.array([[0, -1], [1, 0]])
"""Turns a direction clockwise in a picture, whose y points down."""
_AXIS_SIGNS = {None: (1, 1), "horizontal": (-1, 1), "vertical": (1, -1)}
"""The factors by which each flip multiplies x and y."""


@dataclass(frozen=True)
class Orientation:
    """A flip, followed by a clockwise turn in degrees. It is false if it does neither."""

    flip: Flip | None = None
    turn: Turn = 0

    def __bool__(self) -> bool:
        return bool(self.flip or self.turn)

    def __str__(self) -> str:
        parts = [f"flipped {self.flip}ly"] if self.flip else []
        if self.turn:
            parts.append(f"turned by {self.turn} degrees")
        return " and ".join(parts)

    @staticmethod
    def every() -> list["Orientation"]:
        """Lists all eight, each in its simplest words."""
        turns = [Orientation(None, turn) for turn in _TURNS]
        flips = [Orientation("horizontal"), Orientation("vertical")]
        return [*turns, *flips, Orientation("horizontal", 90), Orientation("horizontal", 270)]

    @staticmethod
    def nearest(dst_H_src: Array, src_size: Size) -> "Orientation":
        """Gives the orientation that is most like what a homography does in the middle of its source image."""
        probes = centre(src_size) + np.array([[0, 0], [1, 0], [0, 1]])
        middle, right, below = map_points(dst_H_src, probes)
        axes = np.column_stack([right - middle, below - middle])
        return max(Orientation.every(), key=lambda choice: (choice.axes * axes).sum())

    @property
    def axes(self) -> Array:
        """Gives the 2x2 matrix that takes a direction in the picture to the oriented picture."""
        turning = np.linalg.matrix_power(_QUARTER_TURN, self.turn // 90)
        return turning @ np.diag(_AXIS_SIGNS[self.flip])

    def size(self, size: Size) -> Size:
        """Gives the size that a picture has once it is oriented."""
        return size[::-1] if self.turn % 180 else size

    def matrix(self, size: Size) -> Array:
        """Gives the homography from a picture of this size to the oriented picture."""
        linear = np.eye(3)
        linear[:2, :2] = self.axes
        return shifting(*centre(self.size(size))) @ linear @ shifting(*-centre(size))

    def apply(self, image: Array) -> Array:
        """Gives the oriented picture."""
        across, down = _AXIS_SIGNS[self.flip]
        flipped = image[::down, ::across]
        return np.ascontiguousarray(np.rot90(flipped, -self.turn // 90))
