"""Bodies made of flat convex faces. World axes: x across the street, y along it, z up; metres."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from evmill.arrays import Array

CORNERS = 10
"""Faces with fewer corners repeat their last one."""

# Columns of a face's look.
RED, GREEN, BLUE, OPACITY, GRAIN, GLOW, MAINS, SOLID = range(8)
SUN = np.array([-0.35, -0.4, 0.85])

Colour = Sequence[float] | Array


@dataclass
class Mesh:
    """Faces in the order of painting. A face shows from the side where its corners run anticlockwise."""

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
        """`glow` is light of its own at night, `mains` makes that flicker, and only a `solid` face has depth."""
        corners = np.asarray(corners, np.float64)
        (a, b, c), (d, e, f) = (corners[1:3] - corners[:2]).tolist()
        normal = np.array([b * f - c * e, c * d - a * f, a * e - b * d])  # np.cross takes ten times as long
        shade = 0.66 + 0.42 * max(float(normal @ SUN) / (np.linalg.norm(normal) + 1e-12), 0)
        self.faces.append(corners[np.minimum(np.arange(CORNERS), len(corners) - 1)])
        self.looks.append([*(np.asarray(colour) * shade), opacity, grain, glow, mains, solid])

    def prism(self, bottom: Array, top: Array, colour: Colour, grain: float = 0.08) -> list[Array]:
        """Walls and lid between two anticlockwise rings. Returns the walls, each starting at its lower left corner."""
        count = len(bottom)
        walls = [np.array([bottom[i], bottom[(i + 1) % count], top[(i + 1) % count], top[i]]) for i in range(count)]
        for wall in [*walls, top]:
            self.face(wall, colour, grain=grain)
        return walls

    def box(
        self, xs: Sequence[float], ys: Sequence[float], zs: Sequence[float], colour: Colour, grain: float = 0.08
    ) -> list[Array]:
        """Returns the walls that face -y, +x, +y and -x."""
        return self.prism(ring(xs, ys, zs[0]), ring(xs, ys, zs[1]), colour, grain)

    def patch(self, wall: Array, across: Sequence[float], up: Sequence[float], colour: Colour, **look: Any) -> None:
        """Paint on a part of a wall, given in fractions of it."""
        places = np.array([(across[0], up[0]), (across[1], up[0]), (across[1], up[1]), (across[0], up[1])])
        u, v = places[:, :1], places[:, 1:]
        corners = (1 - v) * ((1 - u) * wall[0] + u * wall[1]) + v * ((1 - u) * wall[3] + u * wall[2])
        self.face(corners, colour, solid=False, **look)

    def shadow(self, opacity: float) -> "Mesh":
        """What the sun casts on the ground."""
        import cv2

        points = np.concatenate(self.faces)
        cast = (points[:, :2] - points[:, 2:] * SUN[:2] / SUN[2]).astype(np.float32)
        outline = cv2.convexHull(cast)
        tolerance = 0.02
        while len(outline := cv2.approxPolyDP(outline, tolerance, True)) > CORNERS:
            tolerance *= 1.5
        shadow = Mesh()
        if len(outline) >= 3:
            flat = np.column_stack([cv2.convexHull(outline)[:, 0], np.zeros(len(outline))])
            shadow.face(flat, (0.02, 0.03, 0.07), grain=0, opacity=opacity, solid=False)
        return shadow

    def arrays(self) -> tuple[Array, Array]:
        return np.array(self.faces).reshape(-1, CORNERS, 3), np.array(self.looks, np.float64).reshape(-1, 8)


def ring(xs: Sequence[float], ys: Sequence[float], z: float) -> Array:
    (left, right), (near, far) = sorted(xs), sorted(ys)
    return np.array([[left, near, z], [right, near, z], [right, far, z], [left, far, z]], np.float64)


def circle(centre: Sequence[float] | Array, first_axis: Any, second_axis: Any, count: int = CORNERS) -> Array:
    angles = np.arange(count)[:, None] * 2 * np.pi / count
    return np.asarray(centre) + np.cos(angles) * np.asarray(first_axis) + np.sin(angles) * np.asarray(second_axis)
