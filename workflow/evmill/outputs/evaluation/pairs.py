"""Loads a truth and a result, and lines them up sequence by sequence."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from evmill.arrays import Size
from evmill.dataset.opening import is_dataset, open_dataset
from evmill.dataset.reader import Dataset
from evmill.errors import EvmillError, Notes
from evmill.inputs.boxes.records import ImageKey, frame_in_name
from evmill.outputs.evaluation import sides
from evmill.outputs.evaluation.mot_rules import BENCHMARKS, likely_benchmark, scored_boxes
from evmill.outputs.evaluation.sides import COLUMNS, ScoredSequence
from evmill.outputs.evaluation.submissions import Scored, Submission, open_truth, read_submission
from evmill.parts import natural_order

Frames = dict[ImageKey, int]


@dataclass(frozen=True)
class BoxPairing:
    """One sequence's boxes on both sides. `frame` is any value that sorts in time and is the same on both."""

    truth: pd.DataFrame
    result: pd.DataFrame
    tags: dict[str, str] = field(default_factory=dict)
    crowds: pd.DataFrame | None = None
    """Regions of the truth in which a result is neither right nor wrong. An empty label stands for every class."""
    image_ids: dict[Any, Any] = field(default_factory=dict)
    """COCO's, by frame. pycocotools breaks ties between equal scores by them."""


def load_pairs(
    truth: Path,
    result: Path,
    notes: Notes,
    any_class: bool = False,
    moving: bool = False,
    split: str | None = None,
    size: Size | None = None,
    benchmark: str | None = None,
    rev: str | None = None,
) -> list[BoxPairing]:
    """Lines a result up with the truth. With `rev`, the truth is that release of a project."""
    dataset = open_truth(truth, split, rev)
    if split and not (dataset or is_dataset(result)):
        raise EvmillError("--split needs a project as the truth or the result.")
    if benchmark not in (None, *BENCHMARKS):
        raise EvmillError(f"--benchmark is {benchmark}, but must be one of {', '.join(BENCHMARKS)}.")
    truths, results = _load(truth, dataset, result, split, size, notes)
    if len(truths) == len(results) == 1:
        results = dict(zip(truths, results.values(), strict=True))
    names = [name for name in truths if name in results]
    if not names:
        raise EvmillError(f"{truth} has the sequences {', '.join(list(truths)[:5])}, and {result} has none of them.")
    if dataset and (lacking := [name for name, side in truths.items() if name not in results and len(side.boxes)]):
        raise EvmillError(f"{result} was not scored, since it lacks {', '.join(lacking)}. --split scores one split.")
    if lacking := sorted(set(truths) ^ set(results)):
        notes.warn(f"Only one side has {', '.join(lacking[:10])}; they are not scored.")
    if truths[names[0]].format != "mot":
        if benchmark:
            raise EvmillError(f"--benchmark needs MOT files as the truth, and {truth} is none.")
    elif benchmark is None:
        benchmark = "mot15" if any_class else likely_benchmark([truths[n] for n in names], [results[n] for n in names])
    pairs = [_pair(truths[name], results[name], benchmark, moving, (truth, result), notes) for name in names]
    if not any(len(pair.truth) for pair in pairs):
        raise EvmillError(f"{truth} has no box to score against.")
    known = {name.lower() for side in truths.values() if side.file for name in side.file.categories.values()}
    return _with_common_classes(pairs, any_class, known, notes)


def by_tag(score: Callable[[list[BoxPairing]], dict[str, Any]], pairs: list[BoxPairing]) -> dict[str, Any]:
    tags = sorted({tag for pair in pairs for tag in pair.tags.items()})
    groups = {f"{key}={value}": [pair for pair in pairs if pair.tags.get(key) == value] for key, value in tags}
    return score(pairs) | ({"by_tag": {name: score(group) for name, group in groups.items()}} if groups else {})


def _load(
    truth: Path, dataset: Dataset | None, result: Path, split: str | None, size: Size | None, notes: Notes
) -> tuple[dict[str, ScoredSequence], dict[str, ScoredSequence]]:
    if dataset and not is_dataset(result) and (found := read_submission(Scored(dataset, split), result, notes)):
        return _submitted_sides(dataset, split, found)
    listed = [
        {} if dataset else sides.sequence_files(truth, size),
        {} if is_dataset(result) else sides.sequence_files(result, size),
    ]
    are_mot = all(files and all(map(sides.is_mot, files.values())) for files in listed)
    ours, theirs = (sides.read_files(files, size, are_mot, notes) for files in listed)
    if len(ours) == len(theirs) == 1:
        (true_file,), ((name, result_file),) = ours.values(), theirs.items()
        if true_file.format == result_file.format == "coco":
            theirs = {name: sides.in_truths_ids(result_file, true_file)}
    return (
        sides.dataset_sides(dataset, split) if dataset else sides.file_sides(ours),
        sides.file_sides(theirs) if theirs else sides.dataset_sides(open_dataset(result), split),
    )


def _submitted_sides(
    dataset: Dataset, split: str | None, found: Submission
) -> tuple[dict[str, ScoredSequence], dict[str, ScoredSequence]]:
    merged = {label.lower(): name.lower() for label, name in found.merged.items()}
    boxes = found.boxes.assign(label=found.boxes["label"].astype(object).map(str.lower), role="object")
    rows_of = boxes.groupby("view").indices
    truths, results = {}, {}
    for name, side in sides.dataset_sides(dataset, split, found.views).items():
        truths[name] = replace(side, boxes=side.boxes.assign(label=side.boxes["label"].replace(merged)))
        results[name] = replace(side, boxes=boxes.iloc[rows_of.get(name, [])].reindex(columns=COLUMNS))
    return truths, results


def _pair(
    ours: ScoredSequence,
    theirs: ScoredSequence,
    benchmark: str | None,
    moving: bool,
    paths: tuple[Path, Path],
    notes: Notes,
) -> BoxPairing:
    our_frames, their_frames = _common_frames(ours, theirs, notes)
    truth = ours.boxes.assign(frame=ours.boxes["frame"].map(our_frames))
    result = theirs.boxes.assign(frame=theirs.boxes["frame"].map(their_frames))
    if ours.labelled is not None:
        labelled = {our_frames[key] for key in ours.labelled}
        is_labelled = result["frame"].isin(labelled)
        if labelled and len(result) and not labelled & set(their_frames.values()):
            raise EvmillError(f"{paths[1]} and {paths[0]} have no image in common. Do they name or number them alike?")
        notes.drop(paths[1], int((~is_labelled).sum()), "boxes", "the truth does not label their images")
        result = result[is_labelled]
    for side, frames in ((ours, our_frames), (theirs, their_frames)):
        if side.chosen is not None:
            chosen = {frames[key] for key in side.chosen}
            truth, result = truth[truth["frame"].isin(chosen)], result[result["frame"].isin(chosen)]
    if theirs.format != "mot":
        result = result[result["role"] != "crowd"]
    if benchmark:
        truth, result = scored_boxes(truth, result, benchmark, str(paths[0]), notes)
    elif ours.format == "coco" and (truth["role"] == "ignored").any():
        notes.warn(f"{paths[0]}: boxes marked `ignore` count as objects, since pycocotools honours `iscrowd` alone.")
        truth = truth.assign(role=truth["role"].replace("ignored", "object"))
    crowds, truth = truth[truth["role"] != "object"], truth[truth["role"] == "object"]
    if moving:
        truth, result = truth[truth["moving"].ne(False)], result[result["moving"].ne(False)]
    ids = {our_frames[key]: image.id for key, image in ours.images.items() if image.id is not None}
    return BoxPairing(truth, result, ours.tags | theirs.tags, crowds, ids)


def _common_frames(ours: ScoredSequence, theirs: ScoredSequence, notes: Notes) -> tuple[Frames, Frames]:
    """A number for each image, which is the same on both sides: by instant, by name, or by the images' numbers."""
    if ours.format == theirs.format and ours.format in ("mot", "npy", "project"):
        if ours.format == "mot" and (-1 in ours.images) < (-1 in theirs.images):
            notes.warn("The result has a frame 0, and the truth has none. MOT files count frames from 1.")
        return {key: int(key) for key in ours.images}, {key: int(key) for key in theirs.images}
    our_times, their_times = _instants(ours), _instants(theirs)
    if set(our_times.values()) & set(their_times.values()):
        return our_times, their_times
    our_names, their_names = ({key: image.name for key, image in side.images.items()} for side in (ours, theirs))
    names = {*our_names.values(), *their_names.values()}
    if None not in names and set(our_names.values()) & set(their_names.values()):
        ranks = {name: rank for rank, name in enumerate(natural_order([f"{name}.x" for name in names]))}
        our_ranks, their_ranks = ({k: ranks[f"{n}.x"] for k, n in named.items()} for named in (our_names, their_names))
        return our_ranks, their_ranks
    return _numbered(ours, theirs, notes), _numbered(theirs, ours, notes)


def _instants(side: ScoredSequence) -> Frames:
    times_us = {key: image.t_us for key, image in side.images.items() if image.t_us is not None}
    if len(times_us) == len(side.images):
        return times_us
    return {key: int(key) for key in side.images} if side.format == "npy" else {}


def _numbered(side: ScoredSequence, other: ScoredSequence, notes: Notes) -> Frames:
    numbers = {}
    for key, image in side.images.items():
        number = frame_in_name(image.name or "") if image.number is None else image.number
        if number is None:
            raise EvmillError(f"{image.place}: the two sides have no image in common. Do they name or time them alike?")
        numbers[key] = number
    if len(set(numbers.values())) < len(numbers):
        raise EvmillError(f"{image.place}: several images end in one number, and the other side lacks their names.")
    first = side.file.first_number if side.file else 0
    if 0 in numbers.values():
        first = 0
    elif first is None and side.file and numbers and other.format in ("mot", "project"):
        first = int(other.format == "mot" and not side.file.view)
        notes.warn(f"{side.file.path} does not say how it counts frames, so they are counted from {first}.")
    return {key: number - (first or 0) for key, number in numbers.items()}


def _with_common_classes(pairs: list[BoxPairing], any_class: bool, known: set[str], notes: Notes) -> list[BoxPairing]:
    ours, theirs = ({label for pair in pairs for label in getattr(pair, side)["label"]} for side in ("truth", "result"))
    is_classless = any(labels and labels <= {"-1", "object"} for labels in (ours, theirs))
    if is_classless and not any_class and len(ours | theirs) > 2:
        notes.warn("One side has no classes, so all classes are taken as one.")
    if any_class or is_classless:
        return [_as_one_class(pair) for pair in pairs]
    if theirs and not theirs & (ours | known):
        raise EvmillError(
            f"The truth's classes ({', '.join(sorted(ours)[:8])}) and the result's ({', '.join(sorted(theirs)[:8])}) "
            "have none in common. Use the same names, or give --any-class."
        )
    return pairs


def _as_one_class(pair: BoxPairing) -> BoxPairing:
    crowds = None if pair.crowds is None else pair.crowds.assign(label="")
    return replace(
        pair, truth=pair.truth.assign(label="object"), result=pair.result.assign(label="object"), crowds=crowds
    )
