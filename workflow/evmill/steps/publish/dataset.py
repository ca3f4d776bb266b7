"""The dataset's index and splits, once no recording is found to be in two of them."""

from collections.abc import Iterator
from typing import Annotated, Any, Self

import numpy as np

from evmill.arrays import Array
from evmill.artifacts.dataset import DatasetIndex
from evmill.dataset.splits import SPLITS, Overlap, find_overlaps
from evmill.engine.settings import StepSettings
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.engine.wiring import At
from evmill.errors import EvmillError
from evmill.layout import BUILD
from evmill.steps.publish.published import Published
from evmill.steps.scopes import Dataset


class DatasetSettings(StepSettings):
    sequences: dict[str, dict[str, Any]]
    """The tags and the rig of each."""
    missing: dict[str, str]
    splits: list[str]

    @classmethod
    def of(cls, dataset: Dataset) -> Self:
        return cls(
            sequences={
                sequence.name: {"tags": dict(sorted(sequence.manifest.tags.items())), "rig": sequence.recording.rig}
                for sequence in sorted(dataset.sequences, key=lambda sequence: sequence.name)
            },
            missing=dict(sorted((dataset.problems | dataset.failed).items())),
            splits=sorted(split for split, share in dataset.params.splits.fractions.items() if share),
        )


@step(Dataset, version=2, reads_keys=True)
def dataset(
    views: Annotated[dict[str, Published], At(lambda whole: whole.views)],
    settings: DatasetSettings,
    out: DatasetIndex,
    task: Task,
) -> None:
    sequences = {name: entry | {"steps": _steps(views[name])} for name, entry in settings.sequences.items()}
    for name, entry in sequences.items():
        if right := views.get(f"{name}@right"):
            entry["right"] = _steps(right)
    tables = {name: views[name].splits.table.read() for name in sequences}
    overlaps = list(_overlaps(views))
    for overlap in overlaps:
        _refuse_leak(overlap, tables)
    if twice := list(dict.fromkeys(overlap.names for overlap in overlaps)):
        pairs = "; ".join(" and ".join(names) for names in twice[:5])
        if len(twice) > 5:
            pairs += "; and more"
        task.notes.holds(
            f"The same recording is in {pairs}. It counts twice, and is leakage if their splits ever differ."
        )
    columns = {key: np.concatenate([table[key] for table in tables.values()]) for key in ("frame", "split")}
    names = np.repeat(np.array(list(tables), object), [len(table["frame"]) for table in tables.values()])
    out.splits.write({"sequence": names, **columns})
    counts = {split: int((columns["split"] == split).sum()) for split in SPLITS}
    if not any(counts.values()):
        raise EvmillError("No sample is left in any split. Check `labels.exclude` in params.yaml, and the flags.")
    if empty := [split for split in SPLITS if split in settings.splits and not counts[split]]:
        verb = "stays" if len(empty) == 1 else "stay"
        task.notes.holds(f"The dataset is too small to fill every split: {' and '.join(empty)} {verb} empty.")
    if unlabelled := _unlabelled_splits(views, tables):
        task.notes.omitted(f"No sample of {' or '.join(unlabelled)} is labelled, so exports of boxes have none there.")
    classes = max((view.labels.info.read()["classes"] for view in views.values()), key=len)
    content = {"sequences": sequences, "classes": classes, "samples": counts, "missing": settings.missing}
    # With the digest, the index changes whenever a byte that it leads to does, and so reruns those who read through it.
    out.index.write(content | {"digest": task.inputs_digest})


def _overlaps(views: dict[str, Published]) -> Iterator[Overlap]:
    """Finds the stretches that two sequences share, by the events and by the frames of either side."""
    of_events = {name: view.events.fingerprints for name, view in views.items() if view.events}
    of_frames = {name: view.triplets.fingerprints for name, view in views.items()}
    for files in (of_events, of_frames):
        marks = {name: file.read() for name, file in files.items() if file.exists()}
        for overlap in find_overlaps(marks) if marks else ():
            first, second = (name.partition("@")[0] for name in overlap.names)
            if first != second:
                yield Overlap((first, second), overlap.t_us)


def _steps(view: Published) -> dict[str, list[str]]:
    artifacts = sorted(view.artifacts(), key=lambda artifact: artifact.name)
    return {artifact.name: [artifact.folder.relative_to(BUILD).as_posix(), artifact.key] for artifact in artifacts}


def _unlabelled_splits(views: dict[str, Published], tables: dict[str, dict[str, Array]]) -> list[str]:
    """None in a dataset without any boxes, which is meant for something else."""
    filled, labelled = set(), set()
    for name, table in tables.items():
        frames = views[name].labels.frames.read()
        filled |= set(table["split"])
        labelled |= set(table["split"][np.isin(table["frame"], frames["frame"][frames["labelled"]])])
    return [split for split in SPLITS if labelled and split in filled - labelled]


def _refuse_leak(overlap: Overlap, tables: dict[str, dict[str, Array]]) -> None:
    found = []
    for name, t_us in zip(overlap.names, overlap.t_us, strict=True):
        table = tables[name]
        if not len(table["t_us"]):
            return
        rows = np.rint(np.interp(t_us, table["t_us"], np.arange(len(table["t_us"])))).astype(int)
        found.append(np.where(np.abs(table["t_us"][rows] - t_us) <= 50_000, table["split"][rows], ""))
    if len(clashes := np.flatnonzero((found[0] != found[1]) & (found[0] != "") & (found[1] != ""))):
        first, second = overlap.names
        raise EvmillError(
            f"Leakage: {first} and {second} hold the same recording, and a stretch of it is in "
            f"{found[0][clashes[0]]} for one and in {found[1][clashes[0]]} for the other. Remove one of them, or put "
            "both in one split with `splits: {sequences: {...}}` in params.yaml."
        )
