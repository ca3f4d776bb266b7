"""Fills convex faces into a pinhole image, row by row, in compiled kernels.

Faces have their corners in the camera's axes, in metres. In the image, a face is described by two kinds of rows
(a, b, c): its `edges`, where a x + b y + c is how many pixels a point lies inside that edge, and its `plane`, where
a x + b y + c is 1 / depth.
"""

from functools import cache

import cv2
import numpy as np
from numba import njit

from evmill.arrays import Array

_NEAR_M = 0.3
"""Faces are cut off at this depth, since points nearer to the camera project towards infinity."""
_TEXELS = 256
"""The side of the square noise texture. It is a power of two, so that a bit mask wraps its indices."""
_TEXELS_PER_M = 20.0
"""The scale at which that texture lies on surfaces."""
_TEXTURE_OFFSET_M = 4096
"""This is added to texture coordinates to make them positive, so that `int` rounds them down."""
_DETAIL_LEVELS = 6
"""The number of ever smoother copies of the texture. The last is flat."""
_NIGHT_AMBIENT = 0.13
"""The share of its colour that a face shows at night, away from any lamp."""
_LAMP_GREEN = 0.88
"""The green in the street lamps' light, against a red of 1."""
_LAMP_BLUE = 0.62
"""The blue in the street lamps' light, against a red of 1."""


@cache
def grain_texture() -> Array:
    """Gives tiling noise of shape (levels, texels + 1, texels + 1), whose last row and column repeat the first.

    Each level drops the finest detail of the one before, for surfaces that are seen from farther off.
    """
    rng = np.random.default_rng(0)
    pad = _TEXELS // 2
    tile = slice(pad, -pad + 1)
    bands = []
    for level in range(_DETAIL_LEVELS - 1):
        noise = np.pad(rng.standard_normal((_TEXELS, _TEXELS)), pad, "wrap")
        band = cv2.GaussianBlur(noise, (0, 0), 2.0**level)[tile, tile]
        bands.append(0.2 * 0.85**level * band / band.std())
    flat = 0 * bands[0]
    return np.array([sum(bands[level:], flat) for level in range(_DETAIL_LEVELS)], np.float32)


@njit(cache=True, fastmath=True)
def measure_faces(depth: Array, owners: Array, faces: Array, face_owners: Array, K: Array) -> None:
    """Writes the depth in metres and the owner of the nearest face at the centre of each pixel."""
    height, width = depth.shape
    edges = np.empty((2 * faces.shape[1] + 2, 3))
    plane = np.empty(3)
    for f in range(len(faces)):
        edge_count, top, bottom = _project(faces[f], K, edges, plane, width, height)
        for row in range(top, bottom):
            first, last = _span(edges, edge_count, row, 0.0, width)
            for column in range(first, last):
                z = 1 / max(plane[0] * column + plane[1] * row + plane[2], 1e-6)
                if z < depth[row, column]:
                    depth[row, column] = z
                    owners[row, column] = face_owners[f]


@njit(cache=True, fastmath=True, nogil=True)
def paint_faces(
    image: Array,
    faces: Array,
    looks: Array,
    origins: Array,
    K: Array,
    pose: Array,
    texture: Array,
    night: bool,
    lamps_m: tuple[float, float],
) -> None:
    """Paints faces over an image of four channels in their order, with edges that are smoothed over one pixel.

    A row of `looks` is red, green, blue, opacity, grain, glow and mains. `origins` are the positions of the faces'
    bodies in the world, and `pose` is `world_T_camera`. `lamps_m` is the street lamps' x and their spacing.
    """
    height, width = image.shape[:2]
    edges = np.empty((2 * faces.shape[1] + 2, 3))
    plane = np.empty(3)
    inverse_fx = 1 / K[0, 0]
    inverse_fy = 1 / K[1, 1]
    cx = K[0, 2]
    cy = K[1, 2]
    for f in range(len(faces)):
        edge_count, top, bottom = _project(faces[f], K, edges, plane, width, height)
        red = looks[f, 0]
        green = looks[f, 1]
        blue = looks[f, 2]
        opacity = looks[f, 3]
        grain = looks[f, 4]
        glow = looks[f, 5]
        mains = looks[f, 6]
        origin_x = origins[f, 0]
        origin_y = origins[f, 1]
        origin_z = origins[f, 2]
        slope = np.hypot(plane[0], plane[1])

        for row in range(top, bottom):
            first, last = _span(edges, edge_count, row, -0.5, width)
            inner_first, inner_last = _span(edges, edge_count, row, 0.5, width)
            for column in range(first, last):
                cover = opacity
                if not inner_first <= column < inner_last:
                    uncovered = 0.0  # summed over the edges, so that a sliver between two stays faint
                    for e in range(edge_count):
                        uncovered += max(0.5 - edges[e, 0] * column - edges[e, 1] * row - edges[e, 2], 0.0)
                    cover *= max(1 - uncovered, 0.0)

                # The point that the pixel shows, in the camera's axes and in the world's.
                z = 1 / max(plane[0] * column + plane[1] * row + plane[2], 1e-3)
                x = (column - cx) * inverse_fx * z
                y = (row - cy) * inverse_fy * z
                world_x = pose[0, 0] * x + pose[0, 1] * y + pose[0, 2] * z + pose[0, 3]
                world_y = pose[1, 0] * x + pose[1, 1] * y + pose[1, 2] * z + pose[1, 3]
                world_z = pose[2, 0] * x + pose[2, 1] * y + pose[2, 2] * z + pose[2, 3]

                gain = 1.0
                if grain > 0:
                    texels_per_pixel = z * (inverse_fx + 0.5 * slope * z) * _TEXELS_PER_M
                    # Height shifts both coordinates, so that walls get a texture as the ground does.
                    u_m = world_x - origin_x + 0.9 * (world_z - origin_z)
                    v_m = world_y - origin_y + 0.4 * (world_z - origin_z)
                    gain += grain * _sample_texture(texture, u_m, v_m, texels_per_pixel)

                steady = gain
                lamp = 0.0
                if night:
                    steady = gain * (_NIGHT_AMBIENT + glow * (1 - mains))
                    lamp = gain * (_lamplight(world_x, world_y, world_z, lamps_m[0], lamps_m[1]) + glow * mains)

                lit_red = red * (steady + lamp)
                lit_green = green * (steady + _LAMP_GREEN * lamp)
                lit_blue = blue * (steady + _LAMP_BLUE * lamp)
                image[row, column, 0] += cover * (lit_red - image[row, column, 0])
                image[row, column, 1] += cover * (lit_green - image[row, column, 1])
                image[row, column, 2] += cover * (lit_blue - image[row, column, 2])
                flickering = (red + _LAMP_GREEN * green + _LAMP_BLUE * blue) * lamp / 3
                image[row, column, 3] += cover * (flickering - image[row, column, 3])


@njit(cache=True, fastmath=True)
def _project(face: Array, K: Array, edges: Array, plane: Array, width: int, height: int) -> tuple[int, int, int]:
    """Fills in a face's `edges` and `plane`, and gives the number of edges and its first and past-the-last row.

    All three are 0 if the face is turned away, behind the camera or outside the image.
    """
    nx = ny = nz = 0.0  # the normal, by Newell's method
    for i in range(len(face)):
        a = face[i]
        b = face[(i + 1) % len(face)]
        nx = nx + a[1] * b[2] - a[2] * b[1]
        ny = ny + a[2] * b[0] - a[0] * b[2]
        nz = nz + a[0] * b[1] - a[1] * b[0]
    offset = nx * face[0, 0] + ny * face[0, 1] + nz * face[0, 2]
    if offset > -1e-9:
        return 0, 0, 0
    plane[0] = nx / K[0, 0] / offset
    plane[1] = ny / K[1, 1] / offset
    plane[2] = nz / offset - plane[0] * K[0, 2] - plane[1] * K[1, 2]

    points = np.empty((2 * len(face), 2))
    count = _visible_corners(face, K, points)
    if count < 3:
        return 0, 0, 0
    left = right = points[0, 0]
    top = bottom = points[0, 1]
    for i in range(1, count):
        left = min(left, points[i, 0])
        right = max(right, points[i, 0])
        top = min(top, points[i, 1])
        bottom = max(bottom, points[i, 1])
    if right < -1 or left > width or bottom < -1 or top > height:
        return 0, 0, 0

    # Two upright edges end the smoothing, which would reach far beyond a sharp corner.
    _set_edge(edges, 0, 1.0, 0.0, 1 - left)
    _set_edge(edges, 1, -1.0, 0.0, right + 1)
    edge_count = 2
    for i in range(count):
        following = (i + 1) % count
        dx = points[following, 0] - points[i, 0]
        dy = points[following, 1] - points[i, 1]
        length = (dx * dx + dy * dy) ** 0.5
        if length > 1e-6:  # a repeated corner makes no edge
            constant = (dx * points[i, 1] - dy * points[i, 0]) / length
            _set_edge(edges, edge_count, dy / length, -dx / length, constant)
            edge_count += 1
    first_row = int(max(np.ceil(top - 0.5), 0))
    end_row = int(min(bottom + 1.5, height))
    return edge_count, first_row, end_row


@njit(cache=True, fastmath=True, inline="always")
def _visible_corners(face: Array, K: Array, points: Array) -> int:
    """Fills `points` with the pixels of a face's corners, once it is cut at `_NEAR_M`, and gives their number."""
    count = 0
    for i in range(len(face)):
        a = face[i]
        b = face[(i + 1) % len(face)]
        if a[2] >= _NEAR_M:
            points[count, 0] = K[0, 0] * a[0] / a[2] + K[0, 2]
            points[count, 1] = K[1, 1] * a[1] / a[2] + K[1, 2]
            count += 1
        if (a[2] >= _NEAR_M) != (b[2] >= _NEAR_M):
            share = (_NEAR_M - a[2]) / (b[2] - a[2])
            x = (a[0] + share * (b[0] - a[0])) / _NEAR_M
            y = (a[1] + share * (b[1] - a[1])) / _NEAR_M
            points[count, 0] = K[0, 0] * x + K[0, 2]
            points[count, 1] = K[1, 1] * y + K[1, 2]
            count += 1
    return count


@njit(cache=True, fastmath=True, inline="always")
def _set_edge(edges: Array, index: int, a: float, b: float, c: float) -> None:
    edges[index, 0] = a
    edges[index, 1] = b
    edges[index, 2] = c


@njit(cache=True, fastmath=True)
def _span(edges: Array, count: int, row: int, inset_px: float, width: int) -> tuple[int, int]:
    """Gives the first and past-the-last column of a row that lie at least `inset_px` inside every edge."""
    first = 0.0
    last = width - 1.0
    for e in range(count):
        needed = inset_px - edges[e, 1] * row - edges[e, 2]
        if edges[e, 0] > 1e-9:
            first = max(first, needed / edges[e, 0])
        elif edges[e, 0] < -1e-9:
            last = min(last, needed / edges[e, 0])
        elif needed > 0:  # the whole row lies outside a level edge
            return 0, 0
    if first <= last:
        return int(np.ceil(first)), int(np.floor(last)) + 1
    return 0, 0


@njit(cache=True, fastmath=True, inline="always")
def _sample_texture(texture: Array, u_m: float, v_m: float, texels_per_pixel: float) -> float:
    """Gives the texture's value at a point, interpolated between four texels and the two levels that suit the pixel."""
    footprint = max(texels_per_pixel, 1.0)
    level = 0
    while footprint >= 2 and level < _DETAIL_LEVELS - 2:
        footprint = footprint / 2
        level += 1

    u = (u_m + _TEXTURE_OFFSET_M) * _TEXELS_PER_M
    v = (v_m + _TEXTURE_OFFSET_M) * _TEXELS_PER_M
    i = int(u) & (_TEXELS - 1)
    j = int(v) & (_TEXELS - 1)
    u_share = u - int(u)
    v_share = v - int(v)
    total = 0.0
    weight = max(2 - footprint, 0.0)
    for k in (level, level + 1):
        near = texture[k, i, j] + v_share * (texture[k, i, j + 1] - texture[k, i, j])
        far = texture[k, i + 1, j] + v_share * (texture[k, i + 1, j + 1] - texture[k, i + 1, j])
        total = total + weight * (near + u_share * (far - near))
        weight = 1 - weight
    return total


@njit(cache=True, fastmath=True, inline="always")
def _lamplight(x: float, y: float, z: float, aside_m: float, spacing_m: float) -> float:
    """Gives the light at a point of the world from the nearest street lamp on each side."""
    total = 0.0
    for lamp_x, first_y in ((aside_m, 14.0), (-aside_m, 2.0)):  # where `Street` puts one lamp of each side
        along = y - first_y - spacing_m * np.floor((y - first_y) / spacing_m + 0.5)
        squared_distance = (x - lamp_x) ** 2 + along**2 + 0.3 * z * z
        total += 0.8 / (1 + squared_distance / 22) ** 2
    return total
