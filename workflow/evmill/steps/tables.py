"""IMU and GNSS tables, on the event clock like the samples."""

import numpy as np

from evmill.calibration.pulses import Clock
from evmill.errors import EvmillError
from evmill.formats.lidar.sensor_tables import read_sensor_table
from evmill.steps.job import Job
from evmill.storage.json_files import read_json
from evmill.storage.tables import read_table, write_table


def run(job: Job) -> None:
    timing = read_json(job.inputs["samples"] / "info.json")
    samples_us = read_table(job.inputs["samples"] / "samples.parquet")["t_us"]
    gnss = Clock(**timing["gnss"]) if timing.get("gnss") else None
    clocks = {"events": Clock(), "frames": Clock(**timing["clock"]), "gnss": gnss or Clock()}
    for name in ("imu", "gnss"):
        if name in job.files:
            table = read_sensor_table(job.files[name], name, job.params[name]["time_unit"], job.notes)
            clock = clocks[job.params[name]["clock"]]
        elif "events" in job.inputs and (path := job.inputs["events"] / f"{name}.parquet").exists():
            table, host_offset_us = read_table(path), read_json(job.inputs["events"] / "info.json")["host_offset_us"]
            shares_frame_clock = host_offset_us and job.params["one_file"]
            clock = clocks["frames"] if shares_frame_clock else Clock(host_offset_us)
        else:
            continue
        t_us = clock.to_events(table["t_us"])
        if t_us.max() < samples_us[0] - 10**6 or t_us.min() > samples_us[-1] + 10**6:
            fault = (
                f"{job.files.get(name, f'The {name} stream')} runs from {t_us.min() / 1e6:,.3f} to "
                f"{t_us.max() / 1e6:,.3f} s, but the samples "
                f"from {samples_us[0] / 1e6:,.3f} to {samples_us[-1] / 1e6:,.3f} s."
            )
            if name in job.files:
                raise EvmillError(f"{fault} Set its `clock` and `time_unit` under `{name}` in sequence.yaml.")
            job.notes.warn(f"{fault} It is left out.")
            continue
        table |= {"t_us": t_us} | ({"gnss_t_us": gnss.from_events(t_us)} if gnss else {})
        order = np.argsort(t_us, kind="stable")
        write_table(job.out / f"{name}.parquet", {key: column[order] for key, column in table.items()})
