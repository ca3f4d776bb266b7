"""The lens models. Each bends a flattened ray to its place on the sensor, in focal lengths from the axis.

A ray is flattened to two numbers. For `radtan` they are x/z and y/z. The other lenses may see behind themselves, so
there the two numbers point the ray's way, and their length is its angle from the axis in radians.

Near the axis no model magnifies, so a camera's K is always that of the pinhole which it resembles there.
"""

from collections.abc import Sequence

import numpy as np

from evmill.arrays import Array
from evmill.geometry.transforms import homogeneous

COEFFICIENT_COUNTS = {"radtan": (4, 5, 8), "equidistant": (4,), "omni": (5,), "ds": (2,), "eucm": (2,), "fov": (1,)}
"""`radtan` has OpenCV's k1, k2, p1, p2, k3 and on, and `equidistant` its k1 to k4. The others are Kalibr's: `omni` has
xi, k1, k2, p1 and p2; `ds` (double sphere) xi and alpha; `eucm` alpha and beta; and `fov` w."""

_MOST_PINHOLE_DEG = 89
"""The largest angle from the axis that `radtan` is followed to. At 90 degrees x/z is infinite."""
_MOST_WIDE_DEG = 175
"""The same for the other models. At 180 degrees a ray has no sideways direction."""


def flatten(model: str, rays: Array) -> Array:
    """Flattens rays of shape (..., 3). One that the model cannot hold gives NaN."""
    sideways = rays[..., :2]
    ahead = rays[..., 2:]
    if model == "radtan":
        return sideways / np.where(ahead > 1e-12, ahead, np.nan)
    radius = _length(sideways)
    return sideways * (np.arctan2(radius, ahead) / radius)


def unflatten(model: str, flat: Array) -> Array:
    """Gives rays of shape (..., 3), of any length, for flattened ones."""
    if model == "radtan":
        return homogeneous(flat)
    angle = _length(flat)
    sideways = flat * (np.sin(angle) / angle)
    return np.concatenate([sideways, np.cos(angle)], axis=-1)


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
    most_deg = _MOST_PINHOLE_DEG if model == "radtan" else _MOST_WIDE_DEG
    angles = np.radians(np.linspace(0, most_deg, 2000))
    lengths = np.tan(angles) if model == "radtan" else angles
    with np.errstate(all="ignore"):
        radii = bend(model, coefficients, np.column_stack([lengths, 0 * lengths]))[:, 0]

    folds = np.flatnonzero(~(np.diff(radii) > 0))  # NaN counts as a fold
    return float(lengths[folds[0]] if len(folds) else lengths[-1])


def turned(model: str, coefficients: Sequence[float], axes: Array) -> tuple[float, ...]:
    """Gives the coefficients of the same lens in camera axes that a 2x2 rotation has turned."""
    result = list(coefficients)
    if model in ("radtan", "omni"):
        # Only the tangential terms have a direction: (p2, p1) turns like a vector.
        p1 = 2 if model == "radtan" else 3
        p2 = p1 + 1
        result[p2], result[p1] = (axes @ [result[p2], result[p1]]).tolist()
    return tuple(result)


def _radius(model: str, coefficients: Sequence[float], angle: Array) -> Array:
    """Gives how far from the axis a ray at `angle` radians lands, in the focal lengths of Kalibr's files."""
    sine = np.sin(angle)
    cosine = np.cos(angle)
    match model:
        case "equidistant":
            return angle * np.polyval([*coefficients[::-1], 1], angle**2)
        case "omni":
            return sine / (cosine + coefficients[0])
        case "ds":
            xi, alpha = coefficients
            ahead = cosine + xi
            return sine / (alpha * np.hypot(sine, ahead) + (1 - alpha) * ahead)
        case "eucm":
            alpha, beta = coefficients
            distance = np.sqrt(beta * sine**2 + cosine**2)
            return sine / (alpha * distance + (1 - alpha) * cosine)
        case _:
            (view,) = coefficients
            return np.arctan2(2 * np.tan(view / 2) * sine, cosine) / view


def _radtan(coefficients: Sequence[float], flat: Array) -> Array:
    """Applies OpenCV's radial and tangential distortion. Coefficients that are not given are 0."""
    k1, k2, p1, p2, k3, k4, k5, k6 = (*coefficients, 0, 0, 0, 0)[:8]
    x = flat[..., 0]
    y = flat[..., 1]
    r2 = x * x + y * y

    gain = 1 + r2 * (k1 + r2 * (k2 + r2 * k3))
    gain = gain / (1 + r2 * (k4 + r2 * (k5 + r2 * k6)))
    bent_x = x * gain + 2 * p1 * x * y + p2 * (r2 + 2 * x * x)
    bent_y = y * gain + p1 * (r2 + 2 * y * y) + 2 * p2 * x * y
    return np.stack([bent_x, bent_y], axis=-1)


def _length(vectors: Array) -> Array:
    """Gives the lengths of vectors of shape (..., 2), as (..., 1). They stay above 0, so they can be divided by."""
    return np.maximum(np.hypot(vectors[..., :1], vectors[..., 1:]), 1e-12)
