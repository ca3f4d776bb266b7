"""Loads a truth and a result, and lines them up sequence by sequence."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from evmill.arrays import Size
from evmill.dataset.reader import open_dataset
from evmill.errors import EvmillError, Notes
from evmill.formats.boxes.box_files import coco_names, frame_in_name, read_boxes

_COLUMNS = ["frame", "track_id", "label", "x", "y", "w", "h", "confidence", "moving"]
_LABEL_FILES = ("gt/gt.txt", "truth/boxes.json", "boxes.json", "labels.json")


@dataclass(frozen=True)
class Pair:
    """One sequence's boxes on both sides. `frame` is any value that sorts in time and is the same on both."""

    truth: pd.DataFrame
    result: pd.DataFrame
    tags: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class _Side:
    boxes: pd.DataFrame
    frames: set[Any] | None = None
    """The frames that were labelled; None where the format cannot list an empty one."""
    tags: dict[str, str] = field(default_factory=dict)
    chosen: set[Any] | None = None


def is_project(path: Path) -> bool:
    return (path / "data" / "build").is_dir() or (path / "dataset" / "index.json").is_file()


def load_pairs(
    truth: Path,
    result: Path,
    notes: Notes,
    any_class: bool = False,
    moving: bool = False,
    split: str | None = None,
    size: Size | None = None,
) -> list[Pair]:
    if split and not (is_project(truth) or is_project(result)):
        raise EvmillError("--split needs a project as the truth or the result.")
    truths, results = _load(truth, split, size, True), _load(result, split, size, False)
    if truth.suffix == result.suffix == ".json" and results[result.stem].frames == {
        *results[result.stem].boxes["frame"]
    }:
        results = {result.stem: _against_coco_ids(results[result.stem], truth, result)}
    if len(truths) == len(results) == 1:
        results = dict(zip(truths, results.values(), strict=True))
    if not set(truths) & set(results):
        raise EvmillError(f"{truth} has the sequences {', '.join(list(truths)[:5])}, and {result} has none of them.")
    if lacking := sorted(set(truths) ^ set(results)):
        notes.warn(f"Only one side has {', '.join(lacking[:10])}; they are not scored.")
    pairs = []
    for ours, theirs in ((truths[name], results[name]) for name in truths if name in results):
        tables = [ours.boxes, theirs.boxes]
        # A project's samples bound the comparison, since it may have left frames out.
        for frames in (ours.frames, ours.chosen, theirs.chosen):
            tables = tables if frames is None else [table[table["frame"].isin(frames)] for table in tables]
        if len(theirs.boxes) and ours.frames and not ours.frames & set(theirs.boxes["frame"]):
            raise EvmillError(f"{result} and {truth} have no image in common. Do they name or number them alike?")
        tables = [table[table["moving"].ne(False)] if moving else table for table in tables]
        pairs.append(Pair(tables[0], tables[1], ours.tags | theirs.tags))
    if not any(len(pair.truth) for pair in pairs):
        raise EvmillError(f"{truth} has no box to score against.")
    return _with_common_classes(pairs, any_class, notes)


def by_tag(score: Callable[[list[Pair]], dict[str, Any]], pairs: list[Pair]) -> dict[str, Any]:
    tags = sorted({tag for pair in pairs for tag in pair.tags.items()})
    groups = {f"{key}={value}": [pair for pair in pairs if pair.tags.get(key) == value] for key, value in tags}
    return score(pairs) | ({"by_tag": {name: score(group) for name, group in groups.items()}} if groups else {})


def _with_common_classes(pairs: list[Pair], any_class: bool, notes: Notes) -> list[Pair]:
    ours, theirs = ({label for pair in pairs for label in getattr(pair, side)["label"]} for side in ("truth", "result"))
    is_classless = any(labels <= {"-1", "object"} for labels in (ours, theirs))
    if is_classless and not any_class and len(ours | theirs) > 2:
        notes.warn("One side has no classes, so all classes are taken as one.")
    if any_class or is_classless:
        return [
            Pair(pair.truth.assign(label="object"), pair.result.assign(label="object"), pair.tags) for pair in pairs
        ]
    if not ours & theirs:
        raise EvmillError(
            f"The truth's classes ({', '.join(sorted(ours)[:8])}) and the result's ({', '.join(sorted(theirs)[:8])}) "
            "have none in common. Use the same names, or give --any-class."
        )
    return pairs


def _load(path: Path, split: str | None, size: Size | None, is_truth: bool) -> dict[str, _Side]:
    if is_project(path):
        dataset, sides = open_dataset(path), {}
        for sequence in map(dataset.sequence, dataset.sequences):
            rows = dataset.splits[(dataset.splits["sequence"] == sequence.name) & (dataset.splits["split"] == split)]
            frames, chosen = sequence.frames, set((rows if split else sequence.frames)["frame"])
            labelled = set(frames["frame"][frames["labelled"]])
            sides[sequence.name] = _Side(
                sequence.boxes.assign(label=sequence.boxes["label"].str.lower()), labelled, sequence.tags, chosen
            )
        return sides
    files = {path.stem: path}
    if path.is_dir() and not any((path / name).exists() for name in ("gt", "labels", "obj_train_data")):
        inner = {
            p.name: p / name for p in sorted(path.iterdir()) for name in _LABEL_FILES[::-1] if (p / name).is_file()
        }
        # A folder of text files is one MOT file a sequence, unless --size says that it is YOLO's one file an image.
        files = inner or ({} if size else {p.stem: p for p in sorted(path.glob("*.txt"))}) or files
    return {name: _from_file(file, size, is_truth) for name, file in files.items()}


def _from_file(path: Path, size: Size | None, is_truth: bool) -> _Side:
    found = read_boxes(path, size=size, classes=[] if path.suffix == ".txt" else None)
    numbers = {image: frame_in_name(image) if isinstance(image, str) else image for image in found.images}
    frames = (
        numbers
        if None not in numbers.values() and len(set(numbers.values())) == len(numbers)
        else {i: i for i in numbers}
    )
    rows = [
        (frames[box.image], box.track_id, box.label.lower(), *box.box, box.confidence, box.moving)
        for box in found.boxes
        if not (is_truth and found.format == "mot" and box.confidence == 0)  # MOT's mark of a box to ignore
    ]
    return _Side(pd.DataFrame(rows, columns=_COLUMNS), None if found.format in ("mot", "npy") else set(frames.values()))


def _against_coco_ids(side: _Side, truth: Path, result: Path) -> _Side:
    """A bare list of COCO results speaks in the truth's image and category ids."""
    with result.open("rb") as file:
        if not file.read(64).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n").startswith(b"["):
            return side
    images, names = coco_names(truth)
    numbers = {key: frame_in_name(image) if isinstance(image, str) else image for key, image in images.items()}
    frames = numbers if None not in numbers.values() and len(set(numbers.values())) == len(numbers) else images
    if unknown := set(side.boxes["frame"]) - set(frames):
        raise EvmillError(f"{result} has the image id {min(unknown)}, which {truth} lacks.")
    labels = [names.get(label, label).lower() for label in side.boxes["label"]]
    return replace(side, boxes=side.boxes.assign(frame=side.boxes["frame"].map(frames), label=labels))
