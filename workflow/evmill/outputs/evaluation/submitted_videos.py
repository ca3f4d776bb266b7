"""Reads the submissions that have one file for each run of frames: MOT tracks, and Prophesee's arrays of boxes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from evmill.arrays import Array, Size
from evmill.dataset.sequence import Sequence
from evmill.dataset.splits import rows_at
from evmill.errors import EvmillError
from evmill.geometry.boxes import map_boxes
from evmill.inputs.boxes.box_files import read_boxes
from evmill.inputs.boxes.records import BoxFile
from evmill.labels.detectors.blobs import CLASSLESS
from evmill.outputs.evaluation.scored_samples import SUBMITTED_COLUMNS, ScoredSamples, Submission, SubmittedRow, lacking
from evmill.outputs.exports.box_records import class_numbers
from evmill.outputs.exports.prophesee import class_table_of, exported_runs
from evmill.outputs.exports.raw_events import span_us
from evmill.outputs.exports.view import Choice, ExportView, Run
from evmill.outputs.view_names import RIGHT_SUFFIX, is_right, sequence_of

PROPHESEE_ENDING = "_bbox.npy"

_PROPHESEE_REACH_US = 50_000
"""Prophesee's own evaluation takes the predictions this near to a labelled instant."""
_MOST_LATE_US = 1_000_000
"""A box may lie this long after its run's end. A later one shows that the file is of another run or clock."""


@dataclass(frozen=True)
class _ScoredRun:
    """Holds a run of frames that a submission must cover, and the view that it is part of."""

    run: Run
    view: Sequence


def read_mot_tracks(scored: ScoredSamples, files: list[Path]) -> Submission:
    """Reads a MOT file for each run of the `mot` export, or for each sequence. As in TrackEval, classes are pooled."""
    runs = _scored_runs(scored, ExportView.runs)
    by_name = {file.stem: file for file in files}

    rows: list[SubmittedRow] = []
    views = set()
    for file, scored_run in _pair_with_runs(scored, by_name, runs):
        if box_file := _read(scored, file, classes=[], size=None):
            views.add(scored_run.view.name)
            rows += _track_rows(scored, box_file, scored_run)
    return replace(scored.submission(rows, views), is_mot=True)


def read_prophesee_arrays(scored: ScoredSamples, files: list[Path]) -> Submission:
    """Reads an array for each run of the `prophesee` export, or for each sequence, in the event sensor's pixels."""
    runs = {name: run for name, run in _scored_runs(scored, exported_runs).items() if not is_right(name)}
    by_name = {file.name.removesuffix(PROPHESEE_ENDING): file for file in files}

    rows: list[SubmittedRow] = []
    views = set()
    merged_classes = {}
    for file, scored_run in _pair_with_runs(scored, by_name, runs):
        calibration = scored_run.view.calibration
        classes = class_numbers(scored.dataset.classes, class_table_of(calibration))
        for label, number in classes.number_of.items():
            merged_classes[label] = classes.names[number]

        if box_file := _read(scored, file, classes=classes.names, size=calibration.base_camera.size):
            views.add(scored_run.view.name)
            t_us = _event_times_us(scored, file, box_file, scored_run.run)
            rows += _nearest_rows(box_file, t_us, scored_run)
    return Submission(pd.DataFrame(rows, columns=SUBMITTED_COLUMNS).dropna(), views, merged_classes)


def _track_rows(scored: ScoredSamples, box_file: BoxFile, scored_run: _ScoredRun) -> list[SubmittedRow]:
    """Gives a MOT file's boxes under their samples' frames.

    The file counts from the run's first frame if its numbers fit into the run, and else from the recording's.
    """
    view = scored_run.view
    run_frames = scored_run.run.frames["frame"].tolist()
    numbers = [int(box.image) for box in box_file.boxes]
    fits_into_run = max(numbers, default=0) <= run_frames[-1] - run_frames[0]
    first_frame = run_frames[0] if fits_into_run else 0
    last_frame = int(view.frames["frame"].iloc[-1])

    rows = []
    strays = []
    for box, number in zip(box_file.boxes, numbers, strict=True):
        frame = first_frame + number
        rows.append((view.name, frame, box.track_id, CLASSLESS, *box.box, box.confidence))
        if not 0 <= frame <= last_frame:
            strays.append(box)
    if strays:
        scored.faults.append(f"Extra: {strays[0].place} is of a frame that {view.name} does not have.")
    return rows


def _event_times_us(scored: ScoredSamples, file: Path, box_file: BoxFile, run: Run) -> Array:
    """Gives each box's time on the event clock. The file may have that clock, or count from its run's start."""
    t_us = np.array([box.image for box in box_file.boxes], np.int64)
    if not len(t_us):
        return t_us

    start_us, end_us = span_us(run)
    is_on_event_clock = t_us.min() >= start_us and t_us.max() > end_us - start_us
    if not is_on_event_clock:
        t_us += start_us
    if t_us.min() < start_us - _PROPHESEE_REACH_US or t_us.max() > end_us + _MOST_LATE_US:
        scored.faults.append(f"Extra: {file} has times outside {run.name}.")
    return t_us


def _nearest_rows(box_file: BoxFile, t_us: Array, scored_run: _ScoredRun) -> Iterator[SubmittedRow]:
    """Gives each sample the boxes of the nearest submitted instant within reach, mapped to the grid."""
    view = scored_run.view
    samples = scored_run.run.frames
    sensor_boxes = np.array([box.box for box in box_file.boxes]).reshape(-1, 4)
    grid_boxes = map_boxes(view.calibration.event_to_grid, sensor_boxes)

    instants_us = np.unique(t_us)
    rows_of_instant = pd.Series(t_us).groupby(t_us).indices
    one_period_us = [0, 3 * _PROPHESEE_REACH_US]  # `rows_at` reaches for a third of a period
    nearest = rows_at(samples["t_us"].to_numpy(), instants_us, one_period_us)

    for frame, instant in zip(samples["frame"], nearest, strict=True):
        if instant < 0:
            continue
        for row in rows_of_instant[instants_us[instant]]:
            box = box_file.boxes[row]
            yield (view.name, frame, box.track_id, box.label, *grid_boxes[row], box.confidence)


def _scored_runs(scored: ScoredSamples, runs_of: Callable[[ExportView], list[Run]]) -> dict[str, _ScoredRun]:
    """Gives the runs that are scored, under the names that the exports give them."""
    runs = {}
    for view_name in scored.labelled_views:
        view = scored.views[view_name]
        for run in runs_of(ExportView(view, Choice("mot"))):
            if scored.split not in (None, run.split):
                continue
            name = run.name + RIGHT_SUFFIX if is_right(view_name) else run.name
            if name in runs:
                raise EvmillError(f"{view_name} lies in several splits, whose files have one name. Give --split.")
            runs[name] = _ScoredRun(run, view)
    return runs


def _pair_with_runs(
    scored: ScoredSamples, files: dict[str, Path], runs: dict[str, _ScoredRun]
) -> list[tuple[Path, _ScoredRun]]:
    """Pairs files with the runs of the same names, and notes those that are missing or extra.

    A file with a view's bare name stands for all of that view's runs.
    """
    view_names = {scored_run.view.name for scored_run in runs.values()}
    for name in view_names & (files.keys() - runs.keys()):
        runs = _with_joined_runs(runs, scored.views[name])

    for name in lacking(runs, set(files)):
        scored.faults.append(f"Missing: there is no file for {name}.")
    for name, file in files.items():
        if name not in runs and sequence_of(name) not in scored.views:
            scored.faults.append(f"Extra: {file} names no sequence.")
    return [(files[name], scored_run) for name, scored_run in runs.items() if name in files]


def _with_joined_runs(runs: dict[str, _ScoredRun], view: Sequence) -> dict[str, _ScoredRun]:
    """Replaces the runs of one view by a single one that has the view's name."""
    others = {}
    parts = []
    for name, scored_run in runs.items():
        if scored_run.view.name == view.name:
            parts.append(scored_run.run)
        else:
            others[name] = scored_run
    frames = pd.concat([part.frames for part in parts])
    whole = Run(view.name, parts[0].split, frames, parts[0].first_us, parts[-1].last_us)
    return others | {view.name: _ScoredRun(whole, view)}


def _read(scored: ScoredSamples, file: Path, classes: list[str], size: Size | None) -> BoxFile | None:
    """Reads a run's file, which may be empty. If it is unreadable, this notes the fault and gives None."""
    if not file.stat().st_size:
        return BoxFile("mot", file)
    try:
        box_file = read_boxes(file, None, classes, size, keep_empty=True)
    except EvmillError as error:
        scored.faults.append(f"Malformed: {error}")
        return None
    scored.note_dropped_boxes(box_file)
    return box_file
