"""Opens a sequence's IMU."""

import numpy as np

from evmill.artifacts.sensors import SensorTables
from evmill.calibration.clocks.pulses import Clock
from evmill.inputs.events.source import IMU_COLUMNS
from evmill.lidar.imu.alignment import UnobservableError
from evmill.lidar.imu.readings import Imu, unit_fault

_LEAST_READINGS = 10
"""An IMU with fewer readings shows no motion, and is refused."""


def read_imu(tables: SensorTables, clock: Clock) -> Imu | None:
    """Reads the IMU with its times on `clock`, if there is one. Raises `UnobservableError` if it cannot be used."""
    if not tables.imu.exists():
        return None
    table = tables.imu.read()
    if lacking := [name for name in IMU_COLUMNS if name not in table]:
        raise UnobservableError(f"its table has no column {', '.join(lacking)}")

    values = np.column_stack([table[name] for name in IMU_COLUMNS]).astype(np.float64)
    imu = Imu(clock.from_events(table["t_us"]), force_m_s2=values[:, :3], rate_rad_s=values[:, 3:])
    if len(imu.t_us) < _LEAST_READINGS:
        raise UnobservableError(f"it has only {len(imu.t_us)} whole readings")
    if fault := unit_fault(imu):
        raise UnobservableError(fault)
    return imu
