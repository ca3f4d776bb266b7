"""Stores a recording's events, unfiltered and in order, with its triggers and other sensors' samples."""

from collections.abc import Iterator

import numpy as np

from evmill.arrays import TRIGGER_DTYPE, Array, Events, Size
from evmill.errors import EvmillError
from evmill.events.fingerprints import Fingerprinter
from evmill.events.order import Repairs, in_order
from evmill.events.representations import add_totals
from evmill.formats.events.event_files import EventFile
from evmill.formats.events.source import EventOptions, Found, join_columns
from evmill.steps.job import Job
from evmill.storage.event_store import EventWriter, new_file
from evmill.storage.json_files import read_json, write_json
from evmill.threads import read_ahead


def run(job: Job) -> None:
    path, params = job.files["events"], dict(job.params)
    max_gap_us, size = round(params.pop("max_gap_s") * 1e6), _size_stated_elsewhere(job)
    params.pop("camera", None)
    params |= {"size": size, "columns": params["columns"] and tuple(params["columns"])}
    options = EventOptions(**params)
    source, repairs = EventFile(path, options, Found(notes=job.notes)), Repairs()
    totals: Array | None = None
    fingerprinter = Fingerprinter()

    def counted() -> Iterator[Events]:
        nonlocal totals
        for events in _ordered(job, source, max_gap_us, repairs):
            if source.size is None:
                raise EvmillError(
                    f"{path}: the file gives no sensor size, and events reach x={source.extent[0] - 1}, "
                    f"y={source.extent[1] - 1}.\nAdd `events: {{size: [width, height]}}` to {_manifest(job)}."
                )
            totals = np.zeros(source.size[::-1], np.int64) if totals is None else totals
            add_totals(events, totals)
            fingerprinter.add(events)
            yield events

    with new_file(job.out / "events.h5") as file:
        writer = EventWriter(file)
        for events in read_ahead(counted(), job.threads):
            writer.append(events)
            last_us = int(events.t[-1])
            job.progress(source.share_read)
        if totals is None or source.size is None:
            raise EvmillError(f"{path} holds no events. Check the recording, or set `events: none` in sequence.yaml.")
        writer.finish(source.size)
        file.create_dataset("events_per_pixel", data=totals, compression="gzip", track_times=False)
    if repairs.reversed:
        job.notes.warn(f"{path}: {repairs.reversed:,} events were slightly out of order, and got the time before them.")
    if repairs.stale:
        job.notes.warn(f"{path}: dropped the first {repairs.stale:,} events, whose times lie far from the rest.")
    if (np.array(source.extent) < 0.6 * np.array(source.size)).all() and writer.count > 10 * totals.size:
        job.notes.warn(f"{path}: events fill only {source.extent[0]}x{source.extent[1]} pixels. Is the size right?")
    np.save(job.out / "fingerprints.npy", fingerprinter.marks())
    _write_side_streams(job, source.found)
    info = {"format": source.found.format, "size": source.size, "count": writer.count, "start_us": writer.offset_us}
    info |= {"end_us": last_us + 1, "host_offset_us": source.found.host_offset_us, "repairs": vars(repairs)}
    write_json(job.out / "info.json", info)


def _manifest(job: Job) -> str:
    return f"data/raw/{job.name.partition('@')[0]}/sequence.yaml"


def _ordered(job: Job, source: EventFile, max_gap_us: int, repairs: Repairs) -> Iterator[Events]:
    try:
        yield from in_order(source, max_gap_us, repairs)
    except EvmillError as error:
        path = str(job.files["events"])
        raise EvmillError(str(error) if path in str(error) else f"{path}: {error}") from None


def _size_stated_elsewhere(job: Job) -> Size | None:
    size = job.params["size"]
    if "frames" in job.inputs:
        size = read_json(job.inputs["frames"] / "info.json")["size"]
        job.notes.remark(f"The event sensor is taken to be {size[0]}x{size[1]}, like the frames that share its pixels.")
    elif "calibration" in job.files:
        from evmill.formats.calibration.rig_files import stated_event_size

        role, name = job.params["camera"]
        size = stated_event_size(job.files["calibration"], name, role)
    return size and (size[0], size[1])


def _write_side_streams(job: Job, found: Found) -> None:
    triggers = np.concatenate([np.empty(0, TRIGGER_DTYPE), *found.triggers])
    tables = {name: join_columns(parts) for name in ("imu", "gnss") if (parts := getattr(found, name))}
    if len(triggers):
        triggers = triggers[np.argsort(triggers["t_us"], kind="stable")]
        tables["triggers"] = {name: triggers[name] for name in ("t_us", "channel", "rising")}
    for name, columns in tables.items():
        from evmill.storage.tables import write_table

        write_table(job.out / f"{name}.parquet", columns)
