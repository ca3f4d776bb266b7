"""Draws points into a depth image, and removes those that a nearer surface hides from the camera.

Each upright point stands for a patch of surface as large as the gaps between rays. The patches make up the front: a
coarse map of the foremost surface. The loops here set the speed of depth labels, and are written to vectorise.
"""

from typing import NamedTuple

import cv2
import numpy as np
from numba import njit

from evmill.arrays import Array
from evmill.geometry.camera import Camera
from evmill.geometry.transforms import homogeneous, move_points

FRONT_SCALE = 2
"""The front has one cell for this many pixels each way."""
NEAREST_M = 0.5
"""Nearer points are left out. They mostly lie on the rig itself."""

_BEHIND_RATIO = 1.06
"""A point is behind a surface, and not on it, from this many times that surface's depth, plus the margin."""
_BEHIND_MARGIN_M = 0.15
"""The margin allows for the LiDAR's noise, which does not shrink with the depth."""
_SIDEWAYS_STEPS = 1.15
"""A patch reaches this many of the rays' steps to each side, so that neighbouring patches overlap."""
_MOST_REACH_RAD = 0.12
"""No patch reaches further than this from its point, or one near point would hide much of the picture."""
_SIDEWAYS_LEAD = 0.2
"""A LiDAR lies on its side if its z axis has this much more along the camera's x axis than along its y axis."""
_BLOCK = 256
"""Points are projected in blocks of this many, which stay in the processor's cache."""
_RUN = 6
"""A tall patch is written in runs of this many cells."""


class Splats(NamedTuple):
    """Points of one sweep that are to be drawn, in the sweep's pose."""

    points: Array
    """(3, n) float32 metres."""
    gaps_m: Array
    """How far each point's patch reaches up and down. A point with 0 hides nothing."""
    pads_m: Array
    """How much further it reaches sideways. Up and down it gains half of this."""
    gives_label: Array
    """False for a moving point that only hides."""


class DepthBuffer:
    """A depth image in which the nearest point of each pixel wins. Depths are those of `distances_m`."""

    def __init__(self, camera: Camera, max_depth_m: float) -> None:
        width, height = camera.size
        self.depth_m = np.full((height, width), np.inf, np.float32)
        self.moving = np.zeros((height, width), bool)
        self.sources = np.empty((height, width), np.int32)
        """For each moving pixel, the number of its point."""
        self._camera = camera
        self._max_depth_m = max_depth_m
        columns = -(-width // FRONT_SCALE)
        rows = -(-height // FRONT_SCALE)
        self._layers_m = np.full((2, columns, rows), np.inf, np.float32)

    def draw_still(self, points: Array, gaps_m: Array, camera_T_sweep: Array, step_rad: float) -> None:
        """Draws (3, n) points that stand still. They must all come before the moving ones."""
        splats = Splats(points, gaps_m, np.zeros_like(gaps_m), np.ones(len(gaps_m), np.bool_))
        self._draw(splats, camera_T_sweep, step_rad, -1)

    def draw_moving(self, splats: Splats, camera_T_sweep: Array, step_rad: float, first_number: int) -> int:
        """Draws moving points, numbered from `first_number`. Gives how many of those in view gave no label."""
        return self._draw(splats, camera_T_sweep, step_rad, first_number)

    def front_m(self) -> Array:
        """Gives the depth of the foremost patch over each cell as (rows, columns), or infinity where there is none."""
        cells_m, runs_m = self._layers_m
        run = np.ones((1, _RUN), np.uint8)
        spread_m = cv2.erode(runs_m, run, anchor=(_RUN - 1, 0), borderType=cv2.BORDER_REPLICATE)
        return cv2.transpose(np.minimum(cells_m, spread_m))

    def _draw(self, splats: Splats, camera_T_sweep: Array, step_rad: float, first_number: int) -> int:
        points, gaps_m, projection = as_for_a_pinhole(self._camera, camera_T_sweep, splats.points, splats.gaps_m)
        lies_on_its_side = abs(camera_T_sweep[0, 2]) > abs(camera_T_sweep[1, 2]) + _SIDEWAYS_LEAD
        return _draw_points(
            points,
            gaps_m,
            splats.pads_m,
            splats.gives_label,
            first_number,
            projection,
            self._camera.focal_px,
            _SIDEWAYS_STEPS * step_rad,
            lies_on_its_side,
            self._max_depth_m,
            self.depth_m,
            self.moving,
            self.sources,
            self._layers_m,
        )


def distances_m(camera: Camera, points: Array) -> Array:
    """Gives the measure by which points hide each other: their depth, or behind a wide lens their range."""
    return np.linalg.norm(points, axis=-1) if camera.is_distorted else points[..., 2]


def hidden_beyond(front_m: Array) -> Array:
    """Gives the depth from which on a point lies behind the foremost surface, and not on it."""
    return front_m * np.float32(_BEHIND_RATIO) + np.float32(_BEHIND_MARGIN_M)


def as_for_a_pinhole(camera: Camera, camera_T_sweep: Array, points: Array, gaps_m: Array) -> tuple[Array, Array, Array]:
    """Gives (3, n) points, their gaps, and a 3x4 matrix that takes them to their pixels times their `distances_m`.

    No matrix can stand for a wide lens, so there the points are projected beforehand, and the matrix does nothing.
    """
    if not camera.is_distorted:
        return points, gaps_m, (camera.K @ camera_T_sweep[:3]).astype(np.float32)

    in_camera = move_points(camera_T_sweep.astype(np.float32), points.T)
    ranges_m = distances_m(camera, in_camera)
    pixels = np.nan_to_num(camera.project(in_camera), nan=-10)
    lifted = np.ascontiguousarray(homogeneous(pixels).T * ranges_m, np.float32)

    angles_rad = np.arccos((in_camera[:, 2] / ranges_m).clip(-0.5, 1))
    widening = 1 / np.sinc(angles_rad / np.pi)  # a fisheye widens what lies along a circle about its axis
    return lifted, (gaps_m * widening).astype(np.float32), np.eye(3, 4, dtype=np.float32)


@njit(cache=True, nogil=True)
def drop_outlines(depth: Array) -> int:
    """Sets the last pixel of each densely labelled surface to infinity, and gives their number.

    Such a pixel may mostly show what lies behind the surface.
    """
    before = depth.copy()
    dropped = 0
    for y in range(2, depth.shape[0] - 2):
        top = before[y - 2, 2:]
        up = before[y - 1, 2:]
        row = before[y]
        down = before[y + 1, 2:]
        bottom = before[y + 2, 2:]
        out = depth[y, 2:]
        for x in range(depth.shape[1] - 4):  # with no branch and no negative index, so that it vectorises
            own = row[x + 2]
            ends = _surface_ends(row[x + 1], own, row[x + 3], row[x + 4])
            ends |= _surface_ends(row[x + 3], own, row[x + 1], row[x])
            ends |= _surface_ends(up[x], own, down[x], bottom[x])
            ends |= _surface_ends(down[x], own, up[x], top[x])
            out[x] = np.float32(np.inf) if ends else own
            dropped += ends
    return dropped


@njit(cache=True, nogil=True)
def drop_hidden(depth: Array, cell_limits: Array) -> int:
    """Sets the depths beyond their cell's limit to NaN, and gives their number. Empty pixels become NaN too."""
    hidden = 0
    limits = np.empty(depth.shape[1], np.float32)
    for y in range(depth.shape[0]):
        row = depth[y]
        if y % FRONT_SCALE == 0:
            cells = cell_limits[y // FRONT_SCALE]
            for x in range(len(row)):
                limits[x] = cells[np.uint64(x) // np.uint64(FRONT_SCALE)]
        for x in range(len(row)):
            is_empty = row[x] == np.float32(np.inf)
            is_hidden = row[x] > limits[x]
            hidden += is_hidden & ~is_empty
            row[x] = np.float32(np.nan) if is_empty | is_hidden else row[x]
    return hidden


@njit(cache=True, inline="always")
def _surface_ends(previous: float, own: float, following: float, further: float) -> bool:
    """Tells whether four depths in a line jump back after the second. The road also recedes fast, but evenly."""
    beyond = following if following < further else further
    behind = own * np.float32(_BEHIND_RATIO) + np.float32(_BEHIND_MARGIN_M)
    receded = behind + np.float32(3) * abs(previous - own)
    return bool((receded < beyond) & (beyond < np.float32(np.inf)))


@njit(cache=True, nogil=True, error_model="numpy")
def _draw_points(
    points: Array,
    gaps: Array,
    pads: Array,
    gives_label: Array,
    first_number: int,
    projection: Array,
    focal: float,
    sideways_rad: float,
    lies_on_its_side: bool,
    max_depth: float,
    depth: Array,
    moving: Array,
    sources: Array,
    layers: Array,
) -> int:
    """Draws points and their patches, and gives how many gave no label. Still points have a `first_number` of -1.

    The front is held column by column, since patches are tall, and a sweep scans that way. In its second layer a cell
    stands for `_RUN` cells from there down, which saves most of the writes. Unsigned indices save a check each.
    """
    height, width = depth.shape
    _, cell_columns, cell_rows = layers.shape
    front = layers.ravel()
    cell_focal = focal / FRONT_SCALE
    xs = points[0]
    ys = points[1]
    zs = points[2]
    to_u = _matrix_row(projection, 0)
    to_v = _matrix_row(projection, 1)
    to_depth = _matrix_row(projection, 2)
    half = np.float32(0.5)
    block_us = np.empty(_BLOCK, np.float32)
    block_vs = np.empty(_BLOCK, np.float32)
    block_depths = np.empty(_BLOCK, np.float32)  # 0 for a point out of view

    dropped = 0
    for start in range(0, len(gaps), _BLOCK):
        length = min(_BLOCK, len(gaps) - start)
        in_view = 0
        for k in range(length):  # a loop of its own, which vectorises
            index = np.uint64(start + k)
            point = (xs[index], ys[index], zs[index])
            z = _affine(to_depth, point)
            u = _affine(to_u, point) / z + half
            v = _affine(to_v, point) / z + half
            is_seen = (z > NEAREST_M) & (z < max_depth) & (u >= 0) & (u < width) & (v >= 0) & (v < height)
            block_us[k] = u
            block_vs[k] = v
            block_depths[k] = z if is_seen else np.float32(0)
            in_view += is_seen
        if not in_view:
            continue

        for k in range(length):
            index = np.uint64(start + k)
            u = block_us[k]
            v = block_vs[k]
            z = block_depths[k]
            if z == 0:
                continue

            pixel = (np.uint64(np.int32(v)), np.uint64(np.int32(u)))
            if first_number < 0:
                depth[pixel] = min(depth[pixel], z)
            elif not gives_label[index]:
                dropped += 1
            elif z < depth[pixel]:
                depth[pixel] = z
                moving[pixel] = True
                sources[pixel] = first_number + start + k
            if gaps[index] == 0:
                continue

            across = min(sideways_rad + pads[index] / z, _MOST_REACH_RAD) * cell_focal
            up = min((gaps[index] + pads[index] / 2) / z, _MOST_REACH_RAD) * cell_focal
            if lies_on_its_side:
                across, up = up, across
            left, right = _cell_span(u, across, cell_columns)
            top, bottom = _cell_span(v, up, cell_rows)
            is_tall = bottom - top >= _RUN
            layer_start = len(front) // 2 if is_tall else 0
            run = _RUN if is_tall else 1
            for run_top in range(top, bottom, run):
                row = layer_start + min(run_top, bottom - run)
                for column in range(left, right):
                    cell = np.uint64(column * cell_rows + row)
                    front[cell] = min(front[cell], z)
    return dropped


@njit(cache=True, inline="always")
def _matrix_row(matrix: Array, row: int) -> tuple[float, float, float, float]:
    """Gives a row of a 3x4 matrix as a tuple, which the compiler keeps in registers."""
    return matrix[row, 0], matrix[row, 1], matrix[row, 2], matrix[row, 3]


@njit(cache=True, inline="always")
def _affine(row: tuple[float, float, float, float], point: tuple[float, float, float]) -> float:
    return row[0] * point[0] + row[1] * point[1] + row[2] * point[2] + row[3]


@njit(cache=True, inline="always")
def _cell_span(middle_px: float, reach_cells: float, count: int) -> tuple[int, int]:
    """Gives the first of the cells within reach along one axis, and the one after the last."""
    middle = middle_px / FRONT_SCALE
    return int(max(middle - reach_cells, 0)), min(int(middle + reach_cells) + 1, count)
