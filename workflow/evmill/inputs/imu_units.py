"""Holds an IMU's readings against physics, whether a table or a bag brings them."""

import re

import numpy as np

from evmill.arrays import Array
from evmill.errors import Notes
from evmill.parts import Located

GRAVITY_M_S2 = 9.80665
_FORCE_UNITS = {"m/s²": 1.0, "g": GRAVITY_M_S2, "mg": GRAVITY_M_S2 / 1000}
_FASTEST_TURN_RAD_S = 35.0
"""2,000 degrees a second, the range of the usual gyroscopes."""


def in_si_units(path: Located, readings: Array, turn_name: str, notes: Notes) -> Array | None:
    """Takes rows of three accelerations and three turn rates. It gives None if the first are no gravity in any unit."""
    forces, turns = np.hsplit(readings.astype(float), 2)
    if not (np.isfinite(forces).all(axis=1).any() and np.isfinite(turns).any()):
        return None
    strength = float(np.nanmedian(np.linalg.norm(forces, axis=1)))
    unit = next((unit for unit, scale in _FORCE_UNITS.items() if 0.8 < strength * scale / GRAVITY_M_S2 < 1.5), None)
    if unit is None:
        notes.omitted(f"{path}: its accelerations are about {strength:.3g}, which is not gravity in m/s², g or mg.")
        return None
    if unit != "m/s²":
        notes.remark(f"{path}: its accelerations are about {strength:.3g}, so they are read as {unit}.")
    return np.hstack([forces * _FORCE_UNITS[unit], turns * _radians_per_unit(path, turn_name, turns, notes)])


def _radians_per_unit(path: Located, name: str, turns: Array, notes: Notes) -> float:
    if re.search(r"deg|dps|°", name, re.IGNORECASE):
        return np.pi / 180
    fastest = np.nanquantile(np.abs(turns), 0.999)
    if re.search(r"rad|angular_velocity", name, re.IGNORECASE):
        if fastest <= 2 * _FASTEST_TURN_RAD_S:
            return 1.0
        notes.mended(f"{path}: its turn rates reach {fastest:,.0f}, which no gyroscope does in rad/s; read as deg/s.")
        return np.pi / 180
    is_degrees = fastest > _FASTEST_TURN_RAD_S / 2
    unit = "deg/s" if is_degrees else "rad/s"
    say = notes.holds if is_degrees else notes.unchecked  # in rad/s the numbers stay as they are
    say(f"{path}: `{name}` states no unit; read as {unit}. Head it `gx_rad_s` or `gx_deg_s` to say which.")
    return np.pi / 180 if is_degrees else 1.0
