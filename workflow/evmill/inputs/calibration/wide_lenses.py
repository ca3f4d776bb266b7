"""Kalibr's other camera models, refitted as a pinhole with one of the two lenses that every step knows."""

import numpy as np

from evmill.arrays import Array, Size
from evmill.geometry.camera import Camera

INTRINSICS = {"omni": 5, "ds": 6, "eucm": 6, "fov": 4}
"""How many each model has. The last four are always fu, fv, pu and pv."""
_WIDEST_RAD = np.radians(85)


def project(kind: str, intrinsics: Array, coefficients: Array, rays: Array) -> Array:
    """The pixels of rays (x, y, 1), shape (N, 2)."""
    radius = np.hypot(rays[:, 0], rays[:, 1])
    length = np.hypot(radius, 1)
    match kind:
        case "omni":
            depth = 1 + intrinsics[0] * length
        case "ds":
            xi, alpha = intrinsics[:2]
            depth = alpha * np.hypot(radius, xi * length + 1) + (1 - alpha) * (xi * length + 1)
        case "eucm":
            alpha, beta = intrinsics[:2]
            depth = alpha * np.sqrt(beta * radius**2 + 1) + 1 - alpha
        case _:
            view = max(coefficients[0], 1e-6)
            depth = view * radius / np.arctan(2 * radius * np.tan(view / 2))
    points = rays / depth[:, None]
    if kind == "omni":
        points = Camera((1, 1), np.eye(3), "radtan", tuple(coefficients)).distort(points)
    return points * intrinsics[-4:-2] + intrinsics[-2:]


def as_pinhole(kind: str, size: Size, intrinsics: Array, coefficients: Array) -> tuple[Camera | None, float]:
    """The camera that puts rays nearest to the same pixels, and its greatest error within the image.

    None if the image reaches too far from the axis for a pinhole.
    """
    angles, turns = np.meshgrid(np.linspace(1e-3, _WIDEST_RAD, 400), np.linspace(0, 2 * np.pi, 72, endpoint=False))
    rays = np.tan(angles)[..., None] * np.stack([np.cos(turns), np.sin(turns)], axis=-1)
    pixels = project(kind, intrinsics, coefficients, rays.reshape(-1, 2)).reshape(rays.shape)
    # Past the image's edge a model may fold back into it.
    is_seen = np.logical_and.accumulate(((pixels >= -0.5) & (pixels <= np.array(size) - 0.5)).all(axis=-1), axis=1)
    if is_seen[:, -1].any() or is_seen.sum() < 100:
        return None, np.inf
    is_edge = is_seen & ~np.roll(is_seen, -1, axis=1)
    is_used = is_edge | (is_seen & (np.arange(400) % max(is_seen.sum(axis=1).max() // 20, 1) == 0))
    starts = (("radtan", 5), ("equidistant", 4), ("radtan", 8))
    fits = [_fit(size, model, count, rays[is_used], pixels[is_used]) for model, count in starts]
    return min(fits, key=lambda fit: max(fit[1], 0.01))


def _fit(size: Size, model: str, count: int, rays: Array, pixels: Array) -> tuple[Camera, float]:
    from scipy.optimize import least_squares

    def camera(values: Array) -> Camera:
        fx, fy, cx, cy = values[:4]
        return Camera(size, np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]]), model, tuple(values[4:].tolist()))

    def misses(values: Array) -> Array:
        fitted = camera(values).distort(rays * values[:2] + values[2:4])
        return np.nan_to_num(fitted - pixels, nan=1e3)

    near = np.argsort(np.hypot(rays[:, 0], rays[:, 1]))[: len(rays) // 8]
    (fx, cx), (fy, cy) = (np.polyfit(rays[near, axis], pixels[near, axis], 1) for axis in (0, 1))
    start = np.array([fx, fy, cx, cy, *np.zeros(count)])
    values = least_squares(lambda values: misses(values).ravel(), start, x_scale="jac", max_nfev=60).x
    return camera(values), float(np.linalg.norm(misses(values), axis=1).max())
