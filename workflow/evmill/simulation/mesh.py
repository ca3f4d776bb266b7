"""Builds bodies from flat convex faces. The world's axes are in metres: x across the street, y along it, and z up."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from evmill.arrays import Array

CORNERS = 10
"""Every face is stored with this many corners. One that has fewer repeats its last."""
_LOOK_COLUMNS = 8
"""The number of values that say how a face looks, which is called its look."""
RED, GREEN, BLUE, OPACITY, GRAIN, GLOW, MAINS, SOLID = range(_LOOK_COLUMNS)
"""The columns of a look. `Mesh.face` says what they mean."""

_SUN = np.array([-0.35, -0.4, 0.85])
"""The direction towards the sun."""
_AMBIENT_LIGHT = 0.66
"""The share of its colour that a face shows when it is turned away from the sun."""
_SUNLIGHT = 0.42
"""The share that is added when it faces the sun."""
_SHADOW_COLOUR = (0.02, 0.03, 0.07)
"""A shadow's red, green and blue."""
_SHADOW_TOLERANCE_M = 0.02
"""A shadow's outline is simplified by this much, and by more until it has `CORNERS` corners at most."""

Colour = Sequence[float] | Array
"""Red, green and blue from 0 to 1."""


class MeshArrays(NamedTuple):
    """A finished mesh."""

    corners: Array
    """The corners of its faces in metres, of shape (faces, `CORNERS`, 3)."""
    looks: Array
    """Their looks, of shape (faces, 8)."""


@dataclass
class Mesh:
    """Collects faces in the order of painting. A face shows from the side where its corners run anticlockwise."""

    faces: list[Array] = field(default_factory=list)
    looks: list[list[float]] = field(default_factory=list)

    def face(
        self,
        corners: Any,
        colour: Colour,
        *,
        grain: float = 0.08,
        opacity: float = 1,
        glow: float = 0,
        mains: bool = False,
        solid: bool = True,
    ) -> None:
        """Adds a face, shaded by how it is turned to the sun.

        `grain` is the strength of its texture. `glow` is light of its own at night, and `mains` makes that flicker.
        Only a `solid` face has depth; any other is paint on the face before it.
        """
        corners = np.asarray(corners, np.float64)
        normal = _normal(corners)
        facing_sun = float(normal @ _SUN) / (np.linalg.norm(normal) + 1e-12)
        shade = _AMBIENT_LIGHT + _SUNLIGHT * max(facing_sun, 0)
        shaded = np.asarray(colour) * shade
        padded_rows = np.minimum(np.arange(CORNERS), len(corners) - 1)
        self.faces.append(corners[padded_rows])
        self.looks.append([*shaded, opacity, grain, glow, mains, solid])

    def prism(self, bottom: Array, top: Array, colour: Colour, grain: float = 0.08) -> list[Array]:
        """Adds the walls between two anticlockwise polygons, and the upper one as a lid.

        It gives the walls' corners, each starting at the lower left.
        """
        walls = []
        for left in range(len(bottom)):
            right = (left + 1) % len(bottom)
            walls.append(np.array([bottom[left], bottom[right], top[right], top[left]]))
        for corners in [*walls, top]:
            self.face(corners, colour, grain=grain)
        return walls

    def box(
        self, xs: Sequence[float], ys: Sequence[float], zs: Sequence[float], colour: Colour, grain: float = 0.08
    ) -> list[Array]:
        """Adds a box between two values on each axis, and gives the walls that face -y, +x, +y and -x."""
        return self.prism(rectangle(xs, ys, zs[0]), rectangle(xs, ys, zs[1]), colour, grain)

    def patch(self, wall: Array, across: Sequence[float], up: Sequence[float], colour: Colour, **look: Any) -> None:
        """Paints a part of a wall. `across` and `up` are its limits, as fractions of the wall."""
        left, right = across
        low, high = up
        u = np.array([[left], [right], [right], [left]])
        v = np.array([[low], [low], [high], [high]])
        along_bottom = (1 - u) * wall[0] + u * wall[1]
        along_top = (1 - u) * wall[3] + u * wall[2]
        self.face((1 - v) * along_bottom + v * along_top, colour, solid=False, **look)

    def shadow(self, opacity: float) -> "Mesh":
        """Gives the shadow that the sun casts of this mesh on the ground, as one face."""
        import cv2

        points = np.concatenate(self.faces)
        on_ground = points[:, :2] - points[:, 2:] * _SUN[:2] / _SUN[2]
        tolerance_m = _SHADOW_TOLERANCE_M
        outline = cv2.approxPolyDP(cv2.convexHull(on_ground.astype(np.float32)), tolerance_m, True)
        while len(outline) > CORNERS:
            tolerance_m *= 1.5
            outline = cv2.approxPolyDP(outline, tolerance_m, True)

        shadow = Mesh()
        if len(outline) >= 3:
            corners = np.column_stack([cv2.convexHull(outline)[:, 0], np.zeros(len(outline))])
            shadow.face(corners, _SHADOW_COLOUR, grain=0, opacity=opacity, solid=False)
        return shadow

    def arrays(self) -> MeshArrays:
        corners = np.array(self.faces).reshape(-1, CORNERS, 3)
        looks = np.array(self.looks, np.float64).reshape(-1, _LOOK_COLUMNS)
        return MeshArrays(corners, looks)


def rectangle(xs: Sequence[float], ys: Sequence[float], z: float) -> Array:
    """Gives the corners of a level rectangle between two values of x and of y, anticlockwise as seen from above."""
    left, right = sorted(xs)
    near, far = sorted(ys)
    return np.array([[left, near, z], [right, near, z], [right, far, z], [left, far, z]], np.float64)


def circle(centre: Sequence[float] | Array, first_axis: Any, second_axis: Any, count: int = CORNERS) -> Array:
    """Gives `count` corners on a circle, which start at the tip of one radius and run towards that of another."""
    angles = np.arange(count)[:, None] * 2 * np.pi / count
    along_first = np.cos(angles) * np.asarray(first_axis)
    along_second = np.sin(angles) * np.asarray(second_axis)
    return np.asarray(centre) + along_first + along_second


def _normal(corners: Array) -> Array:
    """Gives the cross product of a face's first two edges. np.cross takes ten times as long."""
    first_edge, second_edge = (corners[1:3] - corners[:2]).tolist()
    ax, ay, az = first_edge
    bx, by, bz = second_edge
    return np.array([ay * bz - az * by, az * bx - ax * bz, ax * by - ay * bx])
