"""The things in a street. Each stands at the origin, and a road user faces +y."""

from itertools import pairwise

import numpy as np

from evmill.arrays import Array
from evmill.simulation.mesh import Colour, Mesh, circle, ring

GLASS = (0.13, 0.19, 0.26)
RUBBER = (0.07, 0.07, 0.08)
PAINTS = [
    (0.8, 0.12, 0.1),
    (0.95, 0.95, 0.95),
    (0.12, 0.3, 0.7),
    (0.75, 0.77, 0.8),
    (0.1, 0.11, 0.13),
    (0.95, 0.75, 0.15),
    (0.1, 0.5, 0.42),
]
PLASTERS = [(0.95, 0.85, 0.68), (0.8, 0.5, 0.4), (0.93, 0.92, 0.88), (0.68, 0.78, 0.82), (0.9, 0.74, 0.5)]


def vehicle(label: str, paint: Colour, lit: bool) -> Mesh:
    mesh = Mesh()
    half_width, half_length = {"car": (0.9, 2.15), "truck": (1.15, 3.3), "bus": (1.25, 5.2)}[label]
    sides = (-half_width, half_width)
    if label == "car":
        lower = mesh.box(sides, (-half_length, half_length), (0.25, 0.85), paint)
        cabin = mesh.prism(ring((-0.86, 0.86), (-1.75, 1.0), 0.85), ring((-0.7, 0.7), (-1.15, 0.3), 1.45), paint)
        for wall in cabin[::2]:
            mesh.patch(wall, (0.07, 0.93), (0.1, 0.9), GLASS)
        for wall in cabin[1::2]:
            mesh.patch(wall, (0.08, 0.48), (0.12, 0.86), GLASS)
            mesh.patch(wall, (0.52, 0.92), (0.12, 0.86), GLASS)
    elif label == "truck":
        lower = mesh.box(sides, (-half_length, half_length), (0.35, 1.0), (0.2, 0.2, 0.22))
        cab = mesh.box(sides, (1.6, half_length), (1.0, 2.5), paint)
        for wall in cab[1:]:
            mesh.patch(wall, (0.1, 0.9), (0.45, 0.9), GLASS)
        for wall in mesh.box(sides, (-half_length, 1.6), (1.0, 2.5), (0.92, 0.92, 0.9))[1::2]:
            mesh.patch(wall, (0.1, 0.9), (0.35, 0.6), paint)
    else:
        lower = mesh.box(sides, (-half_length, half_length), (0.3, 1.3), paint)
        upper = mesh.box(sides, (-half_length, half_length), (1.3, 2.9), (0.93, 0.93, 0.92))
        for wall, panes in zip(upper, (1, 6, 1, 6), strict=True):
            for pane in range(panes):
                mesh.patch(wall, ((pane + 0.07) / panes, (pane + 0.93) / panes), (0.1, 0.75), GLASS, glow=2.0 * lit)
    for wall, lamp in ((lower[0], (0.9, 0.08, 0.05)), (lower[2], (1, 1, 0.9))):
        mesh.patch(wall, (0.36, 0.64), (0.2, 0.45), (0.9, 0.9, 0.9))
        for across in ((0.04, 0.26), (0.74, 0.96)):
            mesh.patch(wall, across, (0.55, 0.85), lamp, glow=1.4 * lit)
    radius = 0.34 if label == "car" else 0.5
    for side in (-1, 1):
        for axle in (-0.62, 0.62):
            hub = (side * (half_width + 0.01), axle * half_length, radius)
            mesh.face(circle(hub, (0, side * radius, 0), (0, 0, radius)), RUBBER)
            mesh.face(circle(hub, (0, side * radius / 2, 0), (0, 0, radius / 2)), (0.7, 0.7, 0.72), solid=False)
    return mesh


def pedestrian(coat: Colour, stride: float) -> Mesh:
    """`stride` runs from -1 to 1 and back with each pair of steps."""
    mesh = Mesh()
    for side in (-1, 1):
        xs, step = (side * 0.02, side * 0.2), side * stride * 0.33
        mesh.prism(ring(xs, (step - 0.08, step + 0.1), 0), ring(xs, (-0.1, 0.1), 0.9), (0.13, 0.15, 0.25))
    for side in (-1, 1):
        xs, swing = (side * 0.22, side * 0.31), -side * stride * 0.22
        mesh.prism(ring(xs, (swing - 0.05, swing + 0.05), 0.85), ring(xs, (-0.06, 0.06), 1.45), coat)
    mesh.box((-0.22, 0.22), (-0.13, 0.13), (0.88, 1.5), coat, grain=0.2)
    mesh.box((-0.09, 0.09), (-0.1, 0.1), (1.5, 1.68), (0.9, 0.7, 0.58))
    mesh.box((-0.1, 0.1), (-0.11, 0.11), (1.68, 1.77), (0.22, 0.15, 0.1))
    return mesh


def tree(rng: np.random.Generator) -> Mesh:
    mesh = Mesh()
    mesh.box((-0.13, 0.13), (-0.13, 0.13), (0, 2.7), (0.38, 0.28, 0.2), grain=0.3)
    leaves, spread = np.array([0.28, 0.52, 0.2]) * rng.uniform(0.85, 1.15), rng.uniform(1.2, 1.55)
    levels = [(0.3, 2.5), (0.9, 3.0), (1.0, 3.8), (0.75, 4.6), (0.3, 5.1)]
    rings = [circle((0, 0, z), (share * spread, 0, 0), (0, share * spread, 0), 9) for share, z in levels]
    for lower, upper in pairwise(rings):
        mesh.prism(lower, upper, leaves, grain=0.7)
    return mesh


def street_lamp(side: int) -> Mesh:
    """Its arm reaches over the road from the pavement on `side`."""
    mesh, steel = Mesh(), (0.3, 0.32, 0.34)
    mesh.box((-0.07, 0.07), (-0.07, 0.07), (0, 5.4), steel)
    mesh.box((0, -side * 1.0), (-0.04, 0.04), (5.32, 5.4), steel)
    for wall in mesh.box((-side * 1.0, -side * 1.6), (-0.15, 0.15), (5.2, 5.42), steel):
        mesh.patch(wall, (0, 1), (0, 0.7), (1, 0.95, 0.8), glow=1.5, mains=True)
    return mesh


def house(rng: np.random.Generator, side: int, length_m: float) -> Mesh:
    """Its front lies in x = 0 and looks at the road from `side`."""
    mesh, floors, bays = Mesh(), int(rng.integers(3, 5)), int(length_m / 2.6)
    plaster = PLASTERS[rng.integers(len(PLASTERS))]
    walls = mesh.box((0, side * 9), (-length_m / 2, length_m / 2), (0, 3.1 * floors), plaster, grain=0.16)
    front: Array = walls[3 if side > 0 else 1]
    mesh.patch(front, (0, 1), (0, 0.15 / floors), (0.45, 0.44, 0.43), grain=0.3)
    mesh.patch(front, (0, 1), (0.97 / floors, 1.03 / floors), (1, 1, 0.97))
    door, sign = rng.integers(bays), PAINTS[rng.integers(len(PAINTS))]
    mesh.patch(front, (0.12, 0.88), (0.82 / floors, 0.94 / floors), sign)
    for floor in range(floors):
        for bay in range(bays):
            is_door = floor == 0 and bay == door
            margin, sill = (0.27, 0.3) if floor else (0.3, 0.0) if is_door else (0.12, 0.22)
            across, up = np.array([bay + margin, bay + 1 - margin]), np.array([floor + sill, floor + 0.77])
            mesh.patch(front, list((across + np.array([-0.03, 0.03])) / bays), list((up + 0.025) / floors), (1, 1, 1))
            glow = 3.0 * (rng.random() < 0.35 and not is_door)
            pane = (0.4, 0.24, 0.14) if is_door else (0.34, 0.32, 0.24) if glow else (0.24, 0.33, 0.43)
            mesh.patch(front, list(across / bays), list(up / floors), pane, glow=glow, grain=0.3)
    return mesh


def road(start_m: float, end_m: float, crossing_m: float) -> Mesh:
    """Two lanes with parking on both sides, pavements and a zebra crossing."""
    mesh, along, white = Mesh(), (start_m, end_m), (0.92, 0.92, 0.88)

    def paint(xs: tuple[float, float], ys: tuple[float, float], colour: Colour) -> None:
        mesh.face(ring(xs, ys, 0), colour, grain=0.2, solid=False)

    mesh.face(ring((-60, 60), along, 0), (0.68, 0.66, 0.62), grain=0.2)
    paint((-6.2, 6.2), along, (0.8, 0.8, 0.78))
    paint((-5.95, 5.95), along, (0.36, 0.36, 0.38))
    for side in (-1, 1):
        paint((side * 3.5, side * 3.62), along, white)
        for y in np.arange(start_m, end_m, 2.0):
            paint((side * 6.2, side * 9.5), (y, y + 0.05), (0.56, 0.54, 0.51))
    for y in np.arange(start_m, end_m, 6.0):
        if abs(y + 1.5 - crossing_m) > 4:
            paint((-0.07, 0.07), (y, y + 3), white)
    for x in np.arange(-3.2, 3.1, 1.0):
        paint((x, x + 0.5), (crossing_m - 1.5, crossing_m + 1.5), white)
    return mesh
