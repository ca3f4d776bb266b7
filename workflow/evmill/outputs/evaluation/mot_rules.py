"""MOTChallenge's rules for what is scored, as TrackEval applies them."""

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from evmill.arrays import Array
from evmill.errors import EvmillError, Notes
from evmill.geometry.boxes import iou
from evmill.inputs.boxes.class_tables import TABLES, class_table
from evmill.inputs.boxes.mot import benchmark_of
from evmill.labels.table import BOX
from evmill.outputs.evaluation.sides import ScoredSequence

BENCHMARKS = ("mot15", "mot16", "mot17", "mot20", "classes")
_NAMES = TABLES["motchallenge"]
_BY_NUMBER = {str(number): name for number, name in enumerate(_NAMES, 1)}
_DISTRACTORS = ("person on vehicle", "static person", "distractor", "reflection")
_NO_CLASS = {"-1", "0", "1"}
_EPSILON = np.finfo(float).eps


def likely_benchmark(truths: list[ScoredSequence], results: list[ScoredSequence]) -> str:
    """TrackEval's default, MOT17, wherever TrackEval would accept the files under it."""
    ours, theirs = ({label for side in sides for label in side.boxes["label"]} for sides in (truths, results))
    paths = [side.file.path for side in truths if side.file]
    named = next(filter(None, map(benchmark_of, paths)), None)
    if results[0].format != "mot":
        return named.lower() if named else "classes"
    if not theirs <= _NO_CLASS:
        return "classes"
    own_names = [class_table(None, path.parent).names for path in paths]
    if not ours <= set(_BY_NUMBER) or any(
        len(names) > 1 and names.get(6, "").lower() != _NAMES[6] for names in own_names
    ):
        return "mot15" if ours == {"-1"} else "classes"
    return named.lower() if named else "mot17"


def scored_boxes(
    truth: pd.DataFrame, result: pd.DataFrame, benchmark: str, source: str, notes: Notes
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """`truth` is a MOT file's, with the seventh column for `confidence`."""
    truth, result = truth.assign(role="object"), result.assign(role="object")
    is_target = _is_flagged(truth["confidence"].to_numpy(np.float64), source, notes)
    if benchmark == "classes":
        return truth[is_target], result
    if benchmark != "mot15":
        names = truth["label"].map(lambda label: _BY_NUMBER.get(label, label))
        if strange := set(names) - set(_NAMES):
            raise EvmillError(f"{source} has the class {min(strange)}, which {benchmark} lacks. Check --benchmark.")
        if (is_target & (names != "pedestrian")).any():
            notes.warn(f"By {benchmark.upper()}'s rules only class 1 is scored. --any-class scores all classes as one.")
        is_target &= (names == "pedestrian").to_numpy()
        is_person = result["label"].isin(["pedestrian", "person"])
        result = result[is_person] if is_person.any() else result
        distractors = [*_DISTRACTORS, "non-motorised vehicle"] if benchmark == "mot20" else _DISTRACTORS
        partners = matched_rows(truth, result)
        result = result[~np.isin(partners, np.flatnonzero(names.isin(distractors)))]
    return truth[is_target].assign(label="pedestrian"), result.assign(label="pedestrian")


def _is_flagged(values: Array, source: str, notes: Notes) -> Array:
    """TrackEval cuts the value to a whole number. A column of nothing but fractions holds scores, and no flags."""
    is_flagged = np.trunc(values) != 0
    if not is_flagged.any():
        return values != 0
    cut = int((~is_flagged & (values != 0)).sum())
    notes.drop(source, cut, "boxes", "TrackEval ignores a true box whose seventh value is below 1")
    return is_flagged


def matched_rows(truth: pd.DataFrame, result: pd.DataFrame) -> Array:
    """For each result box, the position of the true box that it matches at an IoU of 0.5, or -1."""
    partners, true_rows = np.full(len(result), -1), truth.groupby("frame").indices
    ours, theirs = truth[BOX].to_numpy(np.float64), result[BOX].to_numpy(np.float64)
    for frame, rows in result.groupby("frame").indices.items():
        if frame in true_rows:
            overlap = iou(ours[true_rows[frame]], theirs[rows])
            overlap[overlap < 0.5 - _EPSILON] = 0
            chosen, columns = linear_sum_assignment(-overlap)
            is_match = overlap[chosen, columns] > _EPSILON
            partners[rows[columns[is_match]]] = true_rows[frame][chosen[is_match]]
    return partners
