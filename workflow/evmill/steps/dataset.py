"""The dataset's index and splits, once no recording is found to be in two of them."""

from collections import defaultdict
from pathlib import Path

import numpy as np

from evmill.arrays import Array
from evmill.dataset.splits import SPLITS, Overlap, find_overlaps
from evmill.errors import EvmillError
from evmill.steps.job import Job
from evmill.storage.json_files import read_json, write_json
from evmill.storage.tables import read_table, write_table


def run(job: Job) -> None:
    steps: dict[str, dict[str, list[str]]] = defaultdict(dict)
    for role, folder in sorted(job.inputs.items()):
        view, _, step = role.partition("/")
        steps[view][step] = [Path(*folder.parts[2:]).as_posix(), job.input_keys[role]]
    sequences = {
        name: {"tags": dict(sorted(entry["tags"].items())), "rig": entry["rig"], "steps": steps[name]}
        | ({"right": steps[f"{name}@right"]} if entry["stereo"] else {})
        for name, entry in job.params["sequences"].items()
    }
    tables = {name: read_table(job.inputs[f"{name}/splits"] / "splits.parquet") for name in sequences}
    marks = {
        name: np.load(job.inputs.get(f"{name}/events", job.inputs[f"{name}/triplets"]) / "fingerprints.npy")
        for name in sequences
    }
    overlaps = list(find_overlaps(marks))
    for overlap in overlaps:
        _refuse_leak(overlap, tables)
    if overlaps:
        pairs = "; ".join(" and ".join(overlap.names) for overlap in overlaps[:5]) + "; and more" * (len(overlaps) > 5)
        job.notes.warn(
            f"The same recording is in {pairs}. It counts twice, and is leakage if their splits ever differ."
        )
    columns = {key: np.concatenate([table[key] for table in tables.values()]) for key in ("frame", "split")}
    names = np.repeat(np.array(list(tables), object), [len(table["frame"]) for table in tables.values()])
    write_table(job.out / "splits.parquet", {"sequence": names, **columns})
    counts = {split: int((columns["split"] == split).sum()) for split in SPLITS}
    if not any(counts.values()):
        raise EvmillError("No sample is left in any split. Check `labels.exclude` in params.yaml.")
    if empty := [split for split in SPLITS if split in job.params["splits"] and not counts[split]]:
        job.notes.warn(
            f"The dataset is too small to fill every split: {' and '.join(empty)} stay{'s' * (len(empty) == 1)} empty."
        )
    if unlabelled := _unlabelled_splits(job, tables):
        job.notes.warn(f"No sample of {' or '.join(unlabelled)} is labelled, so exports of boxes have none there.")
    classes = max((read_json(job.inputs[f"{view}/labels"] / "info.json")["classes"] for view in steps), key=len)
    content = {"sequences": sequences, "classes": classes, "samples": counts, "missing": job.params["missing"]}
    write_json(job.out / "index.json", content)


def _unlabelled_splits(job: Job, tables: dict[str, dict[str, Array]]) -> list[str]:
    """None in a dataset without any boxes, which is meant for something else."""
    filled, labelled = set(), set()
    for name, table in tables.items():
        frames = read_table(job.inputs[f"{name}/labels"] / "frames.parquet")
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
