"""IMU and GNSS tables, on the event clock like the samples."""

from typing import Any, Self

import numpy as np

from evmill.arrays import Array
from evmill.artifacts.alignment import RigCalibration, Samples
from evmill.artifacts.cuts import Trimmed
from evmill.artifacts.sensors import SensorTables, StoredEvents
from evmill.calibration.pulses import Clock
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


class TablesSettings(StepSettings):
    imu: Located | None = None
    gnss: Located | None = None
    sources: dict[str, TableSource]
    one_file: bool

    @classmethod
    def of(cls, view: View) -> Self | None:
        stated = {"imu": view.manifest.imu, "gnss": view.manifest.gnss}
        sources = {name: source for name, source in stated.items() if source}
        events = view.events_path
        may_hold_some = events is not None and (events.is_dir() or events.suffix.lower() in _CONTAINERS)
        if view.is_right or not (sources or may_hold_some):
            return None
        files: dict[str, Any] = {name: view.recording.stream(source.path) for name, source in sources.items()}
        return cls(**files, sources=sources, one_file=view.in_one_file)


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
    timing, samples_us = samples.info.read(), samples.table.read()["t_us"]
    gnss = Clock(**timing["gnss"]) if timing.get("gnss") else None
    clocks = {"events": Clock(), "frames": Clock(**timing["clock"]), "gnss": gnss or Clock()}
    for name in ("imu", "gnss"):
        path: Located = getattr(settings, name)
        if source := settings.sources.get(name):
            table = _read(path, name, source, task.notes)
            clock = clocks[source.clock]
        elif events and getattr(events, name).exists():
            table, host_offset_us = getattr(events, name).read(), events.info.read()["host_offset_us"]
            clock = clocks["frames"] if host_offset_us and settings.one_file else Clock(host_offset_us)
        else:
            continue
        if table is None:
            continue
        shift_us = _imu_shift_us(rig.calibration.read(), clock is clocks["frames"], task.notes) if name == "imu" else 0
        t_us = clock.to_events(table["t_us"] + shift_us)
        if fault := _misses_samples(t_us, samples_us):
            if source and sniff(path) != "ros":
                raise EvmillError(f"{path}: {fault}. Set its `clock` and `time_unit` under `{name}` in sequence.yaml.")
            task.notes.leave_out(path or "The event recording", f"its {name} stream", fault, len(t_us))
            continue
        table |= {"t_us": t_us} | ({"gnss_t_us": gnss.from_events(t_us)} if gnss else {})
        order = np.argsort(t_us, kind="stable")
        if trim:
            order = order[trim.keeps(t_us[order])]
        if len(order):
            getattr(out, name).write({key: column[order] for key, column in table.items()})


def _read(path: Located, name: str, source: TableSource, notes: Notes) -> Columns | None:
    kind = sniff(path)
    if kind == "ros":
        from evmill.inputs.events.bag_tables import read_table

        return read_table(path, name, source.stream, notes)
    if kind != "text":
        raise EvmillError(f"{path} is no text table and no bag. Save it as CSV, with a header and a column of times.")
    return read_sensor_table(path, name, source.time_unit, notes, source.time_column)


def _imu_shift_us(rig: Calibration, is_on_frame_clock: bool, notes: Notes) -> int:
    """The calibration's offset leads to the event clock. Of that, the frames' clock adds its own part later."""
    if rig.imu_offset_us is None:
        return 0
    notes.remark(f"The IMU's times are shifted by the calibration's offset of {rig.imu_offset_us:+,} µs.")
    return rig.imu_offset_us - (rig.time_offset_us if is_on_frame_clock else 0)


def _misses_samples(t_us: Array, samples_us: Array) -> str | None:
    if t_us.max() >= samples_us[0] - 10**6 and t_us.min() <= samples_us[-1] + 10**6:
        return None
    return (
        f"it runs from {t_us.min() / 1e6:,.3f} to {t_us.max() / 1e6:,.3f} s, but the samples "
        f"from {samples_us[0] / 1e6:,.3f} to {samples_us[-1] / 1e6:,.3f} s"
    )
