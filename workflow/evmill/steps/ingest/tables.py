"""Stores a sequence's IMU and GNSS readings, on the event clock like the samples."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from evmill.arrays import Array
from evmill.artifacts.alignment import RigCalibration, Samples
from evmill.artifacts.cuts import Trimmed
from evmill.artifacts.sensors import SensorTables, StoredEvents
from evmill.calibration.clocks.pulses import Clock
from evmill.config.lidar_sources import TableSource
from evmill.engine.settings import StepSettings
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.errors import EvmillError, Notes
from evmill.geometry.rig import Calibration
from evmill.inputs.events.source import Columns
from evmill.inputs.lidar.sensor_tables import read_sensor_table
from evmill.inputs.sniff import sniff
from evmill.parts import Located
from evmill.steps.scopes import View

_CONTAINERS = (".aedat4", ".bag", ".mcap", ".db3", ".h5", ".hdf5", "")
"""The suffixes of the event files that may hold readings too."""
_MOST_APART_US = 1_000_000
"""Readings that all lie further than this before or after the samples are on another clock, or in another unit."""


class TablesSettings(StepSettings):
    """The files of a sequence's IMU and GNSS receiver, and how to read them."""

    imu: Located | None = None
    gnss: Located | None = None
    sources: dict[str, TableSource]
    one_file: bool
    """True if the events and the frames come from the same file."""

    @classmethod
    def of(cls, view: View) -> Self | None:
        """Gives the left view's settings, or None if no readings are stated and its event files can hold none."""
        stated = {"imu": view.manifest.imu, "gnss": view.manifest.gnss}
        sources = {name: source for name, source in stated.items() if source}
        events = view.events_path
        may_hold_some = events is not None and (events.is_dir() or events.suffix.lower() in _CONTAINERS)
        if view.is_right or not (sources or may_hold_some):
            return None
        files: dict[str, Any] = {name: view.recording.stream(source.path) for name, source in sources.items()}
        return cls(**files, sources=sources, one_file=view.in_one_file)


@dataclass(frozen=True)
class _SensorReadings:
    """One sensor's table, with times on its own clock."""

    table: Columns
    clock: Clock
    is_on_frame_clock: bool


@step(View, version=3)
def tables(
    events: StoredEvents | None,
    samples: Samples,
    rig: RigCalibration,
    trim: Trimmed | None,
    settings: TablesSettings,
    out: SensorTables,
    task: Task,
) -> None:
    """Writes each sensor's readings within the trim, from its own file or else from the event files."""
    timing = samples.info.read()
    samples_us = samples.table.read()["t_us"]
    gnss_clock = Clock(**timing["gnss"]) if timing.get("gnss") else None
    clocks = {"events": Clock(), "frames": Clock(**timing["clock"]), "gnss": gnss_clock or Clock()}

    for sensor in ("imu", "gnss"):
        readings = _readings_of(sensor, settings, events, clocks, task.notes)
        if readings is None:
            continue
        shift_us = 0
        if sensor == "imu":
            shift_us = _imu_shift_us(rig.calibration.read(), readings.is_on_frame_clock, task.notes)
        t_us = readings.clock.to_events(readings.table["t_us"] + shift_us)
        if not _meets_samples(t_us, samples_us):
            _refuse_or_leave_out(sensor, settings, t_us, samples_us, task.notes)
            continue

        table = readings.table | {"t_us": t_us}
        if gnss_clock:
            table["gnss_t_us"] = gnss_clock.from_events(t_us)
        rows = np.argsort(t_us, kind="stable")
        if trim:
            rows = rows[trim.keeps(t_us[rows])]
        if len(rows):
            getattr(out, sensor).write({name: column[rows] for name, column in table.items()})


def _readings_of(
    sensor: str, settings: TablesSettings, events: StoredEvents | None, clocks: dict[str, Clock], notes: Notes
) -> _SensorReadings | None:
    """Reads the table of `imu` or `gnss`, or gives None if the sequence has none."""
    source = settings.sources.get(sensor)
    if source:
        table = _read_file(getattr(settings, sensor), sensor, source, notes)
        if table is None:
            return None
        return _SensorReadings(table, clocks[source.clock], is_on_frame_clock=source.clock == "frames")

    if events is None or not getattr(events, sensor).exists():
        return None
    host_offset_us = events.info.read()["host_offset_us"]
    # The readings have the host's times, and so have the frames that were recorded into the same file.
    is_on_frame_clock = bool(host_offset_us) and settings.one_file
    clock = clocks["frames"] if is_on_frame_clock else Clock(host_offset_us)
    return _SensorReadings(getattr(events, sensor).read(), clock, is_on_frame_clock)


def _read_file(path: Located, sensor: str, source: TableSource, notes: Notes) -> Columns | None:
    """Reads a sensor's table from a bag or a text file."""
    kind = sniff(path)
    if kind == "ros":
        from evmill.inputs.events.bag_tables import read_table

        return read_table(path, sensor, source.stream, notes)
    if kind != "text":
        raise EvmillError(f"{path} is no text table and no bag. Save it as CSV, with a header and a column of times.")
    return read_sensor_table(path, sensor, source.time_unit, notes, source.time_column)


def _imu_shift_us(rig: Calibration, is_on_frame_clock: bool, notes: Notes) -> int:
    """Gives the time to add to the IMU's own, by the calibration.

    Its offset leads all the way to the event clock. The frames' clock adds its own part of that later.
    """
    if rig.imu_offset_us is None:
        return 0
    notes.remark(f"The IMU's times are shifted by the calibration's offset of {rig.imu_offset_us:+,} µs.")
    if is_on_frame_clock:
        return rig.imu_offset_us - rig.time_offset_us
    return rig.imu_offset_us


def _meets_samples(t_us: Array, samples_us: Array) -> bool:
    """Tells whether the span of some readings overlaps that of the samples, or nearly does."""
    start_us = samples_us[0] - _MOST_APART_US
    end_us = samples_us[-1] + _MOST_APART_US
    return bool(t_us.max() >= start_us and t_us.min() <= end_us)


def _refuse_or_leave_out(sensor: str, settings: TablesSettings, t_us: Array, samples_us: Array, notes: Notes) -> None:
    """Refuses a text table that misses the samples. A stream within a bag or an event file is only left out."""
    path = getattr(settings, sensor)
    fault = (
        f"it runs from {t_us.min() / 1e6:,.3f} to {t_us.max() / 1e6:,.3f} s, but the samples "
        f"from {samples_us[0] / 1e6:,.3f} to {samples_us[-1] / 1e6:,.3f} s"
    )
    if sensor in settings.sources and sniff(path) != "ros":
        raise EvmillError(f"{path}: {fault}. Set its `clock` and `time_unit` under `{sensor}` in sequence.yaml.")
    notes.leave_out(path or "The event recording", f"its {sensor} stream", fault, len(t_us))
