"""Says which samples of a dataset a submission must cover, and collects what is wrong with one."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from evmill.dataset.opening import is_dataset, open_dataset
from evmill.dataset.reader import Dataset
from evmill.dataset.sequence import Sequence
from evmill.errors import EvmillError
from evmill.inputs.boxes.records import BoxFile
from evmill.labels.classes import class_lookup
from evmill.labels.table import BOX
from evmill.outputs.view_names import is_right

SUBMITTED_COLUMNS = ["view", "frame", "track_id", "label", *BOX, "confidence"]
_MOST_LISTED_FAULTS = 20
"""A refusal lists this many faults and counts the rest, so that it fits on a screen."""

SampleKey = tuple[str, int]
"""A view's name and a frame."""
SubmittedRow = tuple[Any, ...]
"""The values of `SUBMITTED_COLUMNS` for one box."""


@dataclass(frozen=True)
class Submission:
    """Holds the boxes that somebody submitted against a dataset."""

    boxes: pd.DataFrame
    """The table has `SUBMITTED_COLUMNS`, and its boxes are in the grid's pixels."""
    views: set[str]
    """The views that the submission covers."""
    merged_classes: dict[str, str] = field(default_factory=dict)
    """The class that each of the dataset's becomes, where the submission's format has fewer."""
    is_mot: bool = False
    """True for MOT tracks, whose format has no classes."""


@dataclass
class ScoredSamples:
    """Holds the samples that a submission must cover, in one split or in all, and the faults found in it so far."""

    dataset: Dataset
    split: str | None
    faults: list[str] = field(default_factory=list)

    @cached_property
    def views(self) -> dict[str, Sequence]:
        """Gives all of the dataset's views, by name."""
        return {view.name: view for view in self.dataset.views()}

    @cached_property
    def labelled_views(self) -> list[str]:
        """Lists the views that have a labelled sample to score."""
        names = []
        for name, view in self.views.items():
            is_scored = view.frames["labelled"]
            if self.split:
                is_scored = is_scored & (view.splits == self.split)
            if is_scored.any():
                names.append(name)
        return names

    @cached_property
    def only_split(self) -> str | None:
        """Gives the split that was asked for, or else the dataset's only one, or None if it has several."""
        if self.split:
            return self.split
        splits = self.dataset.splits["split"].unique()
        return splits[0] if len(splits) == 1 else None

    def sample_named(self, stem: str) -> SampleKey | None:
        """Gives the view and the frame of an exported image's name, if the dataset has that sample."""
        name, _, digits = stem.rpartition("_")
        if name not in self.views or not digits.isdecimal():
            return None
        frame = int(digits)
        frames = self.views[name].frames["frame"].to_numpy()
        row = min(np.searchsorted(frames, frame), len(frames) - 1)
        return (name, frame) if frames[row] == frame else None

    def note_missing_views(self, given: set[str], advice: str) -> None:
        """Notes each labelled view that a submission lacks."""
        for name in lacking(self.labelled_views, given):
            self.faults.append(f"Missing: nothing is given for {name}. {advice}")

    def note_dropped_boxes(self, box_file: BoxFile) -> None:
        """Notes whatever the reader of a submitted file had to drop."""
        for entry in box_file.notes.entries:
            if entry.fate == "dropped":
                self.faults.append(f"Malformed: {entry.sentence}")

    def refuse_if_faulty(self, path: Path) -> None:
        """Raises one error that lists the faults, if there are any."""
        if not self.faults:
            return
        lines = [f"{path} was not scored:"]
        lines += [f"- {fault}" for fault in self.faults[:_MOST_LISTED_FAULTS]]
        if len(self.faults) > _MOST_LISTED_FAULTS:
            lines.append(f"... and {len(self.faults) - _MOST_LISTED_FAULTS:,} more.")
        raise EvmillError("\n".join(lines))

    def submission(self, rows: list[SubmittedRow], views: set[str]) -> Submission:
        """Makes a submission of these boxes, with their classes spelled as the dataset spells them."""
        boxes = pd.DataFrame(rows, columns=SUBMITTED_COLUMNS)
        lookup = class_lookup([(name, []) for name in self.dataset.classes])
        labels = [lookup.get(label.lower(), label) for label in boxes["label"]]
        return Submission(boxes.assign(label=labels), views)


def lacking(wanted: Iterable[str], given: set[str]) -> list[str]:
    """Lists the wanted views or runs that are not given. The right-hand ones may be left out all together."""
    missing = [name for name in wanted if name not in given]
    if any(map(is_right, given)):
        return missing
    return [name for name in missing if not is_right(name)]


def open_truth(path: Path, split: str | None, rev: str | None) -> Dataset | None:
    """Opens the truth if it is a project, a release or a publication, and checks that it has the split's labels."""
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
