"""A bag's IMU and GNSS messages as tables."""

import numpy as np

from evmill.errors import Notes
from evmill.inputs.bags.ros_bag import Bag
from evmill.inputs.bags.stamps import usable_times
from evmill.inputs.containers.streams import CutFileError, choose
from evmill.inputs.events.source import GNSS_COLUMNS, IMU_COLUMNS, Columns, timed_columns
from evmill.inputs.imu_units import in_si_units
from evmill.inputs.text.units import ns_to_us
from evmill.parts import Located


class BagTableRows:
    """Gathers the messages of one topic, whose role is `imu` or `gnss`."""

    def __init__(self, bag: Bag, role: str) -> None:
        self._bag = bag
        self._role = role
        self._stamps_ns: list[int] = []
        self._recorded_ns: list[int] = []
        self._readings: list[tuple[float, ...]] = []
        self._damaged_count = 0
        self._without_fix_count = 0

    def add(self, kind: str, recorded_ns: int, raw: bytes) -> None:
        """Takes one message. One that is damaged, or that comes from a receiver without a fix, is only counted."""
        try:
            message = self._bag.parse(raw, kind)
        except CutFileError:
            self._damaged_count += 1
            return

        if self._role == "imu":
            acceleration = message.linear_acceleration
            turn = message.angular_velocity
            self._readings.append((acceleration.x, acceleration.y, acceleration.z, turn.x, turn.y, turn.z))
        elif message.status.status < 0:
            self._without_fix_count += 1
            return
        else:
            self._readings.append((message.latitude, message.longitude, message.altitude))

        stamp = message.header.stamp
        self._stamps_ns.append(stamp.sec * 10**9 + stamp.nanosec)
        self._recorded_ns.append(recorded_ns)

    def columns(self, notes: Notes) -> Columns | None:
        """Gives the usable samples, with rising times and an IMU's readings in SI units, or None if there are none."""
        path = self._bag.path
        what = f"{self._role.upper()} samples"
        notes.drop(path, self._damaged_count, what, "the message is damaged")
        notes.drop(path, self._without_fix_count, what, "the receiver had no fix")
        if not self._readings:
            return None

        stamps_us = ns_to_us(np.array(self._stamps_ns, np.int64))
        recorded_us = ns_to_us(np.array(self._recorded_ns, np.int64))
        rows, t_us = usable_times(path, stamps_us, recorded_us, what, notes)
        readings = np.array(self._readings)[rows]
        if self._role == "gnss":
            return timed_columns(t_us, GNSS_COLUMNS, readings)

        si_readings = in_si_units(path, readings, "angular_velocity", notes)
        if si_readings is None:
            return None
        return timed_columns(t_us, IMU_COLUMNS, si_readings)


def read_table(path: Located, role: str, stream: str | None, notes: Notes) -> Columns | None:
    """Reads a bag's `imu` or `gnss` samples, or gives None if none is usable. A cut bag gives those before the cut."""
    bag = Bag(path)
    topic = choose(path, bag.streams, role, stream).name
    rows = BagTableRows(bag, role)
    try:
        for _, kind, recorded_ns, raw in bag.timed_messages({topic}):
            rows.add(kind, recorded_ns, raw)
    except CutFileError as error:
        notes.omitted(f"{path} is cut or damaged: {error}. The samples of {topic} before that are kept.")
    return rows.columns(notes)
