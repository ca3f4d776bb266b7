"""The lens models. Each bends a flattened ray to its place on the sensor, in focal lengths from the axis.

A ray is flattened to two numbers. For `radtan` they are x/z and y/z. The other lenses may see behind themselves, so
there the two numbers point the ray's way, and their length is its angle from the axis in radians.

Near the axis no model magnifies, so a camera's K is always that of the pinhole which it resembles there.
"""

from collections.abc import Sequence

import numpy as np

from evmill.arrays import Array

COEFFICIENT_COUNTS = {"radtan": (4, 5, 8), "equidistant": (4,), "omni": (5,), "ds": (2,), "eucm": (2,), "fov": (1,)}
"""`radtan` has OpenCV's k1, k2, p1, p2, k3 and on, and `equidistant` its k1 to k4. The others are Kalibr's: `omni` has
xi, k1, k2, p1 and p2; `ds` (double sphere) xi and alpha; `eucm` alpha and beta; and `fov` w."""


def flatten(model: str, rays: Array) -> Array:
    """Flattens rays of shape (..., 3). One that the model cannot hold gives NaN."""
    sideways, ahead = rays[..., :2], rays[..., 2:]
    if model == "radtan":
        return sideways / np.where(ahead > 1e-12, ahead, np.nan)
    radius = _length(sideways)
    return sideways * (np.arctan2(radius, ahead) / radius)


def unflatten(model: str, flat: Array) -> Array:
    """Gives rays of shape (..., 3), of any length, for flattened ones."""
    if model == "radtan":
        return np.concatenate([flat, np.ones_like(flat[..., :1])], axis=-1)
    angle = _length(flat)
    return np.concatenate([flat * (np.sin(angle) / angle), np.cos(angle)], axis=-1)


def bend(model: str, coefficients: Sequence[float], flat: Array) -> Array:
    """Gives the places on the sensor of flattened rays of shape (..., 2)."""
    if model == "radtan":
        return _radtan(coefficients, flat)
    angle = _length(flat)
    places = flat * (_radius(model, coefficients, angle) / angle)
    if model == "omni":
        places = _radtan(coefficients[1:], places)
    return places / magnification(model, coefficients)


def magnification(model: str, coefficients: Sequence[float]) -> float:
    """Gives the factor from the focal length in Kalibr's files to that of the pinhole which the lens resembles."""
    if model in ("omni", "ds"):
        return 1 / (1 + coefficients[0])
    if model == "fov":
        return float(2 * np.tan(coefficients[0] / 2) / coefficients[0])
    return 1.0


def widest(model: str, coefficients: Sequence[float]) -> float:
    """Gives the length of the flattened ray past which rays further out land further in."""
    angles = np.radians(np.linspace(0, 89 if model == "radtan" else 175, 2000))
    lengths = np.tan(angles) if model == "radtan" else angles
    with np.errstate(all="ignore"):
        radii = bend(model, coefficients, np.column_stack([lengths, 0 * lengths]))[:, 0]
    folds = np.flatnonzero(~(np.diff(radii) > 0))
    return float(lengths[folds[0]] if len(folds) else lengths[-1])


def turned(model: str, coefficients: Sequence[float], axes: Array) -> tuple[float, ...]:
    """Gives the coefficients of the same lens in camera axes that a 2x2 rotation has turned."""
    result = list(coefficients)
    if model in ("radtan", "omni"):
        p1 = 2 if model == "radtan" else 3
        result[p1 + 1], result[p1] = (axes @ [result[p1 + 1], result[p1]]).tolist()
    return tuple(result)


def _radius(model: str, coefficients: Sequence[float], angle: Array) -> Array:
    sine = np.sin(angle)
    cosine = np.cos(angle)
    match model:
        case "equidistant":
            return angle * np.polyval([*coefficients[::-1], 1], angle**2)
        case "omni":
            return sine / (cosine + coefficients[0])
        case "ds":
            xi, alpha = coefficients
            return sine / (alpha * np.hypot(sine, cosine + xi) + (1 - alpha) * (cosine + xi))
        case "eucm":
            alpha, beta = coefficients
            return sine / (alpha * np.sqrt(beta * sine**2 + cosine**2) + (1 - alpha) * cosine)
        case _:
            (view,) = coefficients
            return np.arctan2(2 * np.tan(view / 2) * sine, cosine) / view


def _radtan(coefficients: Sequence[float], flat: Array) -> Array:
    k1, k2, p1, p2, k3, k4, k5, k6 = (*coefficients, 0, 0, 0, 0)[:8]
    x, y = flat[..., 0], flat[..., 1]
    r2 = x * x + y * y
    gain = (1 + r2 * (k1 + r2 * (k2 + r2 * k3))) / (1 + r2 * (k4 + r2 * (k5 + r2 * k6)))
    bent_x = x * gain + 2 * p1 * x * y + p2 * (r2 + 2 * x * x)
    bent_y = y * gain + p1 * (r2 + 2 * y * y) + 2 * p2 * x * y
    return np.stack([bent_x, bent_y], axis=-1)


def _length(vectors: Array) -> Array:
    return np.maximum(np.hypot(vectors[..., :1], vectors[..., 1:]), 1e-12)
