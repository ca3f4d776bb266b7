"""Converts an IMU's readings to SI units. The units are told from what is physically possible."""

import re

import numpy as np

from evmill.arrays import Array
from evmill.errors import Notes
from evmill.parts import Located

GRAVITY_M_S2 = 9.80665
"""Standard gravity, the size of 1 g."""

_M_S2_PER_UNIT = {"m/s²": 1.0, "g": GRAVITY_M_S2, "mg": GRAVITY_M_S2 / 1000}
_RADIANS_PER_DEGREE = np.pi / 180
_LEAST_MEDIAN_G = 0.8
"""An IMU feels gravity all the time, so a unit in which the median acceleration is weaker than this is wrong."""
_MOST_MEDIAN_G = 1.5
"""A unit in which the median acceleration is stronger than this is wrong. Shaking adds some to gravity."""
_FASTEST_TURN_RAD_S = 35.0
"""This is 2,000 degrees a second, the range of the usual gyroscopes."""
_PEAK_QUANTILE = 0.999
"""The fastest turn is taken at this quantile, so that a few spoilt samples do not decide the unit."""


def in_si_units(path: Located, readings: Array, turn_name: str, notes: Notes) -> Array | None:
    """Converts rows of three accelerations and three turn rates to m/s² and rad/s.

    `turn_name` is the heading of a turn rate, which may state its unit. The result is None if the accelerations are
    not gravity in any unit.
    """
    accelerations, turns = np.hsplit(readings.astype(float), 2)
    has_accelerations = np.isfinite(accelerations).all(axis=1).any()
    has_turns = np.isfinite(turns).any()
    if not (has_accelerations and has_turns):
        return None

    strength = float(np.nanmedian(np.linalg.norm(accelerations, axis=1)))
    unit = _unit_of_gravity(strength)
    if unit is None:
        notes.omitted(f"{path}: its accelerations are about {strength:.3g}, which is not gravity in m/s², g or mg.")
        return None
    if unit != "m/s²":
        notes.remark(f"{path}: its accelerations are about {strength:.3g}, so they are read as {unit}.")

    accelerations_m_s2 = accelerations * _M_S2_PER_UNIT[unit]
    turns_rad_s = turns * _radians_per_unit(path, turn_name, turns, notes)
    return np.hstack([accelerations_m_s2, turns_rad_s])


def _unit_of_gravity(strength: float) -> str | None:
    """Gives the unit in which an acceleration of this size is about 1 g, if there is one."""
    for unit, m_s2_per_unit in _M_S2_PER_UNIT.items():
        strength_g = strength * m_s2_per_unit / GRAVITY_M_S2
        if _LEAST_MEDIAN_G < strength_g < _MOST_MEDIAN_G:
            return unit
    return None


def _radians_per_unit(path: Located, name: str, turns: Array, notes: Notes) -> float:
    """Gives the factor that brings turn rates to rad/s, by their heading and by how large they get."""
    if re.search(r"deg|dps|°", name, re.IGNORECASE):
        return _RADIANS_PER_DEGREE

    fastest = np.nanquantile(np.abs(turns), _PEAK_QUANTILE)
    if re.search(r"rad|angular_velocity", name, re.IGNORECASE):
        if fastest <= 2 * _FASTEST_TURN_RAD_S:
            return 1.0
        notes.mended(f"{path}: its turn rates reach {fastest:,.0f}, which no gyroscope does in rad/s; read as deg/s.")
        return _RADIANS_PER_DEGREE

    advice = "Head it `gx_rad_s` or `gx_deg_s` to say which."
    if fastest > _FASTEST_TURN_RAD_S / 2:
        notes.holds(f"{path}: `{name}` states no unit; read as deg/s. {advice}")
        return _RADIANS_PER_DEGREE
    # Small numbers fit either unit. Read as rad/s, they stay as they are.
    notes.unchecked(f"{path}: `{name}` states no unit; read as rad/s. {advice}")
    return 1.0
