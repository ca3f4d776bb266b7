"""Opens a sequence's IMU."""

import numpy as np

from evmill.artifacts.sensors import SensorTables
from evmill.calibration.pulses import Clock
from evmill.inputs.events.source import IMU_COLUMNS
from evmill.lidar.imu.alignment import UnobservableError
from evmill.lidar.imu.readings import Imu, unit_fault


def read_imu(tables: SensorTables, clock: Clock) -> Imu | None:
    """With its times on `clock`. Raises `UnobservableError` for one that cannot be used."""
    if not tables.imu.exists():
        return None
    table = tables.imu.read()
    if lacking := [name for name in IMU_COLUMNS if name not in table]:
        raise UnobservableError(f"its table has no column {', '.join(lacking)}")
    values = np.column_stack([table[name] for name in IMU_COLUMNS]).astype(np.float64)
    imu = Imu(clock.from_events(table["t_us"]), values[:, :3], values[:, 3:])
    if len(imu.t_us) < 10:
        raise UnobservableError(f"it has only {len(imu.t_us)} whole readings")
    if fault := unit_fault(imu):
        raise UnobservableError(fault)
    return imu
