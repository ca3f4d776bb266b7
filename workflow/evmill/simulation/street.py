"""Lays out a street with traffic, and says where every body is at any time.

The axes are in metres: x across the street from its middle, y along it, and z up. A `side` is the sign of x. Vehicles
keep to the right, so those on side 1 drive towards +y.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from evmill.arrays import Array
from evmill.simulation import models
from evmill.simulation.mesh import Mesh, MeshArrays

LAMP_SPACING_M = 24.0
"""The distance between the lamps of one side."""
LAMP_X_M = 5.3
"""How far the lamps' heads hang from the middle of the street."""
_START_M = -70.0
"""The y at which the street starts. Traffic before it is not drawn."""
_END_M = 190.0
"""The y at which it ends."""
_CROSSING_M = 17
"""The y of the zebra crossing."""
_LANE_X_M = 1.75
"""How far the vehicles drive from the middle of the street."""
_PARKING_X_M = 4.8
"""How far from it they park."""
_FOOTPATHS = ((7.7, 1), (8.6, -1))
"""The lines on which people walk: how far from the middle of the street, and in which direction of y."""
_VEHICLES = ("car", "truck", "bus")
_VEHICLE_SHARES = (0.76, 0.14, 0.1)
"""How common each of `_VEHICLES` is in dense traffic."""
_STRIDE_RAD_PER_M = 4.2
"""The phase of a walker's legs for each metre, which makes a pair of steps 1.5 m long."""
_SWAY_RAD_S = np.array([2.3, 3.1, 0])
"""How fast a tree sways along each axis."""
_SWAY_HEIGHT_M = 5
"""The height at which a tree sways by its full amplitude."""


class Faces(NamedTuple):
    """Faces in the world's axes, in the order of painting. Each array has a row for each face."""

    corners: Array
    looks: Array
    origins: Array
    """The position of each face's body, so that its texture travels with it."""
    owners: Array
    """The index of each face's body in `Street.bodies`, or -1 for the road and shadows."""

    @staticmethod
    def join(parts: list["Faces"]) -> "Faces":
        return Faces(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))

    def select(self, rows: Array) -> "Faces":
        return Faces(*(column[rows] for column in self))


@dataclass
class Body:
    """One thing in the street, which stands still or moves along it at a steady speed."""

    label: str
    """A class for a road user, or else `house`, `tree` or `lamp`."""
    shapes: list[MeshArrays]
    """One mesh, or a pedestrian's two at the ends of a stride."""
    shadow: MeshArrays
    start: Array
    """Its position at time 0."""
    speed_m_s: float = 0.0
    """Its speed along y."""
    sway_m: float = 0.0
    """How far the wind moves its top."""
    velocity: Array = field(init=False)

    def __post_init__(self) -> None:
        self.velocity = np.array([0, self.speed_m_s, 0])

    def position(self, t_s: float) -> Array:
        return self.start + self.velocity * t_s

    def mesh(self, t_s: float) -> MeshArrays:
        """Gives its shape at a time, around its own position. Its starting y sets the phase of its stride or sway."""
        corners, looks = self.shapes[0]
        if len(self.shapes) > 1:
            phase = _STRIDE_RAD_PER_M * self.speed_m_s * t_s + self.start[1]
            share = (1 + np.sin(phase)) / 2
            corners = (1 - share) * corners + share * self.shapes[1].corners
        if self.sway_m:
            phases = _SWAY_RAD_S * t_s + self.start[1] * np.array([1, 1, 0])
            lean_m = self.sway_m * np.sin(phases)
            corners = corners + corners[..., 2:] / _SWAY_HEIGHT_M * lean_m
        return MeshArrays(corners, looks)


class Street:
    """A straight street with houses, trees and lamps, and enough traffic for so many `seconds`.

    `scenery_seed` fixes the houses and trees, and `traffic_seed` all that drives, parks and walks. A `quiet` street
    has no trucks or buses, one busy lane, and walkers in one direction, so that few objects hide each other.
    """

    def __init__(
        self, scenery_seed: int, traffic_seed: int, seconds: float, night: bool, wind_m: float, quiet: bool
    ) -> None:
        self.night = night
        self.bodies: list[Body] = []
        self._road = models.road(_START_M, _END_M, _CROSSING_M).arrays()

        scenery_rng = np.random.default_rng([scenery_seed, 1])
        for side in (-1, 1):
            self._add_houses(scenery_rng, side)
            self._add_lamps_and_trees(scenery_rng, side, wind_m)

        traffic_rng = np.random.default_rng([traffic_seed, 2])
        for side in (-1, 1):
            self._add_driving(traffic_rng, side, seconds, quiet)
            self._add_parked(traffic_rng, side)
            self._add_walking(traffic_rng, side, seconds, quiet)

    def faces(self, t_s: float, eye: Array) -> Faces:
        """Gives all faces at a time, in the order of painting for a viewer at `eye`."""
        return Faces.join([self.backdrop(eye), self.foreground(t_s, eye)])

    def backdrop(self, eye: Array) -> Faces:
        """Gives the road and then the houses, farthest first. They never move, and never hide anything else."""
        houses = [index for index, body in enumerate(self.bodies) if body.label == "house"]
        houses.sort(key=lambda index: -abs(self.bodies[index].start[1] - eye[1]))
        meshes = [self._road]
        origins = [np.zeros(3)]
        for index in houses:
            meshes.append(self.bodies[index].mesh(0))
            origins.append(self.bodies[index].start)
        return _place(meshes, np.array(origins), [-1, *houses])

    def foreground(self, t_s: float, eye: Array) -> Faces:
        """Gives the shadows, and then all bodies but the houses, farthest first.

        Bodies stand in rows along the street, so it is enough to sort the rows, and the bodies within each.
        """
        positions = np.array([body.position(t_s) for body in self.bodies])
        is_in_street = (positions[:, 1] > _START_M) & (positions[:, 1] < _END_M)
        shown = [index for index in np.flatnonzero(is_in_street).tolist() if self.bodies[index].label != "house"]
        aside_m, along_m = np.abs(positions[shown, :2] - eye[:2]).T
        farthest_first = [shown[row] for row in np.lexsort((-along_m, -aside_m.round(1)))]

        shadows = [self.bodies[index].shadow for index in shown]
        meshes = [self.bodies[index].mesh(t_s) for index in farthest_first]
        owners = [-1] * len(shadows) + farthest_first
        return _place(shadows + meshes, positions[shown + farthest_first], owners)

    def speeds_m_s(self, owners: Array) -> Array:
        """Gives the speed along y of the bodies with these indices. The index -1, for no body, gives 0."""
        speeds = [body.speed_m_s for body in self.bodies]
        return np.array([*speeds, 0.0])[owners]

    def _add(self, label: str, meshes: list[Mesh], x: float, y: float, speed_m_s: float = 0, sway_m: float = 0) -> None:
        """Adds a body. One that moves towards -y, or is parked on that lane's side, is turned round."""
        if speed_m_s < 0 or (label in ("car", "truck") and x < 0):
            for mesh in meshes:
                mesh.faces = [face * [-1, -1, 1] for face in mesh.faces]
        shadow = meshes[0].shadow(opacity=0.12 if self.night else 0.36)
        shapes = [mesh.arrays() for mesh in meshes]
        self.bodies.append(Body(label, shapes, shadow.arrays(), np.array([x, y, 0]), speed_m_s, sway_m))

    def _add_houses(self, rng: np.random.Generator, side: int) -> None:
        """Lines one side of the whole street with houses, wall to wall."""
        y = _START_M
        while y < _END_M:
            length_m = rng.uniform(9, 15)
            mesh = models.house(rng, side, length_m)
            x = side * rng.uniform(9.5, 10.4)
            self._add("house", [mesh], x, y + length_m / 2)
            y += length_m

    def _add_lamps_and_trees(self, rng: np.random.Generator, side: int, wind_m: float) -> None:
        """Adds the lamps of one side, which alternate with the other side's, and a tree after each."""
        first_y = 14 if side > 0 else 2
        for y in np.arange(-2, 6) * LAMP_SPACING_M + first_y:
            self._add("lamp", [models.street_lamp(side)], side * (LAMP_X_M + 1.3), y)
            if side > 0 or abs(y) > 30:  # no tree stands in front of the roadside camera
                mesh = models.tree(rng)
                self._add("tree", [mesh], side * 6.9, y + rng.uniform(9, 14), sway_m=wind_m)

    def _add_driving(self, rng: np.random.Generator, side: int, seconds: float, quiet: bool) -> None:
        """Fills one lane with vehicles of one speed, so that it stays busy near the cameras throughout."""
        speed_m_s = side * rng.uniform(7, 11)
        shares = (1, 0, 0) if quiet else _VEHICLE_SHARES
        gap_factor = 2 if quiet and side < 0 else 1
        first_m, last_m = _starts_that_pass_origin(speed_m_s, seconds)
        y = first_m - 40 + rng.uniform(0, 15)
        while y < last_m + 120:
            label = str(rng.choice(_VEHICLES, p=shares))
            mesh = models.vehicle(label, models.random_paint(rng), lit=self.night)
            self._add(label, [mesh], side * _LANE_X_M, y, speed_m_s)
            y += rng.uniform(18, 30) * gap_factor

    def _add_parked(self, rng: np.random.Generator, side: int) -> None:
        """Parks cars in some of one side's bays, and leaves the crossing free."""
        taken_share = 0.45 if side > 0 else 0.2
        for y in np.arange(-40.0, 110, 6.5):
            if abs(y - _CROSSING_M) > 5 and rng.random() < taken_share:
                mesh = models.vehicle("car", models.random_paint(rng), lit=False)
                self._add("car", [mesh], side * _PARKING_X_M, y + rng.uniform(-0.5, 0.5))

    def _add_walking(self, rng: np.random.Generator, side: int, seconds: float, quiet: bool) -> None:
        """Fills one pavement with walkers, who share one speed on each footpath."""
        footpaths = _FOOTPATHS[:1] if quiet else _FOOTPATHS
        for aside_m, direction in footpaths:
            speed_m_s = direction * rng.uniform(1.2, 1.7)
            first_m, last_m = _starts_that_pass_origin(speed_m_s, seconds)
            for y in np.arange(first_m, last_m + 50, 16.0):
                coat = models.random_paint(rng)
                strides = [models.pedestrian(coat, stride) for stride in (-1, 1)]
                self._add("pedestrian", strides, side * aside_m, y + rng.uniform(0, 11), speed_m_s)


def _starts_that_pass_origin(speed_m_s: float, seconds: float) -> tuple[float, float]:
    """Gives the lowest and highest y from which a body at this speed reaches y = 0 within the time."""
    farthest_m = -speed_m_s * seconds
    return min(0, farthest_m), max(0, farthest_m)


def _place(meshes: list[MeshArrays], origins: Array, owners: list[int]) -> Faces:
    """Moves each mesh to its origin in the world, and joins their faces."""
    corners = np.concatenate([mesh.corners for mesh in meshes])
    looks = np.concatenate([mesh.looks for mesh in meshes])
    face_counts = [len(mesh.looks) for mesh in meshes]
    face_origins = np.repeat(origins, face_counts, axis=0)
    for axis in range(3):
        corners[..., axis] += face_origins[:, axis, None]
    return Faces(corners, looks, face_origins, np.repeat(owners, face_counts))
