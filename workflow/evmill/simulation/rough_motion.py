"""The shaking of a rig on a rough road."""

from functools import cache

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.geometry.transforms import rigid

_WAVES = 6
_BAND_HZ = 0.5, 6.0
_TURN_DEG, _SHIFT_M = 1.2, 0.02
"""Of a wave of up to 1 Hz. Faster ones are smaller, so that all turn as fast and accelerate as hard."""


def shake(t_us: float, seed: int) -> Array:
    """`smooth_T_shaken`: about a degree and two centimetres on every axis."""
    hz, phases = _waves(seed)
    waves, damping = np.sin(2 * np.pi * hz * t_us / 1e6 + phases), np.maximum(hz, 1)
    turn_rad = np.radians(_TURN_DEG) * (waves / damping)[:3].sum(axis=1)
    return rigid(cv2.Rodrigues(turn_rad)[0], _SHIFT_M * (waves / damping**2)[3:].sum(axis=1))


@cache
def _waves(seed: int) -> tuple[Array, Array]:
    rng = np.random.default_rng([seed, 6])
    low, high = np.log(_BAND_HZ)
    return np.exp(rng.uniform(low, high, (6, _WAVES))), rng.uniform(0, 2 * np.pi, (6, _WAVES))
