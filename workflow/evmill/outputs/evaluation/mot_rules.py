"""Applies MOTChallenge's rules for which boxes are scored, as TrackEval does."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from evmill.arrays import Array
from evmill.errors import EvmillError, Notes
from evmill.geometry.boxes import iou
from evmill.inputs.boxes.class_tables import TABLES, class_table
from evmill.inputs.boxes.mot import benchmark_of
from evmill.labels.table import BOX
from evmill.outputs.evaluation.sides import ScoredSequence, labels_in

BENCHMARKS = ("mot15", "mot16", "mot17", "mot20", "classes")

_CLASS_NAMES = TABLES["motchallenge"]
_NAME_OF_NUMBER = {str(number): name for number, name in enumerate(_CLASS_NAMES, 1)}
"""MOT files count classes from 1."""
_DISTRACTORS = ("person on vehicle", "static person", "distractor", "reflection")
"""A result on a true box of one of these classes is neither right nor wrong."""
_MOT20_DISTRACTORS = (*_DISTRACTORS, "non-motorised vehicle")
_NO_CLASS = {"-1", "0", "1"}
"""The values that a tracker without classes writes in their column."""
_TELLING_CLASS = 6
"""The place, from 0, of the class by which MOTChallenge's list of classes is told from another."""
_MATCHING_IOU = 0.5
"""TrackEval matches two boxes from this IoU on."""
_EPSILON = np.finfo(float).eps


def likely_benchmark(truths: list[ScoredSequence], results: list[ScoredSequence]) -> str:
    """Chooses one of `BENCHMARKS`. It is TrackEval's default, MOT17, wherever TrackEval would accept the files so."""
    paths = [side.file.path for side in truths if side.file]
    named = _benchmark_named_in(paths)
    if results[0].format != "mot":
        return named or "classes"
    if not labels_in(side.boxes for side in results) <= _NO_CLASS:
        return "classes"

    true_labels = labels_in(side.boxes for side in truths)
    have_own_classes = [_has_own_classes(path) for path in paths]
    if true_labels <= set(_NAME_OF_NUMBER) and not any(have_own_classes):
        return named or "mot17"
    return "mot15" if true_labels == {"-1"} else "classes"


def scored_boxes(
    truth: pd.DataFrame, result: pd.DataFrame, benchmark: str, source: str, notes: Notes
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Gives the true and the result boxes that a benchmark scores.

    `truth` comes from the MOT file `source`, and has that file's seventh column as `confidence`.
    """
    truth = truth.assign(role="object")
    result = result.assign(role="object")
    is_target = _is_flagged(truth["confidence"].to_numpy(np.float64), source, notes)
    if benchmark == "classes":
        return truth[is_target], result

    if benchmark != "mot15":
        classes = _true_classes(truth, benchmark, source)
        is_pedestrian = (classes == "pedestrian").to_numpy()
        if (is_target & ~is_pedestrian).any():
            notes.warn(f"By {benchmark.upper()}'s rules only class 1 is scored. --any-class scores all classes as one.")
        is_target &= is_pedestrian
        distractors = _MOT20_DISTRACTORS if benchmark == "mot20" else _DISTRACTORS
        result = _scored_people(truth, result, classes.isin(distractors))
    return truth[is_target].assign(label="pedestrian"), result.assign(label="pedestrian")


def matched_rows(truth: pd.DataFrame, result: pd.DataFrame) -> Array:
    """Gives for each result box the position of the true box that it matches at an IoU of 0.5, or -1."""
    true_boxes = truth[BOX].to_numpy(np.float64)
    result_boxes = result[BOX].to_numpy(np.float64)
    true_rows_by_frame = truth.groupby("frame").indices

    partners = np.full(len(result), -1)
    for frame, result_rows in result.groupby("frame").indices.items():
        if frame not in true_rows_by_frame:
            continue
        true_rows = true_rows_by_frame[frame]
        ious = iou(true_boxes[true_rows], result_boxes[result_rows])
        ious[ious < _MATCHING_IOU - _EPSILON] = 0
        rows, columns = linear_sum_assignment(-ious)
        is_match = ious[rows, columns] > _EPSILON
        partners[result_rows[columns[is_match]]] = true_rows[rows[is_match]]
    return partners


def _benchmark_named_in(paths: list[Path]) -> str | None:
    """Gives the first benchmark that a truth's path names, in lower case."""
    for path in paths:
        if name := benchmark_of(path):
            return name.lower()
    return None


def _has_own_classes(path: Path) -> bool:
    """Tells whether a list of classes other than MOTChallenge's lies beside a MOT file."""
    names = class_table(None, path.parent).names
    return len(names) > 1 and names.get(_TELLING_CLASS, "").lower() != _CLASS_NAMES[_TELLING_CLASS]


def _true_classes(truth: pd.DataFrame, benchmark: str, source: str) -> pd.Series:
    """Gives the name of each true box's class, and refuses a class that MOTChallenge lacks."""
    classes = truth["label"].map(lambda label: _NAME_OF_NUMBER.get(label, label))
    if unknown := set(classes) - set(_CLASS_NAMES):
        raise EvmillError(f"{source} has the class {min(unknown)}, which {benchmark} lacks. Check --benchmark.")
    return classes


def _scored_people(truth: pd.DataFrame, result: pd.DataFrame, is_distractor: pd.Series) -> pd.DataFrame:
    """Keeps the result's people, or all its boxes if it names none, except those that match a distractor."""
    is_person = result["label"].isin(["pedestrian", "person"])
    if is_person.any():
        result = result[is_person]
    is_on_distractor = np.isin(matched_rows(truth, result), np.flatnonzero(is_distractor))
    return result[~is_on_distractor]


def _is_flagged(values: Array, source: str, notes: Notes) -> Array:
    """Tells by the seventh column of a MOT truth which boxes count.

    TrackEval cuts the value to a whole number. A column of nothing but fractions holds scores, and no flags.
    """
    is_flagged = np.trunc(values) != 0
    if not is_flagged.any():
        return values != 0
    is_fraction = ~is_flagged & (values != 0)
    notes.drop(source, int(is_fraction.sum()), "boxes", "TrackEval ignores a true box whose seventh value is below 1")
    return is_flagged
