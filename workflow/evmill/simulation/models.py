"""Builds the meshes of the things in a street. Each stands at the origin, and a road user faces +y.

Lengths are in metres. Colours are red, green and blue from 0 to 1.
"""

from itertools import pairwise

import numpy as np

from evmill.arrays import Array
from evmill.simulation.mesh import Colour, Mesh, circle, rectangle

_GLASS = (0.13, 0.19, 0.26)  # the windows of vehicles
_RUBBER = (0.07, 0.07, 0.08)  # tyres
_STEEL = (0.3, 0.32, 0.34)  # lamp posts
_ROAD_MARKING = (0.92, 0.92, 0.88)  # lines and the zebra crossing
_PAINTS = [
    (0.8, 0.12, 0.1),
    (0.95, 0.95, 0.95),
    (0.12, 0.3, 0.7),
    (0.75, 0.77, 0.8),
    (0.1, 0.11, 0.13),
    (0.95, 0.75, 0.15),
    (0.1, 0.5, 0.42),
]
"""The colours of vehicles, coats and shop signs."""
_PLASTERS = [(0.95, 0.85, 0.68), (0.8, 0.5, 0.4), (0.93, 0.92, 0.88), (0.68, 0.78, 0.82), (0.9, 0.74, 0.5)]
"""The colours of houses."""
_HALF_SIZES_M = {"car": (0.9, 2.15), "truck": (1.15, 3.3), "bus": (1.25, 5.2)}
"""Half the width and half the length of each kind of vehicle."""
_CROWN_LEVELS = [(0.3, 2.5), (0.9, 3.0), (1.0, 3.8), (0.75, 4.6), (0.3, 5.1)]
"""The outline of a tree's crown: shares of its greatest radius, each with its height."""
_STOREY_M = 3.1
"""The height of one floor of a house."""
_BAY_M = 2.6
"""The least width of a house's front that one window takes."""
_LIT_WINDOW_SHARE = 0.35
"""The share of a house's windows that glow at night."""

_Span = tuple[float, float]


def random_paint(rng: np.random.Generator) -> Colour:
    """Draws the colour of a vehicle, a coat or a sign."""
    return _PAINTS[rng.integers(len(_PAINTS))]


def vehicle(label: str, paint: Colour, lit: bool) -> Mesh:
    """Builds a `car`, `truck` or `bus`. If it is `lit`, its lamps and a bus's windows glow at night."""
    mesh = Mesh()
    half_width, half_length = _HALF_SIZES_M[label]
    xs = (-half_width, half_width)
    ys = (-half_length, half_length)
    if label == "car":
        lower_walls = _add_car_body(mesh, xs, ys, paint)
    elif label == "truck":
        lower_walls = _add_truck_body(mesh, xs, ys, paint)
    else:
        lower_walls = _add_bus_body(mesh, xs, ys, paint, lit)

    back, _, front, _ = lower_walls
    _add_plate_and_lamps(mesh, back, (0.9, 0.08, 0.05), lit)
    _add_plate_and_lamps(mesh, front, (1, 1, 0.9), lit)
    _add_wheels(mesh, half_width, half_length, radius=0.34 if label == "car" else 0.5)
    return mesh


def _add_car_body(mesh: Mesh, xs: _Span, ys: _Span, paint: Colour) -> list[Array]:
    """Adds a box with a tapering cabin, and gives the box's walls."""
    lower_walls = mesh.box(xs, ys, (0.25, 0.85), paint)
    cabin_floor = rectangle((-0.86, 0.86), (-1.75, 1.0), 0.85)
    roof = rectangle((-0.7, 0.7), (-1.15, 0.3), 1.45)
    back, right, front, left = mesh.prism(cabin_floor, roof, paint)
    for wall in (back, front):
        mesh.patch(wall, (0.07, 0.93), (0.1, 0.9), _GLASS)
    for wall in (right, left):
        mesh.patch(wall, (0.08, 0.48), (0.12, 0.86), _GLASS)
        mesh.patch(wall, (0.52, 0.92), (0.12, 0.86), _GLASS)
    return lower_walls


def _add_truck_body(mesh: Mesh, xs: _Span, ys: _Span, paint: Colour) -> list[Array]:
    """Adds a dark chassis with a cab and a white cargo box, and gives the chassis's walls."""
    back_y, front_y = ys
    cab_y = 1.6
    lower_walls = mesh.box(xs, ys, (0.35, 1.0), (0.2, 0.2, 0.22))
    _, *windowed_walls = mesh.box(xs, (cab_y, front_y), (1.0, 2.5), paint)
    for wall in windowed_walls:
        mesh.patch(wall, (0.1, 0.9), (0.45, 0.9), _GLASS)
    _, right, _, left = mesh.box(xs, (back_y, cab_y), (1.0, 2.5), (0.92, 0.92, 0.9))
    for wall in (right, left):
        mesh.patch(wall, (0.1, 0.9), (0.35, 0.6), paint)
    return lower_walls


def _add_bus_body(mesh: Mesh, xs: _Span, ys: _Span, paint: Colour, lit: bool) -> list[Array]:
    """Adds a painted box under a white one with windows, and gives the lower one's walls."""
    lower_walls = mesh.box(xs, ys, (0.3, 1.3), paint)
    upper_walls = mesh.box(xs, ys, (1.3, 2.9), (0.93, 0.93, 0.92))
    glow = 2.0 if lit else 0.0
    for wall, panes in zip(upper_walls, (1, 6, 1, 6), strict=True):
        for pane in range(panes):
            across = (pane + 0.07) / panes, (pane + 0.93) / panes
            mesh.patch(wall, across, (0.1, 0.75), _GLASS, glow=glow)
    return lower_walls


def _add_plate_and_lamps(mesh: Mesh, wall: Array, lamp_colour: Colour, lit: bool) -> None:
    """Paints a number plate and two lamps on a vehicle's front or back."""
    mesh.patch(wall, (0.36, 0.64), (0.2, 0.45), (0.9, 0.9, 0.9))
    for across in ((0.04, 0.26), (0.74, 0.96)):
        mesh.patch(wall, across, (0.55, 0.85), lamp_colour, glow=1.4 if lit else 0.0)


def _add_wheels(mesh: Mesh, half_width: float, half_length: float, radius: float) -> None:
    """Adds four flat wheels just outside a vehicle's sides, each with a bright hubcap."""
    for side in (-1, 1):
        for axle in (-0.62, 0.62):
            hub = (side * (half_width + 0.01), axle * half_length, radius)
            tyre = circle(hub, (0, side * radius, 0), (0, 0, radius))
            hubcap = circle(hub, (0, side * radius / 2, 0), (0, 0, radius / 2))
            mesh.face(tyre, _RUBBER)
            mesh.face(hubcap, (0.7, 0.7, 0.72), solid=False)


def pedestrian(coat: Colour, stride: float) -> Mesh:
    """Builds a walking person. `stride` runs from -1 to 1 and back with each pair of steps."""
    mesh = Mesh()
    for side in (-1, 1):
        xs = (side * 0.02, side * 0.2)
        foot_y = side * stride * 0.33
        foot = rectangle(xs, (foot_y - 0.08, foot_y + 0.1), 0)
        hip = rectangle(xs, (-0.1, 0.1), 0.9)
        mesh.prism(foot, hip, (0.13, 0.15, 0.25))
    for side in (-1, 1):
        xs = (side * 0.22, side * 0.31)
        hand_y = -side * stride * 0.22
        hand = rectangle(xs, (hand_y - 0.05, hand_y + 0.05), 0.85)
        shoulder = rectangle(xs, (-0.06, 0.06), 1.45)
        mesh.prism(hand, shoulder, coat)
    mesh.box((-0.22, 0.22), (-0.13, 0.13), (0.88, 1.5), coat, grain=0.2)  # torso
    mesh.box((-0.09, 0.09), (-0.1, 0.1), (1.5, 1.68), (0.9, 0.7, 0.58))  # head
    mesh.box((-0.1, 0.1), (-0.11, 0.11), (1.68, 1.77), (0.22, 0.15, 0.1))  # hair
    return mesh


def tree(rng: np.random.Generator) -> Mesh:
    """Builds a trunk with a crown of a random shade and width."""
    mesh = Mesh()
    mesh.box((-0.13, 0.13), (-0.13, 0.13), (0, 2.7), (0.38, 0.28, 0.2), grain=0.3)
    leaf_colour = np.array([0.28, 0.52, 0.2]) * rng.uniform(0.85, 1.15)
    greatest_radius = rng.uniform(1.2, 1.55)

    levels = []
    for share, z in _CROWN_LEVELS:
        radius = share * greatest_radius
        levels.append(circle((0, 0, z), (radius, 0, 0), (0, radius, 0), 9))
    for lower, upper in pairwise(levels):
        mesh.prism(lower, upper, leaf_colour, grain=0.7)
    return mesh


def street_lamp(side: int) -> Mesh:
    """Builds a lamp whose arm reaches over the road from the pavement on `side`, which is -1 or 1."""
    mesh = Mesh()
    mesh.box((-0.07, 0.07), (-0.07, 0.07), (0, 5.4), _STEEL)  # post
    mesh.box((0, -side * 1.0), (-0.04, 0.04), (5.32, 5.4), _STEEL)  # arm
    head_walls = mesh.box((-side * 1.0, -side * 1.6), (-0.15, 0.15), (5.2, 5.42), _STEEL)
    for wall in head_walls:
        mesh.patch(wall, (0, 1), (0, 0.7), (1, 0.95, 0.8), glow=1.5, mains=True)
    return mesh


def house(rng: np.random.Generator, side: int, length_m: float) -> Mesh:
    """Builds a house with a shop. Its front lies in x = 0, and looks at the road from `side`, which is -1 or 1."""
    mesh = Mesh()
    floors = int(rng.integers(3, 5))
    bays = int(length_m / _BAY_M)
    plaster = _PLASTERS[rng.integers(len(_PLASTERS))]
    door_bay = rng.integers(bays)
    sign_colour = random_paint(rng)

    walls = mesh.box((0, side * 9), (-length_m / 2, length_m / 2), (0, _STOREY_M * floors), plaster, grain=0.16)
    front = walls[3 if side > 0 else 1]
    mesh.patch(front, (0, 1), (0, 0.15 / floors), (0.45, 0.44, 0.43), grain=0.3)  # plinth
    mesh.patch(front, (0, 1), (0.97 / floors, 1.03 / floors), (1, 1, 0.97))  # ledge
    mesh.patch(front, (0.12, 0.88), (0.82 / floors, 0.94 / floors), sign_colour)

    for floor in range(floors):
        for bay in range(bays):
            is_door = floor == 0 and bay == door_bay
            is_lit = rng.random() < _LIT_WINDOW_SHARE and not is_door
            across, up = _opening(floor, bay, is_door)
            frame_across = across + np.array([-0.03, 0.03])
            mesh.patch(front, list(frame_across / bays), list((up + 0.025) / floors), (1, 1, 1))
            colour = _opening_colour(is_door, is_lit)
            mesh.patch(front, list(across / bays), list(up / floors), colour, glow=3.0 if is_lit else 0.0, grain=0.3)
    return mesh


def _opening(floor: int, bay: int, is_door: bool) -> tuple[Array, Array]:
    """Gives the limits of a door or window on a house's front: across it in bays, and up it in floors."""
    if is_door:
        margin = 0.3
        sill = 0.0
    elif floor == 0:  # a shop window
        margin = 0.12
        sill = 0.22
    else:
        margin = 0.27
        sill = 0.3
    return np.array([bay + margin, bay + 1 - margin]), np.array([floor + sill, floor + 0.77])


def _opening_colour(is_door: bool, is_lit: bool) -> Colour:
    if is_door:
        return 0.4, 0.24, 0.14
    return (0.34, 0.32, 0.24) if is_lit else (0.24, 0.33, 0.43)


def road(start_m: float, end_m: float, crossing_m: float) -> Mesh:
    """Builds two lanes with parking on both sides, pavements and a zebra crossing. The arguments are values of y."""
    mesh = Mesh()
    along = (start_m, end_m)

    def paint(xs: _Span, ys: _Span, colour: Colour) -> None:
        mesh.face(rectangle(xs, ys, 0), colour, grain=0.2, solid=False)

    mesh.face(rectangle((-60, 60), along, 0), (0.68, 0.66, 0.62), grain=0.2)  # ground
    paint((-6.2, 6.2), along, (0.8, 0.8, 0.78))  # kerbs
    paint((-5.95, 5.95), along, (0.36, 0.36, 0.38))  # asphalt
    for side in (-1, 1):
        paint((side * 3.5, side * 3.62), along, _ROAD_MARKING)
        for y in np.arange(start_m, end_m, 2.0):  # the pavement's joints
            paint((side * 6.2, side * 9.5), (y, y + 0.05), (0.56, 0.54, 0.51))
    for y in np.arange(start_m, end_m, 6.0):  # the centre line, which stops short of the crossing
        if abs(y + 1.5 - crossing_m) > 4:
            paint((-0.07, 0.07), (y, y + 3), _ROAD_MARKING)
    for x in np.arange(-3.2, 3.1, 1.0):
        paint((x, x + 0.5), (crossing_m - 1.5, crossing_m + 1.5), _ROAD_MARKING)
    return mesh
