"""Prophesee's detection datasets: a _td.dat of events beside a _bbox.npy of boxes, both timed from 0."""

from pathlib import Path

import numpy as np

from evmill.exports.dsec import write_index
from evmill.exports.raw_events import box_records, run_events, span_us
from evmill.exports.view import View

__all__ = ["NEEDS", "write_index", "write_sequence"]
NEEDS = ("event_camera", "left")


def write_sequence(view: View, out: Path) -> None:
    width, height = view.sequence.calibration.base_camera.size
    header = f"% Data file containing CD events.\n% Version 2\n% Height {height}\n% Width {width}\n"
    for run in view.runs():
        origin_us, folder = span_us(run)[0], out / run.split
        folder.mkdir(exist_ok=True)
        np.save(folder / f"{run.name}_bbox.npy", box_records(view, run, origin_us))
        with (folder / f"{run.name}_td.dat").open("wb") as file:
            file.write(header.encode() + b"\x00\x08")
            for events in run_events(view, run):
                words = events.x | events.y.astype(np.uint32) << 14 | events.p.astype(np.uint32) << 28
                file.write(np.column_stack([events.t - origin_us, words]).astype("<u4").tobytes())
