"""Writes the dataset's index and splits, once no recording is found to be in two splits."""

from collections.abc import Iterator
from typing import Annotated, Any, Self

import numpy as np

from evmill.arrays import Array
from evmill.artifacts.dataset import DatasetIndex
from evmill.dataset.leakage import refuse_leak
from evmill.dataset.splits import SPLITS, Overlap, find_overlaps
from evmill.engine.settings import StepSettings
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.engine.wiring import At
from evmill.errors import EvmillError
from evmill.layout import BUILD
from evmill.steps.publish.published import Published
from evmill.steps.scopes import Dataset

_MOST_NAMED_PAIRS = 5
"""A note names at most this many pairs of sequences that hold the same recording, so that it stays readable."""

_SplitTables = dict[str, dict[str, Array]]
"""The columns `frame`, `t_us` and `split` of each sequence, by its name."""


class DatasetSettings(StepSettings):
    """The sequences that the dataset has and lacks, and the splits that it should fill."""

    sequences: dict[str, dict[str, Any]]
    """The tags and the rig of each sequence."""
    missing: dict[str, str]
    """The reason why each of the other recordings is not in the dataset."""
    splits: list[str]

    @classmethod
    def of(cls, dataset: Dataset) -> Self:
        sequences = {}
        for sequence in sorted(dataset.sequences, key=lambda sequence: sequence.name):
            tags = dict(sorted(sequence.manifest.tags.items()))
            sequences[sequence.name] = {"tags": tags, "rig": sequence.recording.rig}
        missing = dataset.problems | dataset.failed
        splits = [split for split, share in dataset.params.splits.fractions.items() if share]
        return cls(sequences=sequences, missing=dict(sorted(missing.items())), splits=sorted(splits))


@step(Dataset, version=3, reads_keys=True)
def dataset(
    views: Annotated[dict[str, Published], At(lambda whole: whole.views)],
    settings: DatasetSettings,
    out: DatasetIndex,
    task: Task,
) -> None:
    """Joins the sequences' splits into one table, and writes the index that leads to every view's files."""
    tables = {name: views[name].splits.table.read() for name in settings.sequences}
    overlaps = list(_overlaps(views))
    for overlap in overlaps:
        refuse_leak(overlap, tables)
    _note_double_recordings(overlaps, task)

    table = _joined(tables)
    out.splits.write(table)
    counts = {split: int((table["split"] == split).sum()) for split in SPLITS}
    if not any(counts.values()):
        raise EvmillError("No sample is left in any split. Check `labels.exclude` in params.yaml, and the flags.")
    _note_empty_splits(counts, settings, task)
    if unlabelled := _unlabelled_splits(views, tables):
        task.notes.omitted(f"No sample of {' or '.join(unlabelled)} is labelled, so exports of boxes have none there.")

    class_lists = [view.labels.info.read()["classes"] for view in views.values()]
    out.index.write(
        {
            "sequences": _index_entries(views, settings),
            "classes": max(class_lists, key=len),
            "samples": counts,
            "missing": settings.missing,
            # So the index changes whenever a byte that it leads to does, and the steps that read through it run again.
            "digest": task.inputs_digest,
        }
    )


def _overlaps(views: dict[str, Published]) -> Iterator[Overlap]:
    """Finds the stretches that two sequences share, by the events and by the frames of either side."""
    event_files = {name: view.events.fingerprints for name, view in views.items() if view.events}
    frame_files = {name: view.triplets.fingerprints for name, view in views.items()}
    for files in (event_files, frame_files):
        fingerprints = {name: file.read() for name, file in files.items() if file.exists()}
        if not fingerprints:
            continue
        for overlap in find_overlaps(fingerprints):
            first, second = map(_sequence_of, overlap.names)
            if first != second:
                yield Overlap((first, second), overlap.t_us)


def _sequence_of(view_name: str) -> str:
    """Gives the name of a view's sequence, such as `north` for `north@right`."""
    return view_name.partition("@")[0]


def _note_double_recordings(overlaps: list[Overlap], task: Task) -> None:
    """Tells the user which sequences hold the same recording."""
    pairs = list(dict.fromkeys(overlap.names for overlap in overlaps))
    if not pairs:
        return
    listed = "; ".join(f"{first} and {second}" for first, second in pairs[:_MOST_NAMED_PAIRS])
    if len(pairs) > _MOST_NAMED_PAIRS:
        listed += "; and more"
    task.notes.holds(f"The same recording is in {listed}. It counts twice, and is leakage if their splits ever differ.")


def _joined(tables: _SplitTables) -> dict[str, Array]:
    """Joins the sequences' tables into one with the columns `sequence`, `frame` and `split`."""
    frames = [table["frame"] for table in tables.values()]
    splits = [table["split"] for table in tables.values()]
    names = np.repeat(np.array(list(tables), object), list(map(len, frames)))
    return {"sequence": names, "frame": np.concatenate(frames), "split": np.concatenate(splits)}


def _note_empty_splits(counts: dict[str, int], settings: DatasetSettings, task: Task) -> None:
    """Tells the user which of the splits that were asked for have no sample."""
    empty = [split for split in SPLITS if split in settings.splits and not counts[split]]
    if empty:
        verb = "stays" if len(empty) == 1 else "stay"
        task.notes.omitted(f"The dataset is too small to fill every split: {' and '.join(empty)} {verb} empty.")


def _unlabelled_splits(views: dict[str, Published], tables: _SplitTables) -> list[str]:
    """Gives the splits that have samples, but no labelled one."""
    filled = set()
    labelled: set[str] = set()
    for name, table in tables.items():
        splits = set(table["split"])
        filled |= splits
        if splits <= labelled:  # its labels can tell nothing new, and so are not read
            continue
        frames = views[name].labels.frames.read()
        is_labelled = np.isin(table["frame"], frames["frame"][frames["labelled"]])
        labelled |= set(table["split"][is_labelled])
    if not labelled:  # a dataset without any labels is meant for something else
        return []
    return [split for split in SPLITS if split in filled - labelled]


def _index_entries(views: dict[str, Published], settings: DatasetSettings) -> dict[str, dict[str, Any]]:
    """Gives each sequence's tags and rig, with the outputs of its left view under `steps`, and of a right one."""
    entries = {}
    for name, tags_and_rig in settings.sequences.items():
        entries[name] = tags_and_rig | {"steps": _folders_and_keys(views[name])}
        if right := views.get(f"{name}@right"):
            entries[name]["right"] = _folders_and_keys(right)
    return entries


def _folders_and_keys(view: Published) -> dict[str, list[str]]:
    """Gives the folder within the build, and the key, of each of a view's outputs."""
    entries = {}
    for artifact in sorted(view.artifacts(), key=lambda artifact: artifact.name):
        entries[artifact.name] = [artifact.folder.relative_to(BUILD).as_posix(), artifact.key]
    return entries
