"""Writes the layout of Prophesee's detection datasets: a _td.dat of events beside a _bbox.npy of boxes.

Both are timed from 0. RVT reads the events from an HDF5 file of the same name.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from evmill.arrays import Array, Events, Size
from evmill.artifacts.storage.columns import new_file
from evmill.artifacts.storage.event_store import EventWriter
from evmill.dataset.splits import SPLITS
from evmill.geometry.rig import Calibration
from evmill.outputs.exports.blanking import mask_png
from evmill.outputs.exports.box_records import class_numbers, write_box_records
from evmill.outputs.exports.index import ExportSummary, Index
from evmill.outputs.exports.raw_events import RegionEraser, labelled_sensor_area, run_events, span_us
from evmill.outputs.exports.view import ExportView, Run, run_name, write
from evmill.outputs.plain_text import as_lines
from evmill.outputs.view_names import sequence_of

_GEN1_ROWS = 240
"""Prophesee's tools tell a Gen1 sensor by this height in pixels."""
_LONGEST_GAP_US = 1_100_000
"""A run goes on over unlabelled frames for this long, since Gen1 itself has boxes at only 1 to 4 Hz."""
_RVT_START_US = 100_000
"""RVT takes no box before this time in a file."""
_LONGEST_RUN_US = 3_600_000_000
"""A longer run is cut, since a DAT file's 32-bit clock ends after 71 minutes."""


def write_sequence(view: ExportView, out: Path) -> ExportSummary:
    """Writes the boxes and the events of each run into its split's folder."""
    table = class_table_of(view.sequence.calibration)
    labelled_area = labelled_sensor_area(view)
    hdf5_ending = "_td.dat.h5" if table == "gen1" else "_td.h5"

    for run in exported_runs(view):
        if not _suits_rvt(view, run, labelled_area):
            why = "their run has no events, or boxes at under two instants from 0.1 s on, and RVT stops at such a file"
            view.notes.drop(view.sequence.name, len(run.frames), "samples", why)
            continue
        folder = out / run.split
        start_us, _ = span_us(run)
        write_box_records(view, run, table, folder / f"{run.name}_bbox.npy", start_us)
        _write_events(view, run, labelled_area, folder, hdf5_ending)
        if labelled_area is not None:
            write(folder / f"{run.name}_mask.png", mask_png(labelled_area))
            view.notes.omitted(
                f"{1 - labelled_area.mean():.0%} of the event sensor has no labels. The HDF5 files leave its events "
                "out; to train on the DAT files, apply the mask beside them."
            )
    return {"table": table}


def write_index(index: Index, out: Path) -> None:
    """Lists the classes at the root and in each split's folder. RVT wants all three, and DVC keeps no empty one."""
    tables = sorted({summary["table"] for summary in index.summaries.values()}) or ["1mpx"]
    folders = [out, *(out / split for split in SPLITS)]
    for table in tables:
        name = "classes.txt" if len(tables) == 1 else f"classes_{table}.txt"
        text = as_lines(class_numbers(index.classes, table).names)
        for folder in folders:
            write(folder / name, text)


def class_table_of(calibration: Calibration) -> str:
    """Names the table of classes that Prophesee's tools use for this event sensor."""
    _, height = calibration.base_camera.size
    return "gen1" if height == _GEN1_ROWS else "1mpx"


def exported_runs(view: ExportView) -> list[Run]:
    """Gives the runs that get files of their own in this layout."""
    runs: list[Run] = []
    for whole in view.runs(_LONGEST_GAP_US):
        runs += _cut_into_hours(whole)
    return runs


def _cut_into_hours(run: Run) -> Iterator[Run]:
    """Cuts a run into pieces that a DAT file can time. The first keeps the run's name."""
    hours = (run.frames["t_us"] - run.first_us) // _LONGEST_RUN_US
    for hour, frames in run.frames.groupby(hours):
        name = run_name(sequence_of(run.name), frames) if hour else run.name
        t_us = frames["t_us"]
        yield Run(name, run.split, frames, int(t_us.iloc[0]), int(t_us.iloc[-1]))


def _suits_rvt(view: ExportView, run: Run, labelled_area: Array | None) -> bool:
    """Tells whether a run has events, and boxes at two instants, of which one is late enough for RVT."""
    start_us, _ = span_us(run)
    instants_us = view.boxes_in(run.frames)["t_us"].unique()
    if len(instants_us) < 2 or instants_us.max() - start_us < _RVT_START_US:
        return False
    return any(len(_within(events, labelled_area)) for events in run_events(view, run))


def _write_events(view: ExportView, run: Run, labelled_area: Array | None, folder: Path, hdf5_ending: str) -> None:
    """Writes a run's events as a DAT file, and those in the labelled area as RVT's HDF5 file."""
    size = view.sequence.calibration.base_camera.size
    start_us, _ = span_us(run)
    erase = RegionEraser(view, run)

    with (folder / f"{run.name}_td.dat").open("wb") as dat, new_file(folder / f"{run.name}{hdf5_ending}") as hdf5:
        dat.write(_dat_header(size))
        writer = EventWriter(hdf5, offset_us=start_us)
        for events in map(erase, run_events(view, run)):
            dat.write(_dat_records(events, start_us))
            writer.append(_within(events, labelled_area))
        writer.finish(size)

        del hdf5["t_offset"]  # the file is timed from 0
        for name, pixels in zip(("width", "height"), size, strict=True):
            hdf5["events"].create_dataset(name, data=np.int32(pixels), track_times=False)


def _within(events: Events, area: Array | None) -> Events:
    """Keeps the events in the marked pixels, or all if there is no area."""
    return events if area is None else events[area[events.y, events.x]]


def _dat_header(size: Size) -> bytes:
    """Gives a DAT file's lines of text, and the two bytes that say that events of type 0 and of 8 bytes follow."""
    width, height = size
    text = f"% Data file containing CD events.\n% Version 2\n% Height {height}\n% Width {width}\n"
    return text.encode() + b"\x00\x08"


def _dat_records(events: Events, start_us: int) -> bytes:
    """Packs each event into two 32-bit words: its time, and then 14 bits of x, 14 bits of y and the polarity."""
    addresses = events.x | (events.y.astype(np.uint32) << 14) | (events.p.astype(np.uint32) << 28)
    return np.column_stack([events.t - start_us, addresses]).astype("<u4").tobytes()
