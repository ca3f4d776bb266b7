"""Loads the boxes of a truth and a result, and lines them up sequence by sequence."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from evmill.arrays import Size
from evmill.dataset.opening import is_dataset, open_dataset
from evmill.dataset.reader import Dataset
from evmill.errors import EvmillError, Notes
from evmill.outputs.evaluation import sides
from evmill.outputs.evaluation.frame_matching import FrameNumbers, common_frames
from evmill.outputs.evaluation.mot_rules import BENCHMARKS, likely_benchmark, scored_boxes
from evmill.outputs.evaluation.scored_samples import ScoredSamples, Submission, open_truth
from evmill.outputs.evaluation.sides import COLUMNS, ScoredSequence, labels_in, with_lower_case_labels
from evmill.outputs.evaluation.submissions import read_submission

_NO_CLASS = {"-1", "object"}
"""The labels of boxes that have no class."""

Side = dict[str, ScoredSequence]
"""The truth's or the result's sequences, by name."""


@dataclass(frozen=True)
class BoxPairing:
    """Holds one sequence's true and result boxes. `frame` is any value that sorts in time and is the same in both."""

    truth: pd.DataFrame
    result: pd.DataFrame
    tags: dict[str, str] = field(default_factory=dict)
    crowds: pd.DataFrame | None = None
    """Regions of the truth in which a result is neither right nor wrong. An empty label stands for every class."""
    image_ids: dict[Any, Any] = field(default_factory=dict)
    """The COCO id of each frame's image. pycocotools breaks ties between equal scores by them."""


@dataclass(frozen=True)
class _Comparison:
    """Holds what the user asked to compare, and the notes on how that went."""

    truth: Path
    result: Path
    notes: Notes
    only_moving: bool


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
    """Lines a result up with the truth. Each is a label file, a folder of them, a project or a publication.

    The arguments from `any_class` on are the options of `evmill evaluate`. With `rev`, the truth is that release.
    """
    dataset = open_truth(truth, split, rev)
    if split and not (dataset or is_dataset(result)):
        raise EvmillError("--split needs a project as the truth or the result.")
    if benchmark not in (None, *BENCHMARKS):
        raise EvmillError(f"--benchmark is {benchmark}, but must be one of {', '.join(BENCHMARKS)}.")

    comparison = _Comparison(truth, result, notes, only_moving=moving)
    truths, results = _load_sides(comparison, dataset, split, size)
    if len(truths) == len(results) == 1:  # two single sequences belong together, whatever their names
        results = dict(zip(truths, results.values(), strict=True))
    names = _common_sequences(comparison, truths, results, needs_all=bool(dataset))

    is_mot = truths[names[0]].format == "mot"
    if benchmark and not is_mot:
        raise EvmillError(f"--benchmark needs MOT files as the truth, and {truth} is none.")
    if is_mot and benchmark is None:
        true_sequences = [truths[name] for name in names]
        result_sequences = [results[name] for name in names]
        benchmark = "mot15" if any_class else likely_benchmark(true_sequences, result_sequences)

    pairs = [_pair(comparison, truths[name], results[name], benchmark) for name in names]
    if not any(len(pair.truth) for pair in pairs):
        raise EvmillError(f"{truth} has no box to score against.")

    is_result_mot = all(side.format == "mot" or side.is_mot_submission for side in results.values())
    if any_class or _cannot_compare_classes(pairs, is_result_mot, notes):
        return [_as_one_class(pair) for pair in pairs]
    _check_common_classes(pairs, _listed_classes(dataset, truths), notes)
    return pairs


def by_tag(score: Callable[[list[BoxPairing]], dict[str, Any]], pairs: list[BoxPairing]) -> dict[str, Any]:
    """Scores all sequences, and under `by_tag` those of each tag, as in `time=night`."""
    tags: set[tuple[str, str]] = set()
    for pair in pairs:
        tags.update(pair.tags.items())

    scores = score(pairs)
    tag_scores = {}
    for key, value in sorted(tags):
        tag_scores[f"{key}={value}"] = score([pair for pair in pairs if pair.tags.get(key) == value])
    return scores | {"by_tag": tag_scores} if tag_scores else scores


def _load_sides(
    comparison: _Comparison, dataset: Dataset | None, split: str | None, size: Size | None
) -> tuple[Side, Side]:
    """Reads the truth and the result. `dataset` is the truth, if that is a project or a publication."""
    is_result_a_dataset = is_dataset(comparison.result)
    if dataset and not is_result_a_dataset:
        submission = read_submission(ScoredSamples(dataset, split), comparison.result, comparison.notes)
        if submission:
            return _submitted_sides(dataset, split, submission)

    true_paths = {} if dataset else sides.sequence_files(comparison.truth, size)
    result_paths = {} if is_result_a_dataset else sides.sequence_files(comparison.result, size)
    are_both_mot = _are_mot(true_paths) and _are_mot(result_paths)
    true_files = sides.read_files(true_paths, size, are_both_mot, comparison.notes)
    result_files = sides.read_files(result_paths, size, are_both_mot, comparison.notes)

    if len(true_files) == len(result_files) == 1:
        [true_file] = true_files.values()
        [(name, result_file)] = result_files.items()
        if true_file.format == result_file.format == "coco":
            result_files = {name: sides.in_truths_ids(result_file, true_file)}

    truths = sides.dataset_sides(dataset, split) if dataset else sides.file_sides(true_files)
    if is_result_a_dataset:
        return truths, sides.dataset_sides(open_dataset(comparison.result), split)
    return truths, sides.file_sides(result_files)


def _are_mot(paths: dict[str, Path]) -> bool:
    return bool(paths) and all(map(sides.is_mot, paths.values()))


def _submitted_sides(dataset: Dataset, split: str | None, submission: Submission) -> tuple[Side, Side]:
    """Gives the truth, in the submission's classes, and the submitted boxes of each of its views."""
    merged = {label.lower(): name.lower() for label, name in submission.merged_classes.items()}
    submitted = with_lower_case_labels(submission.boxes).assign(role="object")
    rows_of_view = submitted.groupby("view").indices

    truths: Side = {}
    results: Side = {}
    for name, sequence in sides.dataset_sides(dataset, split, submission.views).items():
        true_boxes = sequence.boxes.assign(label=sequence.boxes["label"].replace(merged))
        result_boxes = submitted.iloc[rows_of_view.get(name, [])].reindex(columns=COLUMNS)
        truths[name] = replace(sequence, boxes=true_boxes)
        results[name] = replace(sequence, boxes=result_boxes, is_mot_submission=submission.is_mot)
    return truths, results


def _common_sequences(comparison: _Comparison, truths: Side, results: Side, needs_all: bool) -> list[str]:
    """Lists the sequences that both sides have. With `needs_all`, the result must have each that has true boxes."""
    names = [name for name in truths if name in results]
    if not names:
        listed = ", ".join(list(truths)[:5])
        raise EvmillError(f"{comparison.truth} has the sequences {listed}, and {comparison.result} has none of them.")

    lacking = [name for name in truths if name not in results and len(truths[name].boxes)]
    if needs_all and lacking:
        listed = ", ".join(lacking)
        raise EvmillError(f"{comparison.result} was not scored, since it lacks {listed}. --split scores one split.")

    if one_sided := sorted(set(truths) ^ set(results)):
        comparison.notes.warn(f"Only one side has {', '.join(one_sided[:10])}; they are not scored.")
    return names


def _pair(
    comparison: _Comparison, true_side: ScoredSequence, result_side: ScoredSequence, benchmark: str | None
) -> BoxPairing:
    """Numbers one sequence's frames alike on both sides, and keeps the boxes that are scored."""
    true_frames, result_frames = common_frames(true_side, result_side, comparison.notes)
    truth = true_side.boxes.assign(frame=true_side.boxes["frame"].map(true_frames))
    result = result_side.boxes.assign(frame=result_side.boxes["frame"].map(result_frames))

    if true_side.labelled is not None:
        labelled = {true_frames[key] for key in true_side.labelled}
        result = _in_labelled_frames(comparison, result, result_frames, labelled)
    for side, frames in ((true_side, true_frames), (result_side, result_frames)):
        if side.chosen is not None:
            chosen = {frames[key] for key in side.chosen}
            truth = truth[truth["frame"].isin(chosen)]
            result = result[result["frame"].isin(chosen)]

    if result_side.format != "mot":
        result = result[result["role"] != "crowd"]
    if benchmark:
        truth, result = scored_boxes(truth, result, benchmark, str(comparison.truth), comparison.notes)
    elif true_side.format == "coco":
        truth = _with_ignored_as_objects(comparison, truth)
    is_object = truth["role"] == "object"
    crowds = truth[~is_object]
    truth = truth[is_object]
    if comparison.only_moving:
        truth = _without_standing(truth)
        result = _without_standing(result)

    image_ids = {true_frames[key]: image.id for key, image in true_side.images.items() if image.id is not None}
    return BoxPairing(truth, result, true_side.tags | result_side.tags, crowds, image_ids)


def _in_labelled_frames(
    comparison: _Comparison, result: pd.DataFrame, result_frames: FrameNumbers, labelled: set[int]
) -> pd.DataFrame:
    """Keeps the result's boxes in the frames that the truth labels, and refuses a result that has no such frame."""
    if labelled and len(result) and labelled.isdisjoint(result_frames.values()):
        raise EvmillError(
            f"{comparison.result} and {comparison.truth} have no image in common. Do they name or number them alike?"
        )
    is_labelled = result["frame"].isin(labelled)
    dropped = int((~is_labelled).sum())
    comparison.notes.drop(comparison.result, dropped, "boxes", "the truth does not label their images")
    return result[is_labelled]


def _with_ignored_as_objects(comparison: _Comparison, truth: pd.DataFrame) -> pd.DataFrame:
    """Makes the boxes that a COCO truth marks `ignore` count, as they do in pycocotools."""
    if not (truth["role"] == "ignored").any():
        return truth
    comparison.notes.warn(
        f"{comparison.truth}: boxes marked `ignore` count as objects, since pycocotools honours `iscrowd` alone."
    )
    return truth.assign(role=truth["role"].replace("ignored", "object"))


def _without_standing(boxes: pd.DataFrame) -> pd.DataFrame:
    """Keeps the boxes that move, and those of which that is not known."""
    return boxes[boxes["moving"].ne(False)]


def _listed_classes(dataset: Dataset | None, truths: Side) -> set[str]:
    """Gives the classes that the truth's dataset or files list, whether or not a box has them."""
    classes = list(dataset.classes) if dataset else []
    for sequence in truths.values():
        if sequence.file:
            classes += sequence.file.categories.values()
    return {name.lower() for name in classes}


def _cannot_compare_classes(pairs: list[BoxPairing], is_result_mot: bool, notes: Notes) -> bool:
    """Tells whether the truth has no classes, or the result is in MOT files without them.

    In any other format `object` is a class like the rest, or a result could gain by naming no class.
    """
    true_labels = labels_in(pair.truth for pair in pairs)
    result_labels = labels_in(pair.result for pair in pairs)

    is_classless = _has_no_classes(true_labels) or (is_result_mot and _has_no_classes(result_labels))
    if is_classless and len(true_labels | result_labels) > 2:
        notes.warn("One side has no classes, so all classes are taken as one.")
    return is_classless


def _check_common_classes(pairs: list[BoxPairing], listed: set[str], notes: Notes) -> None:
    """Warns of a result that shares no class with the true boxes, or refuses it if the truth lists none of its own."""
    true_labels = labels_in(pair.truth for pair in pairs)
    result_labels = labels_in(pair.result for pair in pairs)
    if not result_labels or result_labels & true_labels:
        return

    true_names = ", ".join(sorted(true_labels)[:8])
    result_names = ", ".join(sorted(result_labels)[:8])
    problem = (
        f"The truth's classes ({true_names}) and the result's ({result_names}) "
        "have none in common. Use the same names, or give --any-class."
    )
    if result_labels.isdisjoint(listed):
        raise EvmillError(problem)
    notes.warn(problem)


def _has_no_classes(labels: set[str]) -> bool:
    """Tells whether a side has boxes, and none of them has a class."""
    return bool(labels) and labels <= _NO_CLASS


def _as_one_class(pair: BoxPairing) -> BoxPairing:
    """Gives all objects one class, and lets each crowd stand for it."""
    return replace(
        pair,
        truth=pair.truth.assign(label="object"),
        result=pair.result.assign(label="object"),
        crowds=None if pair.crowds is None else pair.crowds.assign(label=""),
    )
