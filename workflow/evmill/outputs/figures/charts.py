"""The report's bar charts, drawn for print."""

from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from evmill.dataset.splits import SPLITS
from evmill.outputs.report.charts import Bar, bar_charts
from evmill.outputs.report.statistics import Statistics

_COLOURS = {"train": "#3b82c4", "val": "#e39b2d", "test": "#2fa37a"}
_UNITS = {"splits": "Samples", "tags": "Samples", "classes": "Boxes", "sizes": "Boxes"}
_COLUMN_INCHES = 3.4
_MOST_BARS, _LONGEST_LABEL = 40, 28
_STYLE: Any = {"font.size": 8, "text.parse_math": False, "pdf.fonttype": 42, "svg.hashsalt": "evmill"}
"""Publishers refuse Type 3 fonts. The salt makes the same figures give the same bytes."""


def write_charts(statistics: Statistics, folder: Path) -> None:
    """Writes each chart that has something to show as PDF and SVG, one column of a paper wide."""
    charts = bar_charts(statistics)
    charts["tags"] = [Bar(title, dict(group.by_split)) for title, group in sorted(statistics.tags.items())]
    charts["splits"] = [bar for bar in charts["splits"] if bar.label in SPLITS]
    charts["classes"] = [bar for bar in charts["classes"] if bar.total]
    with matplotlib.rc_context(_STYLE):
        for name, bars in charts.items():
            if any(bar.total for bar in bars):
                figure = _figure(bars[:_MOST_BARS], _UNITS[name], has_legend=name != "splits")
                figure.savefig(folder / f"{name}.pdf", metadata={"CreationDate": None})
                figure.savefig(folder / f"{name}.svg", metadata={"Date": None})


def _figure(bars: list[Bar], unit: str, has_legend: bool) -> Figure:
    figure = Figure((_COLUMN_INCHES, 0.75 + 0.2 * len(bars)), layout="constrained")
    axes = figure.subplots()
    places, ends = np.arange(len(bars)), np.zeros(len(bars))
    for split in SPLITS:
        counts = np.array([bar.parts.get(split, 0) for bar in bars])
        if counts.any():
            axes.barh(places, counts, left=ends, color=_COLOURS[split], label=split)
        ends += counts
    axes.set_yticks(places, [_shortened(bar.label) for bar in bars])
    axes.invert_yaxis()
    axes.set_xlabel(unit)
    axes.xaxis.set_major_locator(MaxNLocator(4, integer=True))
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    axes.spines[["top", "right"]].set_visible(False)
    if has_legend and ends.any():
        figure.legend(loc="outside upper right", ncols=len(SPLITS), frameon=False)
    return figure


def _shortened(label: str) -> str:
    label = " ".join(label.split())
    return label if len(label) <= _LONGEST_LABEL else f"{label[: _LONGEST_LABEL - 3]}..."
