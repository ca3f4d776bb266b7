"""A bag's IMU and GNSS messages as tables."""

import numpy as np

from evmill.errors import Notes
from evmill.inputs.bags.ros_bag import Bag
from evmill.inputs.bags.stamps import usable_times
from evmill.inputs.containers.streams import CutFileError, choose
from evmill.inputs.events.source import GNSS_COLUMNS, IMU_COLUMNS, Columns, timed_columns
from evmill.inputs.imu_units import in_si_units
from evmill.parts import Located


class TableRows:
    """Gathers the messages of one IMU or GNSS topic."""

    def __init__(self, bag: Bag, role: str) -> None:
        self._bag, self._role = bag, role
        self._times_ns: list[tuple[int, int]] = []
        self._values: list[tuple[float, ...]] = []
        self._damaged = self._without_fix = 0

    def add(self, kind: str, recorded_ns: int, raw: bytes) -> None:
        try:
            message = self._bag.parse(raw, kind)
        except CutFileError:
            self._damaged += 1
            return
        if self._role == "imu":
            force, turn = message.linear_acceleration, message.angular_velocity
            self._values.append((force.x, force.y, force.z, turn.x, turn.y, turn.z))
        elif message.status.status < 0:
            self._without_fix += 1
            return
        else:
            self._values.append((message.latitude, message.longitude, message.altitude))
        self._times_ns.append((message.header.stamp.sec * 10**9 + message.header.stamp.nanosec, recorded_ns))

    def columns(self, notes: Notes) -> Columns | None:
        path, what = self._bag.path, f"{self._role.upper()} samples"
        notes.drop(path, self._damaged, what, "the message is damaged")
        notes.drop(path, self._without_fix, what, "the receiver had no fix")
        if not self._values:
            return None
        stamps_us, recorded_us = (np.array(self._times_ns, np.int64).T + 500) // 1000
        rows, t_us = usable_times(path, stamps_us, recorded_us, what, notes)
        values = np.array(self._values)[rows]
        if self._role == "gnss":
            return timed_columns(t_us, GNSS_COLUMNS, values)
        readings = in_si_units(path, values, "angular_velocity", notes)
        return None if readings is None else timed_columns(t_us, IMU_COLUMNS, readings)


def read_table(path: Located, role: str, stream: str | None, notes: Notes) -> Columns | None:
    """`role` is imu or gnss. None if no sample is usable."""
    bag = Bag(path)
    topic, rows = choose(path, bag.streams, role, stream).name, TableRows(bag, role)
    try:
        for _, kind, recorded_ns, raw in bag.timed_messages({topic}):
            rows.add(kind, recorded_ns, raw)
    except CutFileError as error:
        notes.omitted(f"{path} is cut or damaged: {error}. The samples of {topic} before that are kept.")
    return rows.columns(notes)
