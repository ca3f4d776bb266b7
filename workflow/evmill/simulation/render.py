"""Draws a street: smooth-edged pictures for the sensors, and exact depth and owners for the truth."""

from dataclasses import dataclass
from functools import cache

import cv2
import numpy as np
from numba import njit

from evmill.arrays import Array, Size
from evmill.simulation.mesh import BLUE, GLOW, GRAIN, GREEN, MAINS, OPACITY, RED, SOLID
from evmill.simulation.street import LAMP_SPACING_M, LAMP_X_M, Faces, Street

_NEAR_M = 0.3
_TEXELS = 256
_TEXELS_PER_M = 20.0
_DETAILS = 6


@dataclass(frozen=True, eq=False)
class PinholeView:
    size: Size
    K: Array
    world_T_camera: Array


class Painter:
    """Pictures have four channels in 0..1: red, green, blue, and the part of their mean that flickers."""

    def __init__(self, street: Street) -> None:
        self._street = street
        self._backdrop: tuple[PinholeView, Array] | None = None

    def picture(self, view: PinholeView, t_s: float) -> Array:
        eye = view.world_T_camera[:3, 3]
        if self._backdrop is None or self._backdrop[0] is not view:
            sky = (0.02, 0.03, 0.06, 0) if self._street.night else (0.66, 0.8, 0.95, 0)
            image = np.tile(np.array(sky, np.float32), (view.size[1], view.size[0], 1))
            self._backdrop = view, self._paint(image, self._street.backdrop(eye), view)
        return self._paint(self._backdrop[1].copy(), self._street.foreground(t_s, eye), view)

    def truth(self, view: PinholeView, t_s: float) -> tuple[Array, Array]:
        """Depth along the optical axis (inf for sky), and the index of the body at each pixel (-1 for none)."""
        eye = view.world_T_camera[:3, 3]
        faces = Faces.join([self._street.backdrop(eye), self._street.foreground(t_s, eye)])
        solid = faces.looks[:, SOLID] > 0
        depth_m, owners = np.full(view.size[::-1], np.inf, np.float32), np.full(view.size[::-1], -1, np.int32)
        _measure(depth_m, owners, _in_camera(faces.corners[solid], view), faces.owners[solid], view.K)
        return depth_m, owners

    def _paint(self, image: Array, faces: Faces, view: PinholeView) -> Array:
        corners, pose = _in_camera(faces.corners, view), np.ascontiguousarray(view.world_T_camera)
        looks = np.ascontiguousarray(faces.looks[:, [RED, GREEN, BLUE, OPACITY, GRAIN, GLOW, MAINS]])
        night = self._street.night
        _paint(image, corners, looks, faces.origins, view.K, pose, _grain(), night, (LAMP_X_M, LAMP_SPACING_M))
        return image


def _in_camera(corners: Array, view: PinholeView) -> Array:
    flat = (corners.reshape(-1, 3) - view.world_T_camera[:3, 3]) @ view.world_T_camera[:3, :3]
    return flat.reshape(corners.shape)


@cache
def _grain() -> Array:
    """Tiling noise. Each level drops the finest detail of the one before, for surfaces seen from further off."""
    rng, pad = np.random.default_rng(0), _TEXELS // 2
    bands = []
    for level in range(_DETAILS - 1):
        noise = np.pad(rng.standard_normal((_TEXELS, _TEXELS)), pad, "wrap")
        band = cv2.GaussianBlur(noise, (0, 0), 2.0**level)[pad : -pad + 1, pad : -pad + 1]
        bands.append(0.2 * 0.85**level * band / band.std())
    return np.array([sum(bands[level:], 0 * bands[0]) for level in range(_DETAILS)], np.float32)


@njit(cache=True, fastmath=True)
def _outline(face: Array, K: Array, edges: Array, plane: Array, width: int, height: int) -> tuple[int, int, int]:
    """Fills in a face's edges in the image (a, b, c with a x + b y + c the distance inside) and its plane
    (1 / depth = a x + b y + c). Returns the number of edges, 0 if unseen, and its first and past-the-last row."""
    nx = ny = nz = 0.0
    for i in range(len(face)):
        a, b = face[i], face[(i + 1) % len(face)]
        nx, ny, nz = nx + a[1] * b[2] - a[2] * b[1], ny + a[2] * b[0] - a[0] * b[2], nz + a[0] * b[1] - a[1] * b[0]
    reach = nx * face[0, 0] + ny * face[0, 1] + nz * face[0, 2]
    if reach > -1e-9:
        return 0, 0, 0
    plane[0], plane[1] = nx / K[0, 0] / reach, ny / K[1, 1] / reach
    plane[2] = nz / reach - plane[0] * K[0, 2] - plane[1] * K[1, 2]

    points, count = np.empty((2 * len(face), 2)), 0
    for i in range(len(face)):
        a, b = face[i], face[(i + 1) % len(face)]
        if a[2] >= _NEAR_M:
            points[count, 0], points[count, 1] = K[0, 0] * a[0] / a[2] + K[0, 2], K[1, 1] * a[1] / a[2] + K[1, 2]
            count += 1
        if (a[2] >= _NEAR_M) != (b[2] >= _NEAR_M):
            share = (_NEAR_M - a[2]) / (b[2] - a[2])
            x, y = (a[0] + share * (b[0] - a[0])) / _NEAR_M, (a[1] + share * (b[1] - a[1])) / _NEAR_M
            points[count, 0], points[count, 1], count = K[0, 0] * x + K[0, 2], K[1, 1] * y + K[1, 2], count + 1
    if count < 3:
        return 0, 0, 0
    left, right, top, bottom = points[0, 0], points[0, 0], points[0, 1], points[0, 1]
    for i in range(1, count):
        left, right = min(left, points[i, 0]), max(right, points[i, 0])
        top, bottom = min(top, points[i, 1]), max(bottom, points[i, 1])
    if right < -1 or left > width or bottom < -1 or top > height:
        return 0, 0, 0
    edges[0, 0], edges[0, 1], edges[0, 2] = 1, 0, 1 - left  # these two end a sharp corner's halo
    edges[1, 0], edges[1, 1], edges[1, 2], used = -1, 0, right + 1, 2
    for i in range(count):
        dx, dy = points[(i + 1) % count, 0] - points[i, 0], points[(i + 1) % count, 1] - points[i, 1]
        length = (dx * dx + dy * dy) ** 0.5
        if length > 1e-6:
            edges[used, 0], edges[used, 1] = dy / length, -dx / length
            edges[used, 2] = (dx * points[i, 1] - dy * points[i, 0]) / length
            used += 1
    return used, int(max(np.ceil(top - 0.5), 0)), int(min(bottom + 1.5, height))


@njit(cache=True, fastmath=True)
def _span(edges: Array, count: int, row: int, least: float, width: int) -> tuple[int, int]:
    """The columns of a row that lie at least `least` inside every edge."""
    first, last = 0.0, width - 1.0
    for e in range(count):
        rest = least - edges[e, 1] * row - edges[e, 2]
        if edges[e, 0] > 1e-9:
            first = max(first, rest / edges[e, 0])
        elif edges[e, 0] < -1e-9:
            last = min(last, rest / edges[e, 0])
        elif rest > 0:
            return 0, 0
    return (int(np.ceil(first)), int(np.floor(last)) + 1) if first <= last else (0, 0)


@njit(cache=True, fastmath=True)
def _measure(depth: Array, owners: Array, faces: Array, face_owners: Array, K: Array) -> None:
    height, width = depth.shape
    edges, plane = np.empty((2 * faces.shape[1] + 2, 3)), np.empty(3)
    for f in range(len(faces)):
        count, top, bottom = _outline(faces[f], K, edges, plane, width, height)
        for row in range(top, bottom):
            first, last = _span(edges, count, row, 0.0, width)
            for column in range(first, last):
                z = 1 / max(plane[0] * column + plane[1] * row + plane[2], 1e-6)
                if z < depth[row, column]:
                    depth[row, column], owners[row, column] = z, face_owners[f]


@njit(cache=True, fastmath=True, nogil=True)
def _paint(
    image: Array,
    faces: Array,
    looks: Array,
    origins: Array,
    K: Array,
    pose: Array,
    grain: Array,
    night: bool,
    lamps_m: tuple[float, float],
) -> None:
    height, width = image.shape[:2]
    edges, plane = np.empty((2 * faces.shape[1] + 2, 3)), np.empty(3)
    fx, fy, cx, cy = 1 / K[0, 0], 1 / K[1, 1], K[0, 2], K[1, 2]
    for f in range(len(faces)):
        count, top, bottom = _outline(faces[f], K, edges, plane, width, height)
        red, green, blue, opacity = looks[f, 0], looks[f, 1], looks[f, 2], looks[f, 3]
        roughness, glow, mains = looks[f, 4], looks[f, 5], looks[f, 6]
        ox, oy, oz = origins[f, 0], origins[f, 1], origins[f, 2]
        slope = np.hypot(plane[0], plane[1])
        for row in range(top, bottom):
            first, last = _span(edges, count, row, -0.5, width)
            inner_first, inner_last = _span(edges, count, row, 0.5, width)
            for column in range(first, last):
                cover = opacity
                if not inner_first <= column < inner_last:
                    sides = 0.0  # summed, so that a sliver between two edges stays faint
                    for e in range(count):
                        sides += max(0.5 - edges[e, 0] * column - edges[e, 1] * row - edges[e, 2], 0.0)
                    cover *= max(1 - sides, 0.0)
                z = 1 / max(plane[0] * column + plane[1] * row + plane[2], 1e-3)
                u, v = (column - cx) * fx * z, (row - cy) * fy * z
                wx = pose[0, 0] * u + pose[0, 1] * v + pose[0, 2] * z + pose[0, 3]
                wy = pose[1, 0] * u + pose[1, 1] * v + pose[1, 2] * z + pose[1, 3]
                wz = pose[2, 0] * u + pose[2, 1] * v + pose[2, 2] * z + pose[2, 3]
                gain = 1.0
                if roughness > 0:
                    texels = z * (fx + 0.5 * slope * z) * _TEXELS_PER_M
                    gain += roughness * _noise(grain, wx - ox + 0.9 * (wz - oz), wy - oy + 0.4 * (wz - oz), texels)
                steady, lamp = gain, 0.0
                if night:
                    steady = gain * (0.13 + glow * (1 - mains))
                    lamp = gain * (_lamplight(wx, wy, wz, lamps_m[0], lamps_m[1]) + glow * mains)
                r, g, b = red * (steady + lamp), green * (steady + 0.88 * lamp), blue * (steady + 0.62 * lamp)
                image[row, column, 0] += cover * (r - image[row, column, 0])
                image[row, column, 1] += cover * (g - image[row, column, 1])
                image[row, column, 2] += cover * (b - image[row, column, 2])
                image[row, column, 3] += cover * ((red + 0.88 * green + 0.62 * blue) * lamp / 3 - image[row, column, 3])


@njit(cache=True, fastmath=True, inline="always")
def _noise(grain: Array, u_m: float, v_m: float, texels_per_pixel: float) -> float:
    detail, level = max(texels_per_pixel, 1.0), 0
    while detail >= 2 and level < _DETAILS - 2:
        detail, level = detail / 2, level + 1
    u, v = (u_m + 4096) * _TEXELS_PER_M, (v_m + 4096) * _TEXELS_PER_M
    i, j, a, b = int(u) & (_TEXELS - 1), int(v) & (_TEXELS - 1), u - int(u), v - int(v)
    total, weight = 0.0, max(2 - detail, 0.0)
    for k in (level, level + 1):
        near = grain[k, i, j] + b * (grain[k, i, j + 1] - grain[k, i, j])
        far = grain[k, i + 1, j] + b * (grain[k, i + 1, j + 1] - grain[k, i + 1, j])
        total, weight = total + weight * (near + a * (far - near)), 1 - weight
    return total


@njit(cache=True, fastmath=True, inline="always")
def _lamplight(x: float, y: float, z: float, aside_m: float, spacing_m: float) -> float:
    total = 0.0
    for lamp_x, first_y in ((aside_m, 14.0), (-aside_m, 2.0)):
        along = y - first_y - spacing_m * np.floor((y - first_y) / spacing_m + 0.5)
        total += 0.8 / (1 + ((x - lamp_x) ** 2 + along**2 + 0.3 * z * z) / 22) ** 2
    return total
