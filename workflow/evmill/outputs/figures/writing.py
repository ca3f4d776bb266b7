"""Writes the folder of `evmill figures`."""

from collections.abc import Collection
from pathlib import Path

import numpy as np
from PIL import Image

from evmill.dataset.reader import Dataset
from evmill.dataset.sequence import Sample, Sequence
from evmill.outputs.figures.charts import write_charts
from evmill.outputs.figures.tables import latex_table, tables_of
from evmill.outputs.plain_text import as_csv
from evmill.outputs.report.previews import spread
from evmill.outputs.report.statistics import measure
from evmill.outputs.report.summary import Summary, summarise
from evmill.outputs.viewing.sheets import sheet_of
from evmill.outputs.withholding import is_hidden, public_summary

_SHEETS, _SHEET_SAMPLES = 12, 3


def write_figures(dataset: Dataset, folder: Path, withheld: Collection[str]) -> None:
    """Writes tables, charts and sheets of samples. None of them shows or counts the labels of the `withheld` splits."""
    sequences = list(map(dataset.sequence, dataset.sequences))
    statistics = measure(dataset, {sequence.name: _summary(sequence, withheld) for sequence in sequences})
    statistics.withheld = [*withheld, *dataset.withheld]
    for kind in ("tables", "charts", "samples"):
        (folder / kind).mkdir(parents=True, exist_ok=True)
    for name, table in tables_of(statistics).items():
        (folder / "tables" / f"{name}.csv").write_bytes(as_csv(table))
        (folder / "tables" / f"{name}.tex").write_text(latex_table(table), encoding="utf-8")
    write_charts(statistics, folder / "charts")
    showing = [sequence for sequence in sequences if not is_hidden(sequence.splits, statistics.withheld).all()]
    for sequence in (showing[place] for place in spread(len(showing), _SHEETS)):
        sheet = sheet_of(_fullest_samples(sequence, statistics.withheld))
        Image.fromarray(sheet).save(folder / "samples" / f"{sequence.name}.png")


def _summary(sequence: Sequence, withheld: Collection[str]) -> Summary:
    summary = public_summary(sequence, withheld)
    return summary if "cameras" in summary else summarise(sequence) | summary  # an earlier release's lacks some figures


def _fullest_samples(sequence: Sequence, withheld: Collection[str]) -> list[Sample]:
    """Chooses from each part of a sequence the sample with the most boxes, and among those the middle one."""
    rows = np.flatnonzero(~is_hidden(sequence.splits, withheld))
    counts = sequence.frames["frame"].map(sequence.boxes["frame"].value_counts()).fillna(0).to_numpy()
    samples = []
    for part in np.array_split(rows, min(_SHEET_SAMPLES, len(rows))):
        fullest = part[counts[part] == counts[part].max()]
        samples.append(sequence[fullest[len(fullest) // 2]])
    return samples
