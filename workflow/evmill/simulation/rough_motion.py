"""Simulates the shaking of a rig on a rough road, as a sum of sine waves on each of its six axes."""

from functools import cache

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.geometry.transforms import rigid

_WAVES_PER_AXIS = 6
"""The number of waves that add up on each of the three turns and three shifts."""
_BAND_HZ = 0.5, 6.0
"""The lowest and highest frequency of a wave."""
_TURN_DEG = 1.2
"""The amplitude of a turning wave of up to 1 Hz. Faster ones are smaller, so that all turn equally fast."""
_SHIFT_M = 0.02
"""The amplitude of a shifting wave of up to 1 Hz. Faster ones are smaller, so that all accelerate equally hard."""


def shake(t_us: float, seed: int) -> Array:
    """Gives `smooth_T_shaken` at a time: about a degree and two centimetres on every axis."""
    hz, phases = _draw_waves(seed)
    waves = np.sin(2 * np.pi * hz * t_us / 1e6 + phases)
    damping = np.maximum(hz, 1)
    turn_rad = np.radians(_TURN_DEG) * (waves / damping)[:3].sum(axis=1)
    shift_m = _SHIFT_M * (waves / damping**2)[3:].sum(axis=1)
    rotation, _ = cv2.Rodrigues(turn_rad)
    return rigid(rotation, shift_m)


@cache
def _draw_waves(seed: int) -> tuple[Array, Array]:
    """Gives each wave's frequency in Hz and its phase, with a row for each axis: three turns, then three shifts."""
    rng = np.random.default_rng([seed, 6])
    shape = 6, _WAVES_PER_AXIS
    low, high = np.log(_BAND_HZ)
    hz = np.exp(rng.uniform(low, high, shape))
    phases = rng.uniform(0, 2 * np.pi, shape)
    return hz, phases
