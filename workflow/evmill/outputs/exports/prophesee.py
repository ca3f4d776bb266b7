"""Prophesee's detection datasets: a _td.dat of events beside a _bbox.npy of boxes, both timed from 0.

RVT reads the events from an HDF5 file of the same name.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from evmill.arrays import Array
from evmill.artifacts.storage.columns import new_file
from evmill.artifacts.storage.event_store import EventWriter
from evmill.dataset.splits import SPLITS
from evmill.outputs.exports.blanking import mask_png
from evmill.outputs.exports.index import Index, Summary
from evmill.outputs.exports.raw_events import (
    RegionEraser,
    class_numbers,
    labelled_sensor_area,
    run_events,
    span_us,
    write_box_records,
)
from evmill.outputs.exports.view import ExportView, Run, write
from evmill.outputs.plain_text import as_lines

_GEN1_ROWS = 240
_LONGEST_GAP_US = 1_100_000  # Gen1 itself has boxes at 1 to 4 Hz
_RVT_START_US = 100_000  # it takes no earlier box
_LONGEST_RUN_US = 3_600_000_000  # a DAT file's clock ends after 71 minutes


def write_sequence(view: ExportView, out: Path) -> Summary:
    table = class_table_of(view)
    area = labelled_sensor_area(view)
    for run in exported_runs(view):
        if not _suits_rvt(view, run, area):
            why = "their run has no events, or boxes at under two instants from 0.1 s on, and RVT stops at such a file"
            view.notes.drop(view.sequence.name, len(run.frames), "samples", why)
            continue
        folder = out / run.split
        write_box_records(view, run, table, folder / f"{run.name}_bbox.npy", span_us(run)[0])
        _write_events(view, run, area, folder, "_td.dat.h5" if table == "gen1" else "_td.h5")
        if area is not None:
            write(folder / f"{run.name}_mask.png", mask_png(area))
            view.notes.omitted(
                f"{1 - area.mean():.0%} of the event sensor has no labels. The HDF5 files leave its events out; "
                "to train on the DAT files, apply the mask beside them."
            )
    return {"table": table}


def class_table_of(view: ExportView) -> str:
    """Prophesee's tools tell Gen1 by its height."""
    return "gen1" if view.sequence.calibration.base_camera.size[1] == _GEN1_ROWS else "1mpx"


def exported_runs(view: ExportView) -> list[Run]:
    return [piece for whole in view.runs(_LONGEST_GAP_US) for piece in _pieces(whole)]


def write_index(index: Index, out: Path) -> None:
    """RVT wants all three folders, and DVC keeps no empty one."""
    tables = sorted({summary["table"] for summary in index.summaries.values()}) or ["1mpx"]
    for table in tables:
        text = as_lines(class_numbers(index.classes, table)[0])
        for folder in (out, *(out / split for split in SPLITS)):
            write(folder / ("classes.txt" if len(tables) == 1 else f"classes_{table}.txt"), text)


def _suits_rvt(view: ExportView, run: Run, area: Array | None) -> bool:
    t_us = view.boxes["t_us"][view.boxes["frame"].isin(run.frames["frame"])].unique()
    if len(t_us) < 2 or t_us.max() - span_us(run)[0] < _RVT_START_US:
        return False
    return any(len(events) if area is None else area[events.y, events.x].any() for events in run_events(view, run))


def _pieces(run: Run) -> Iterator[Run]:
    for hour, frames in run.frames.groupby((run.frames["t_us"] - run.first_us) // _LONGEST_RUN_US):
        name = f"{run.name.partition('@')[0]}@{frames['frame'].iloc[0]:06d}" if hour else run.name
        yield Run(name, run.split, frames, int(frames["t_us"].iloc[0]), int(frames["t_us"].iloc[-1]))


def _write_events(view: ExportView, run: Run, area: Array | None, folder: Path, hdf5_ending: str) -> None:
    (width, height), origin_us = view.sequence.calibration.base_camera.size, span_us(run)[0]
    header = f"% Data file containing CD events.\n% Version 2\n% Height {height}\n% Width {width}\n"
    with (folder / f"{run.name}_td.dat").open("wb") as dat, new_file(folder / f"{run.name}{hdf5_ending}") as hdf5:
        dat.write(header.encode() + b"\x00\x08")
        writer = EventWriter(hdf5, offset_us=origin_us)
        for events in map(RegionEraser(view, run), run_events(view, run)):
            words = events.x | events.y.astype(np.uint32) << 14 | events.p.astype(np.uint32) << 28
            dat.write(np.column_stack([events.t - origin_us, words]).astype("<u4").tobytes())
            writer.append(events if area is None else events[area[events.y, events.x]])
        writer.finish((width, height))
        del hdf5["t_offset"]
        for name, side in (("width", width), ("height", height)):
            hdf5["events"].create_dataset(name, data=np.int32(side), track_times=False)
