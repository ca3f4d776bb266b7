"""The labels' precision and recall, estimated from a random draw of samples that a person checked."""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from evmill.arrays import Array
from evmill.geometry.boxes import iou
from evmill.inputs.boxes.audit_file import Audit
from evmill.inputs.boxes.corrections_file import ReviewedBox
from evmill.labels.detectors.blobs import CLASSLESS
from evmill.labels.table import BOX, FRAME_BOX, rows_by_frame
from evmill.labels.tracking import assign

AUDIT = Path("audit.json")
RIGHT_IOU = 0.5


@dataclass(frozen=True)
class AuditSummary:
    precision: float | None
    precision_interval: tuple[float, float] | None
    recall: float | None
    recall_interval: tuple[float, float] | None
    looked_at: int
    drawn: int
    population: int
    sequence: str | None
    outdated: bool

    def as_json(self) -> dict[str, Any]:
        return {key: list(value) if isinstance(value, tuple) else value for key, value in asdict(self).items()}

    def sentence(self) -> str:
        where = f" of {self.sequence}" if self.sequence else ""
        text = (
            f"Audit: {self.looked_at:,} samples were looked at, of {self.drawn:,} drawn at random from the "
            f"{self.population:,} labelled ones{where}."
        )
        if self.looked_at:
            text += (
                f" Before they were corrected, precision was {_figure(self.precision, self.precision_interval)} and "
                f"recall {_figure(self.recall, self.recall_interval)}, at an IoU of {RIGHT_IOU}."
            )
        if 0 < self.looked_at < self.drawn:
            text += " The audit is unfinished, and is biased if hard samples were skipped."
        if self.outdated:
            text += " It is outdated: the labels have changed since."
        return text


def audit_summary(audit: Audit, digests: Mapping[str, str | None]) -> AuditSummary:
    """Works out an audit's figures. `digests` has each view's `digest` from its labels' info."""
    counts = [count_right(sample.labels, sample.truth) for sample in audit.samples if sample.truth is not None]
    right, given, true = np.array(counts, float).reshape(-1, 3).T
    return AuditSummary(
        *ratio_with_interval(right, given),
        *ratio_with_interval(right, true),
        len(counts),
        len(audit.samples),
        audit.population,
        audit.only,
        is_outdated(audit, digests),
    )


def is_outdated(audit: Audit, digests: Mapping[str, str | None]) -> bool:
    """Names play no part, so a sequence may be renamed."""
    if audit.only:
        return audit.digest not in {joint_digest([digest]) for digest in digests.values()}
    return audit.digest != joint_digest(digests.values())


def count_right(labels: Sequence[ReviewedBox], truth: Sequence[ReviewedBox]) -> tuple[int, int, int]:
    """How many labels are right, how many there are, and how many objects. A label without a class claims none."""
    boxes = [np.array([each.box for each in side]).reshape(-1, 4) for side in (labels, truth)]
    agree = np.array([label.label in (true.label, CLASSLESS) for label in labels for true in truth], bool)
    overlap = iou(*boxes) * agree.reshape(len(labels), len(truth))
    return len(assign((overlap >= RIGHT_IOU).astype(float), 1)), len(labels), len(truth)


def ratio_with_interval(hits: Array, totals: Array) -> tuple[float | None, tuple[float, float] | None]:
    """The share of hits over samples, with its 95% interval.

    Boxes of one sample err together, so they count as fewer: Clopper and Pearson's interval at the effective number
    of boxes, after Korn and Graubard. A small draw may hold none of a few very bad samples, and then looks calmer than
    the dataset is, so the variance is taken as if one more sample had been drawn that is all wrong.
    """
    from scipy import stats

    hits, totals = hits[totals > 0], totals[totals > 0]
    if not len(totals):
        return None, None
    share, count = hits.sum() / totals.sum(), len(totals)
    worst = totals.mean() * (0 if share >= 0.5 else 1)
    more_hits, more_totals = np.append(hits, worst), np.append(totals, totals.mean())
    calm = more_hits.sum() / more_totals.sum()
    variance = (count + 1) / count * ((more_hits - calm * more_totals) ** 2).sum() / more_totals.sum() ** 2
    effective = min(calm * (1 - calm) / max(variance, 1e-12), totals.sum())
    effective *= (stats.norm.ppf(0.975) / stats.t.ppf(0.975, count)) ** 2
    low = stats.beta.ppf(0.025, share * effective, (1 - share) * effective + 1) if share > 0 else 0
    high = stats.beta.ppf(0.975, share * effective + 1, (1 - share) * effective) if share < 1 else 1
    return round(float(share), 4), (round(float(low), 4), round(float(high), 4))


def labels_digest(boxes: pd.DataFrame, frames: Array) -> str:
    """Hashes the classes and boxes of these samples. Those in the raw frame count, if any, since the grid may move."""
    in_frame = boxes[FRAME_BOX].to_numpy(float)
    places = np.where(np.isnan(in_frame), boxes[BOX].to_numpy(float), in_frame).round().astype(int).tolist()
    labels, rows_of = boxes["label"].to_numpy(), rows_by_frame(boxes)
    lines = []
    for frame in frames.tolist():
        sample = sorted(f"{labels[row]} {places[row]}" for row in rows_of.get(frame, ()))
        lines.append(f"{frame} {_digest(sample)}")
    return _digest(lines)


def joint_digest(digests: Iterable[str | None]) -> str:
    return _digest(sorted(map(str, digests)))


def _digest(lines: Iterable[str]) -> str:
    return hashlib.sha256("\n".join(lines).encode()).hexdigest()[:16]


def _figure(value: float | None, interval: tuple[float, float] | None) -> str:
    if value is None or interval is None:
        return "not defined"
    return (
        f"{value:.2f} (95% interval {np.floor(100 * interval[0]) / 100:.2f} to {np.ceil(100 * interval[1]) / 100:.2f})"
    )
