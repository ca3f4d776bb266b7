"""A street with traffic: where every body is at any time."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from evmill.arrays import Array
from evmill.simulation import models
from evmill.simulation.mesh import Mesh

LAMP_SPACING_M = 24.0
LAMP_X_M = 5.3
_ROAD_M = (-70.0, 190.0)


class Faces(NamedTuple):
    corners: Array
    looks: Array
    origins: Array
    """Of each face's body, so that its grain travels with it."""
    owners: Array
    """Index of each face's body in `Street.bodies`; -1 for the road and shadows."""

    @staticmethod
    def join(parts: list["Faces"]) -> "Faces":
        return Faces(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))


@dataclass
class Body:
    label: str
    """A class for a road user, else `house`, `tree` or `lamp`."""
    poses: list[tuple[Array, Array]]
    """One mesh, or a pedestrian's strides from -1 to 1."""
    shadow: tuple[Array, Array]
    start: Array
    speed_m_s: float = 0.0
    sway_m: float = 0.0
    velocity: Array = field(init=False)

    def __post_init__(self) -> None:
        self.velocity = np.array([0, self.speed_m_s, 0])

    def position(self, t_s: float) -> Array:
        return self.start + self.velocity * t_s

    def mesh(self, t_s: float) -> tuple[Array, Array]:
        corners, looks = self.poses[0]
        if len(self.poses) > 1:
            share = (1 + np.sin(4.2 * self.speed_m_s * t_s + self.start[1])) / 2
            corners = (1 - share) * corners + share * self.poses[1][0]
        if self.sway_m:
            lean = self.sway_m * np.sin(np.array([2.3, 3.1, 0]) * t_s + self.start[1] * np.array([1, 1, 0]))
            corners = corners + corners[..., 2:] / 5 * lean
        return corners, looks


class Street:
    """`scenery_seed` fixes the houses and trees, and `traffic_seed` all that drives, parks and walks."""

    def __init__(
        self, scenery_seed: int, traffic_seed: int, seconds: float, night: bool, wind_m: float, quiet: bool
    ) -> None:
        self.night = night
        self.bodies: list[Body] = []
        self._road = models.road(*_ROAD_M, crossing_m=17).arrays()
        self._add_scenery(np.random.default_rng([scenery_seed, 1]), wind_m)
        self._add_traffic(np.random.default_rng([traffic_seed, 2]), seconds, quiet)

    def backdrop(self, eye: Array) -> Faces:
        """The road and the houses: they never move, and never hide anything else."""
        houses = [i for i, body in enumerate(self.bodies) if body.label == "house"]
        houses.sort(key=lambda i: -abs(self.bodies[i].start[1] - eye[1]))
        meshes, origins = [self.bodies[i].mesh(0) for i in houses], [self.bodies[i].start for i in houses]
        return _placed([self._road, *meshes], np.array([np.zeros(3), *origins]), [-1, *houses])

    def foreground(self, t_s: float, eye: Array) -> Faces:
        """Shadows first. Bodies stand in rows along the street: the farther row, and in a row the farther body."""
        places = np.array([body.position(t_s) for body in self.bodies])
        is_near = (_ROAD_M[0] < places[:, 1]) & (places[:, 1] < _ROAD_M[1])
        near = [i for i in np.flatnonzero(is_near).tolist() if self.bodies[i].label != "house"]
        aside_m, along_m = np.abs(places[near, :2] - eye[:2]).T
        order = [near[i] for i in np.lexsort((-along_m, -aside_m.round(1)))]
        meshes = [self.bodies[i].shadow for i in near] + [self.bodies[i].mesh(t_s) for i in order]
        return _placed(meshes, places[near + order], [-1] * len(near) + order)

    def _add(self, label: str, meshes: list[Mesh], x: float, y: float, speed_m_s: float = 0, sway_m: float = 0) -> None:
        if speed_m_s < 0 or (label in ("car", "truck") and x < 0):
            for mesh in meshes:
                mesh.faces = [face * [-1, -1, 1] for face in mesh.faces]
        shadow = meshes[0].shadow(0.12 if self.night else 0.36).arrays()
        self.bodies.append(Body(label, [m.arrays() for m in meshes], shadow, np.array([x, y, 0]), speed_m_s, sway_m))

    def _add_scenery(self, rng: np.random.Generator, wind_m: float) -> None:
        for side in (-1, 1):
            y = _ROAD_M[0]
            while y < _ROAD_M[1]:
                length_m = rng.uniform(9, 15)
                self._add("house", [models.house(rng, side, length_m)], side * rng.uniform(9.5, 10.4), y + length_m / 2)
                y += length_m
            for y in np.arange(-2, 6) * LAMP_SPACING_M + (14 if side > 0 else 2):
                self._add("lamp", [models.street_lamp(side)], side * (LAMP_X_M + 1.3), y)
                if side > 0 or abs(y) > 30:  # none stands in front of the roadside camera
                    self._add("tree", [models.tree(rng)], side * 6.9, y + rng.uniform(9, 14), sway_m=wind_m)

    def _add_traffic(self, rng: np.random.Generator, seconds: float, quiet: bool) -> None:
        """A quiet street has cars alone, one lane of them busy, and walkers in one direction: few hide each other."""

        def paint() -> tuple[float, float, float]:
            return models.PAINTS[rng.integers(len(models.PAINTS))]

        for side in (-1, 1):
            speed_m_s = side * rng.uniform(7, 11)
            first_m, last_m = sorted((0, -speed_m_s * seconds))
            y = first_m - 40 + rng.uniform(0, 15)
            while y < last_m + 120:
                label = str(rng.choice(["car", "truck", "bus"], p=[1, 0, 0] if quiet else [0.76, 0.14, 0.1]))
                self._add(label, [models.vehicle(label, paint(), self.night)], side * 1.75, y, speed_m_s)
                y += rng.uniform(18, 30) * (2 if quiet and side < 0 else 1)
            for y in np.arange(-40.0, 110, 6.5):
                if abs(y - 17) > 5 and rng.random() < (0.45 if side > 0 else 0.2):
                    self._add("car", [models.vehicle("car", paint(), False)], side * 4.8, y + rng.uniform(-0.5, 0.5))
            for lane_m, heading in ((7.7, 1), (8.6, -1))[: 2 - quiet]:
                pace_m_s = heading * rng.uniform(1.2, 1.7)
                first_m, last_m = sorted((0, -pace_m_s * seconds))
                for y in np.arange(first_m, last_m + 50, 16.0):
                    coat = paint()
                    strides = [models.pedestrian(coat, stride) for stride in (-1, 1)]
                    self._add("pedestrian", strides, side * lane_m, y + rng.uniform(0, 11), pace_m_s)


def _placed(meshes: list[tuple[Array, Array]], origins: Array, owners: list[int]) -> Faces:
    corners, looks = (np.concatenate(parts) for parts in zip(*meshes, strict=True))
    counts = [len(own) for _, own in meshes]
    origins = np.repeat(origins, counts, axis=0)
    for axis in range(3):
        corners[..., axis] += origins[:, axis, None]
    return Faces(corners, looks, origins, np.repeat(owners, counts))
