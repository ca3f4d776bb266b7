"""Writes the folder of `evmill figures`."""

from collections.abc import Collection
from pathlib import Path

import numpy as np
from PIL import Image

from evmill.arrays import Array
from evmill.dataset.reader import Dataset
from evmill.dataset.sample import Sample
from evmill.dataset.sequence import Sequence
from evmill.outputs.figures.charts import write_charts
from evmill.outputs.figures.tables import latex_table, tables_of
from evmill.outputs.plain_text import as_csv
from evmill.outputs.report.previews import spread
from evmill.outputs.report.statistics import Statistics, measure
from evmill.outputs.report.summary import Summary, boxes_per_sample, summarise
from evmill.outputs.viewing.sheets import sheet_of
from evmill.outputs.withholding import is_hidden, public_summary

_MOST_SHEETS = 12
"""At most this many sequences get a sheet, so that a large dataset takes no longer than a small one."""
_SHEET_SAMPLES = 3
"""A sheet has at most one sample from each of this many equal parts of its sequence."""


def write_figures(dataset: Dataset, folder: Path, withheld: Collection[str]) -> None:
    """Writes tables, charts and sheets of samples. None of them shows or counts the labels of the `withheld` splits."""
    sequences = list(map(dataset.sequence, dataset.sequences))
    summaries = {sequence.name: _summary(sequence, withheld) for sequence in sequences}
    statistics = measure(dataset, summaries)
    statistics.withheld = [*withheld, *dataset.withheld]

    for kind in ("tables", "charts", "samples"):
        (folder / kind).mkdir(parents=True, exist_ok=True)
    _write_tables(statistics, folder / "tables")
    write_charts(statistics, folder / "charts")
    _write_sheets(sequences, statistics.withheld, folder / "samples")


def _summary(sequence: Sequence, withheld: Collection[str]) -> Summary:
    """Gives a sequence's public figures. Those that an earlier release did not store are measured now."""
    summary = public_summary(sequence, withheld)
    if "cameras" in summary:
        return summary
    return summarise(sequence) | summary


def _write_tables(statistics: Statistics, folder: Path) -> None:
    """Writes each table as CSV and as LaTeX."""
    for name, table in tables_of(statistics).items():
        (folder / f"{name}.csv").write_bytes(as_csv(table))
        (folder / f"{name}.tex").write_text(latex_table(table), encoding="utf-8")


def _write_sheets(sequences: list[Sequence], withheld: Collection[str], folder: Path) -> None:
    """Writes a sheet of samples for some of the sequences whose labels are not all hidden."""
    shown = [sequence for sequence in sequences if not is_hidden(sequence.splits, withheld).all()]
    for position in spread(len(shown), _MOST_SHEETS):
        sequence = shown[position]
        sheet = sheet_of(_sheet_samples(sequence, withheld))
        Image.fromarray(sheet).save(folder / f"{sequence.name}.png")


def _sheet_samples(sequence: Sequence, withheld: Collection[str]) -> list[Sample]:
    """Chooses from each part of a sequence the sample with the most boxes that has all of the sheet's labels.

    A part without such a sample is left out, unless no part has one.
    """
    shown_rows = np.flatnonzero(~is_hidden(sequence.splits, withheld))
    box_counts = boxes_per_sample(sequence)
    parts = np.array_split(shown_rows, min(_SHEET_SAMPLES, len(shown_rows)))
    rankings = [_fullest_first(rows, box_counts) for rows in parts]

    samples = []
    for rows in rankings:
        for row in rows:
            if _has_all_labels(sequence[row]):
                samples.append(sequence[row])
                break
    return samples or [sequence[rows[0]] for rows in rankings]


def _fullest_first(rows: Array, box_counts: Array) -> list[int]:
    """Orders rows by their number of boxes, and among equals by how near they are to the middle one."""
    middle = rows[len(rows) // 2]
    return sorted(rows.tolist(), key=lambda row: (-box_counts[row], abs(row - middle)))


def _has_all_labels(sample: Sample) -> bool:
    """Tells whether a sample has each kind of label that its sequence has. A drive's last one has no flow."""
    sequence = sample.sequence
    if not sample.labelled and sequence.frames["labelled"].any():
        return False
    if "flow" in sequence.folders and _is_empty(sample.flow_px):
        return False
    return "depth" not in sequence.folders or not _is_empty(sample.depth_m)


def _is_empty(labels: Array | None) -> bool:
    """Tells whether a map of depth or flow is missing, or labels no pixel."""
    return labels is None or bool(np.isnan(labels).all())
