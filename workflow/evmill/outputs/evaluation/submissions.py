"""Reads what people submit against a dataset, and refuses it with a list unless it is whole.

The files name their samples as evmill's exports do: images as `<sequence>_<frame>`, and videos by their runs.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from evmill.arrays import Size
from evmill.dataset.opening import is_dataset, open_dataset
from evmill.dataset.reader import Dataset
from evmill.dataset.sequence import Sequence
from evmill.dataset.splits import rows_at
from evmill.errors import EvmillError, Notes
from evmill.geometry.boxes import map_boxes
from evmill.inputs.boxes.box_files import read_boxes
from evmill.inputs.boxes.class_tables import LIST_NAMES, class_table
from evmill.inputs.boxes.companion import SUFFIX
from evmill.inputs.boxes.records import EDGE, BoxFile, image_name, read_json_text
from evmill.inputs.boxes.yolo import files_below, read_yolo
from evmill.labels.classes import class_lookup
from evmill.labels.detectors.blobs import CLASSLESS
from evmill.labels.table import BOX
from evmill.outputs.exports.prophesee import class_table_of, exported_runs
from evmill.outputs.exports.raw_events import class_numbers, span_us
from evmill.outputs.exports.view import Choice, ExportView, Run

_MOST_LISTED = 20
_COLUMNS = ["view", "frame", "track_id", "label", *BOX, "confidence"]
_EDGES = np.array([EDGE, EDGE, 0, 0])
_PROPHESEE_REACH_US = 50_000
"""Prophesee's own evaluation takes the predictions this near to a labelled instant."""


@dataclass
class Scored:
    """The samples of a dataset that a submission must cover, and what is wrong with one."""

    dataset: Dataset
    split: str | None
    faults: list[str] = field(default_factory=list)

    @cached_property
    def views(self) -> dict[str, Sequence]:
        return {view.name: view for view in self.dataset.views()}

    @cached_property
    def frames(self) -> dict[str, set[int]]:
        """The samples that count, of each view that has some."""
        chosen = {name: view.frames["frame"][self.is_chosen(view)] for name, view in self.views.items()}
        return {name: set(frames) for name, frames in chosen.items() if len(frames)}

    @cached_property
    def only_split(self) -> str | None:
        splits = self.dataset.splits["split"].unique()
        return self.split or (splits[0] if len(splits) == 1 else None)

    def is_chosen(self, view: Sequence) -> pd.Series:
        return view.splits == self.split if self.split else pd.Series(True, view.frames.index)

    def sample_named(self, stem: str) -> tuple[str, int] | None:
        """Gives the view and the frame of an exported image's name, if the dataset has that sample."""
        name, _, number = stem.rpartition("_")
        if name in self.views and number.isdecimal():
            frames = self.views[name].frames["frame"].to_numpy()
            if frames[min(np.searchsorted(frames, int(number)), len(frames) - 1)] == int(number):
                return name, int(number)
        return None

    def need_views(self, given: Iterable[str], wanted: Iterable[str], advice: str) -> None:
        """Notes each view that is missing. Right-hand views may be left out all together."""
        given = set(given)
        has_right = any("@" in name for name in given)
        lacking = [name for name in wanted if name not in given and (has_right or "@" not in name)]
        self.faults += [f"Missing: nothing is given for {name}. {advice}".strip() for name in lacking]

    def refuse_if_faulty(self, path: Path) -> None:
        if self.faults:
            more = [f"... and {len(self.faults) - _MOST_LISTED:,} more."] if len(self.faults) > _MOST_LISTED else []
            lines = [f"- {fault}" for fault in self.faults[:_MOST_LISTED]]
            raise EvmillError("\n".join([f"{path} was not scored:", *lines, *more]))


@dataclass(frozen=True)
class Submission:
    boxes: pd.DataFrame
    """On the grid, with the `view` and the `frame` of each."""
    views: set[str]
    merged: dict[str, str] = field(default_factory=dict)
    """The class that each of the dataset's becomes, where the format has fewer."""


def open_truth(path: Path, split: str | None, rev: str | None) -> Dataset | None:
    """Opens the truth if it is a project, a release or a publication."""
    if not (rev or is_dataset(path)):
        return None
    dataset = open_dataset(path, rev)
    splits = sorted(set(dataset.splits["split"]))
    if split and split not in splits:
        raise EvmillError(f"{path} has no sample in {split}, only in {', '.join(splits) or 'no split'}.")
    if split in dataset.withheld:
        raise EvmillError(
            f"{path} withholds the labels of {split}. Its organiser scores it with `--as scoring`'s folder."
        )
    return dataset


def read_submission(scored: Scored, path: Path, notes: Notes) -> Submission | None:
    """Gives None for labels that do not name the dataset's samples, such as a file of one sequence in any format."""
    if not path.exists():
        raise EvmillError(f"{path} does not exist.")
    if path.suffix.lower() == ".json" and path.is_file():
        found = _from_results(scored, path)
    else:
        files = files_below(path, (".txt", ".npy", SUFFIX)) if path.is_dir() else [path]
        texts = [file for file in files if file.suffix.lower() == ".txt" and file.name not in LIST_NAMES]
        arrays = [file for file in files if file.name.endswith("_bbox.npy")]
        stems = {file.stem.partition("@")[0] for file in texts}
        if arrays:
            found = _from_arrays(scored, arrays)
        elif path.is_dir() and scored.only_split and not stems.isdisjoint(scored.views):
            found = _from_tracks(scored, texts)
        elif any(file.stem.rpartition("_")[0] in scored.views for file in texts):
            found = _from_ultralytics(scored, path, texts, notes)
        else:
            found = None
    scored.refuse_if_faulty(path)
    return found


def _labelled_views(scored: Scored) -> list[str]:
    views = {name: scored.views[name].frames for name in scored.frames}
    return [name for name, own in views.items() if own["frame"][own["labelled"]].isin(scored.frames[name]).any()]


def _from_ultralytics(scored: Scored, path: Path, texts: list[Path], notes: Notes) -> Submission:
    """Ultralytics writes no file for an image without a detection."""
    classes = class_table(None, texts[0].parent).names.values() or scored.dataset.classes
    try:
        found = read_yolo(path, list(classes), (1, 1))
    except EvmillError as error:
        faults = [fault for file in texts if (fault := _fault_of(file, list(classes)))]
        scored.faults += faults or [f"Malformed: {error}"]
        return Submission(pd.DataFrame(columns=_COLUMNS), set())
    samples = {key: scored.sample_named(image.name or "") for key, image in found.images.items()}
    scored.faults += [f"Extra: {found.images[key].place} names no sample." for key in samples if not samples[key]]
    views = {sample[0] for sample in samples.values() if sample}
    scored.need_views(
        views, _labelled_views(scored), "If it has no detection, add an empty file for one of its images."
    )
    rows = []
    for box in found.boxes:
        if sample := samples[box.image]:
            size = np.tile(scored.views[sample[0]].calibration.grid_size, 2)
            pixels = (np.array(box.box) + _EDGES) * size - _EDGES
            rows.append((*sample, box.track_id, box.label, *pixels, box.confidence))
    if len(rows) > 1 and all(box.confidence == 1 for box in found.boxes):
        notes.warn(f"{path} has no scores, so its boxes cannot be ranked. Predict with `save_conf=True`.")
    return _submission(scored, rows, views, found)


def _fault_of(file: Path, classes: list[str]) -> str | None:
    try:
        read_yolo(file, classes, (1, 1))
    except EvmillError as error:
        return f"Malformed: {error}"
    return None


def _from_results(scored: Scored, path: Path) -> Submission | None:
    """Reads a list of COCO results. Ultralytics names the images, and other tools give the COCO export's ids."""
    entries = read_json_text(path)
    if not isinstance(entries, list):
        return None
    names = [entry.get("file_name", entry.get("image_id")) if isinstance(entry, dict) else None for entry in entries]
    named = [scored.sample_named(image_name(name)) if isinstance(name, str) else None for name in names]
    if len(scored.views) == 1 and not any(named) and not scored.split:
        return None
    by_id = _coco_images(scored) if any(isinstance(name, int) for name in names) else {}
    rows: list[tuple[Any, ...]] = []
    for number, (entry, name, sample) in enumerate(zip(entries, names, named, strict=True), 1):
        sample = by_id.get(name) if isinstance(name, int) else sample
        if fault := _fault_in(entry, len(scored.dataset.classes)):
            scored.faults.append(f"Malformed: entry {number} {fault}.")
        elif sample is None:
            scored.faults.append(f"Extra: entry {number} is of the image {str(name)[:60]}, which is no sample.")
        else:
            label, box = scored.dataset.classes[entry["category_id"] - 1], np.array(entry["bbox"]) - _EDGES
            rows.append((*sample, entry.get("track_id", -1), label, *box, entry["score"]))
    views = {row[0] for row in rows}
    scored.need_views(views, _labelled_views(scored), "If it has no detection, add one box with a score of 0.")
    return _submission(scored, rows, views)


def _fault_in(entry: Any, class_count: int) -> str | None:
    if not isinstance(entry, dict) or not {"category_id", "bbox", "score"} <= entry.keys():
        return "needs `image_id`, `category_id`, `bbox` and `score`"
    if not isinstance(entry["category_id"], int) or not 1 <= entry["category_id"] <= class_count:
        return f"has the class {str(entry['category_id'])[:20]}, where the dataset has 1 to {class_count}"
    values = [*entry["bbox"], entry["score"]] if isinstance(entry["bbox"], list) else []
    if len(values) != 5 or not all(isinstance(value, int | float) and math.isfinite(value) for value in values):
        return "needs four numbers as `bbox`, and one as `score`"
    if not isinstance(entry.get("track_id", -1), int):
        return "needs a whole number as `track_id`"
    return "has a box with a negative width or height" if min(values[2:4]) < 0 else None


def _coco_images(scored: Scored) -> dict[int, tuple[str, int]]:
    """Gives the sample of each image id in the COCO export of the scored split."""
    kinds = {(bool(own.calibration.frame_camera), bool(own.calibration.event_camera)) for own in scored.views.values()}
    if scored.only_split is None or len(kinds) > 1:
        cause = (
            "Give --split" if scored.only_split is None else "The sequences' cameras differ, so add each `file_name`"
        )
        raise EvmillError(f"The results have numbers for their images, which depend on the export. {cause}.")
    samples = []
    for name, view in sorted(scored.views.items()):
        frames = view.frames["frame"][view.frames["labelled"] & (view.splits == scored.only_split)]
        samples += [(name, frame) for frame in frames.tolist()]
    return dict(enumerate(samples, 1))


def _from_tracks(scored: Scored, files: list[Path]) -> Submission:
    """Reads a MOT file for each run of the `mot` export, or for each sequence. As in TrackEval, classes are pooled."""
    runs = _runs(scored, ExportView.runs)
    rows, views = [], set()
    for file, run, view in _files_of_runs(scored, runs, {file.stem: file for file in files}):
        if not (found := _read(scored, file, classes=[], size=None)):
            continue
        views.add(view.name)
        frames = run.frames["frame"].tolist()
        numbers = [int(box.image) for box in found.boxes]
        first = frames[0] if max(numbers, default=0) <= frames[-1] - frames[0] else 0  # else it counts the recording's
        last = int(view.frames["frame"].iloc[-1])
        if strays := [box for box, own in zip(found.boxes, numbers, strict=True) if not 0 <= own + first <= last]:
            scored.faults.append(f"Extra: {strays[0].place} is of a frame that {view.name} does not have.")
        for box, number in zip(found.boxes, numbers, strict=True):
            rows.append((view.name, number + first, box.track_id, CLASSLESS, *box.box, box.confidence))
    return _submission(scored, rows, views)


def _from_arrays(scored: Scored, files: list[Path]) -> Submission:
    """Reads Prophesee's arrays, in the event sensor's pixels. Each sample takes the nearest instant's boxes."""
    by_name = {file.name.removesuffix("_bbox.npy"): file for file in files}
    runs = {name: own for name, own in _runs(scored, exported_runs).items() if "@right" not in name}
    rows, views, merged = [], set(), dict[str, str]()
    for file, run, view in _files_of_runs(scored, runs, by_name):
        names, numbers = class_numbers(scored.dataset.classes, class_table_of(ExportView(view, Choice("prophesee"))))
        merged |= {label: names[number] for label, number in numbers.items()}
        if not (found := _read(scored, file, classes=names, size=view.calibration.base_camera.size)):
            continue
        views.add(view.name)
        t_us = np.array([box.image for box in found.boxes], np.int64)
        start_us, end_us = span_us(run)
        is_absolute = len(t_us) and t_us.min() >= start_us and t_us.max() > end_us - start_us
        t_us += 0 if is_absolute else start_us
        if len(t_us) and (t_us.min() < start_us - _PROPHESEE_REACH_US or t_us.max() > end_us + 10**6):
            scored.faults.append(f"Extra: {file} has times outside {run.name}.")
        places = map_boxes(view.calibration.event_to_grid, np.array([box.box for box in found.boxes]).reshape(-1, 4))
        instants, rows_of = np.unique(t_us), pd.Series(t_us).groupby(t_us).indices
        nearest = rows_at(run.frames["t_us"].to_numpy(), instants, [0, 3 * _PROPHESEE_REACH_US])
        for frame, instant in zip(run.frames["frame"][nearest >= 0], instants[nearest[nearest >= 0]], strict=True):
            for box, place in ((found.boxes[row], places[row]) for row in rows_of[instant]):
                rows.append((view.name, frame, box.track_id, box.label, *place, box.confidence))
    return Submission(pd.DataFrame(rows, columns=_COLUMNS).dropna(), views, merged)


def _runs(scored: Scored, runs_of: Callable[[ExportView], list[Run]]) -> dict[str, tuple[Run, Sequence]]:
    """Gives the runs that are scored, under the names that the exports give them."""
    runs = {}
    for name in _labelled_views(scored):
        view = scored.views[name]
        for run in runs_of(ExportView(view, Choice("mot"))):
            if scored.split in (None, run.split):
                if (key := f"{run.name}@right" if "@" in name else run.name) in runs:
                    raise EvmillError(f"{name} lies in several splits, whose files have one name. Give --split.")
                runs[key] = run, view
    return runs


def _files_of_runs(
    scored: Scored, runs: dict[str, tuple[Run, Sequence]], files: dict[str, Path]
) -> list[tuple[Path, Run, Sequence]]:
    """Pairs each file with its run. A file with a sequence's bare name stands for all of its runs."""
    for name in {view.name for _, view in runs.values()} & (files.keys() - runs.keys()):
        own = [runs.pop(key)[0] for key in list(runs) if runs[key][1].name == name]
        whole = Run(name, own[0].split, pd.concat([run.frames for run in own]), own[0].first_us, own[-1].last_us)
        runs[name] = whole, scored.views[name]
    has_right = any(name.endswith("@right") for name in files)
    lacking = [name for name in runs if name not in files and (has_right or not name.endswith("@right"))]
    scored.faults += [f"Missing: there is no file for {name}." for name in lacking]
    extra = [file for name, file in files.items() if name not in runs and name.partition("@")[0] not in scored.views]
    scored.faults += [f"Extra: {file} names no sequence." for file in extra]
    return [(files[name], *runs[name]) for name in runs if name in files]


def _read(scored: Scored, file: Path, classes: list[str], size: Size | None) -> BoxFile | None:
    if not file.stat().st_size:
        return BoxFile("mot", file)
    try:
        found = read_boxes(file, None, classes, size, keep_empty=True)
    except EvmillError as error:
        scored.faults.append(f"Malformed: {error}")
        return None
    _note_dropped(scored, found)
    return found


def _note_dropped(scored: Scored, found: BoxFile) -> None:
    scored.faults += [f"Malformed: {entry.sentence}" for entry in found.notes.entries if entry.fate == "dropped"]


def _submission(
    scored: Scored, rows: list[tuple[Any, ...]], views: set[str], found: BoxFile | None = None
) -> Submission:
    if found:
        _note_dropped(scored, found)
    boxes = pd.DataFrame(rows, columns=_COLUMNS)
    lookup = class_lookup([(name, []) for name in scored.dataset.classes])
    return Submission(boxes.assign(label=[lookup.get(label.lower(), label) for label in boxes["label"]]), views)
