"""Estimates the labels' precision and recall from a random draw of samples that a person checked."""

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
from evmill.labels.tracking.trackers import assign

AUDIT = Path("audit.json")
_RIGHT_IOU = 0.5
"""A label is right if it overlaps a true box of its class this much, as in Pascal VOC."""
_LOW_QUANTILE = 0.025
"""The lower end of a 95% interval."""
_HIGH_QUANTILE = 0.975
"""The upper end of a 95% interval."""

Interval = tuple[float, float]


@dataclass(frozen=True)
class AuditSummary:
    """An audit's figures, with their 95% intervals. A figure is None if there was no box to count."""

    precision: float | None
    precision_interval: Interval | None
    recall: float | None
    recall_interval: Interval | None
    looked_at: int
    """The number of samples that a person has checked."""
    drawn: int
    """The number of samples that were drawn."""
    population: int
    """The number of labelled samples that they were drawn from."""
    sequence: str | None
    """The sequence that was drawn from, if not the whole dataset."""
    outdated: bool
    """The labels have changed since the draw."""

    def as_json(self) -> dict[str, Any]:
        content = asdict(self)
        for name, value in content.items():
            if isinstance(value, tuple):
                content[name] = list(value)
        return content

    def sentence(self) -> str:
        """Puts the figures and their limits into words, for the report and the terminal."""
        where = f" of {self.sequence}" if self.sequence else ""
        text = (
            f"Audit: {self.looked_at:,} samples were looked at, of {self.drawn:,} drawn at random from the "
            f"{self.population:,} labelled ones{where}."
        )
        if self.looked_at:
            precision = _figure_text(self.precision, self.precision_interval)
            recall = _figure_text(self.recall, self.recall_interval)
            text += (
                f" Before they were corrected, precision was {precision} and recall {recall}, "
                f"at an IoU of {_RIGHT_IOU}."
            )
        if 0 < self.looked_at < self.drawn:
            text += " The audit is unfinished, and is biased if hard samples were skipped."
        if self.outdated:
            text += " It is outdated: the labels have changed since."
        return text


def audit_summary(audit: Audit, digests: Mapping[str, str | None]) -> AuditSummary:
    """Works out an audit's figures. `digests` has each view's `digest` from its labels' info."""
    counts = [count_right(sample.labels, sample.truth) for sample in audit.samples if sample.truth is not None]
    right, labels, objects = np.array(counts, float).reshape(-1, 3).T
    precision, precision_interval = ratio_with_interval(right, labels)
    recall, recall_interval = ratio_with_interval(right, objects)
    return AuditSummary(
        precision,
        precision_interval,
        recall,
        recall_interval,
        looked_at=len(counts),
        drawn=len(audit.samples),
        population=audit.population,
        sequence=audit.only,
        outdated=is_outdated(audit, digests),
    )


def is_outdated(audit: Audit, digests: Mapping[str, str | None]) -> bool:
    """Tells whether the labels have changed since an audit's draw. Names play no part, so a sequence may be renamed."""
    if audit.only:
        return audit.digest not in {joint_digest([digest]) for digest in digests.values()}
    return audit.digest != joint_digest(digests.values())


def count_right(labels: Sequence[ReviewedBox], truth: Sequence[ReviewedBox]) -> tuple[int, int, int]:
    """Counts one sample's right labels, all its labels, and its true objects. A label without a class fits any."""
    class_fits = np.zeros((len(labels), len(truth)), bool)
    for row, label in enumerate(labels):
        class_fits[row] = [label.label in (true.label, CLASSLESS) for true in truth]
    overlaps = iou(_box_array(labels), _box_array(truth))
    may_pair = class_fits & (overlaps >= _RIGHT_IOU)
    pairs = assign(may_pair.astype(float), 1)
    return len(pairs), len(labels), len(truth)


def ratio_with_interval(hits: Array, totals: Array) -> tuple[float | None, Interval | None]:
    """Gives the share of hits over all samples with its 95% interval, from each sample's counts of hits and of boxes.

    Boxes of one sample err together, so they count as fewer: this is Clopper and Pearson's interval at the effective
    number of boxes, after Korn and Graubard. Both are None if no sample has a box.
    """
    from scipy import stats

    has_boxes = totals > 0
    hits = hits[has_boxes]
    totals = totals[has_boxes]
    if not len(totals):
        return None, None

    share = hits.sum() / totals.sum()
    effective = _effective_boxes(hits, totals, share)
    # The variance is itself estimated from few samples, which Student's t allows for.
    effective *= (stats.norm.ppf(_HIGH_QUANTILE) / stats.t.ppf(_HIGH_QUANTILE, len(totals))) ** 2
    successes = share * effective
    failures = (1 - share) * effective
    low = stats.beta.ppf(_LOW_QUANTILE, successes, failures + 1) if share > 0 else 0
    high = stats.beta.ppf(_HIGH_QUANTILE, successes + 1, failures) if share < 1 else 1
    return round(float(share), 4), (round(float(low), 4), round(float(high), 4))


def labels_digest(boxes: pd.DataFrame, frames: Array) -> str:
    """Hashes the classes and boxes of these samples. Those in the raw frame count, if any, since the grid may move."""
    in_frame = boxes[FRAME_BOX].to_numpy(float)
    places = np.where(np.isnan(in_frame), boxes[BOX].to_numpy(float), in_frame)
    whole_pixels = places.round().astype(int).tolist()
    labels = boxes["label"].to_numpy()
    rows_of = rows_by_frame(boxes)

    lines = []
    for frame in frames.tolist():
        sample = sorted(f"{labels[row]} {whole_pixels[row]}" for row in rows_of.get(frame, ()))
        lines.append(f"{frame} {_digest(sample)}")
    return _digest(lines)


def joint_digest(digests: Iterable[str | None]) -> str:
    """Hashes the digests of several sequences, in any order."""
    return _digest(sorted(map(str, digests)))


def _effective_boxes(hits: Array, totals: Array, share: float) -> float:
    """Gives the number of independent boxes whose share of hits would vary as much as that of these samples.

    A small draw may hold none of a few very bad samples, and then varies less than the dataset does. So one more
    sample of average size is added, which is all wrong if most boxes are right, and all right otherwise.
    """
    count = len(totals)
    added_total = totals.mean()
    added_hits = 0.0 if share >= 0.5 else added_total
    padded_hits = np.append(hits, added_hits)
    padded_totals = np.append(totals, added_total)

    padded_share = padded_hits.sum() / padded_totals.sum()
    residuals = padded_hits - padded_share * padded_totals
    variance = (count + 1) / count * (residuals**2).sum() / padded_totals.sum() ** 2
    effective = padded_share * (1 - padded_share) / max(variance, 1e-12)
    return float(min(effective, totals.sum()))


def _box_array(boxes: Sequence[ReviewedBox]) -> Array:
    return np.array([box.box for box in boxes]).reshape(-1, 4)


def _digest(lines: Iterable[str]) -> str:
    return hashlib.sha256("\n".join(lines).encode()).hexdigest()[:16]


def _figure_text(value: float | None, interval: Interval | None) -> str:
    """Writes a figure to two decimals, with its interval rounded outwards."""
    if value is None or interval is None:
        return "not defined"
    low = np.floor(100 * interval[0]) / 100
    high = np.ceil(100 * interval[1]) / 100
    return f"{value:.2f} (95% interval {low:.2f} to {high:.2f})"
