"""Draws the report's bar charts for print."""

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
"""A chart is as wide as one column of a paper of two."""
_BAR_INCHES = 0.2
"""The height that each bar adds to a chart."""
_FRAME_INCHES = 0.75
"""The height of a chart's axis and legend."""
_MOST_BARS = 40
"""Further bars are left out, so that a chart fits on a page."""
_LONGEST_LABEL = 28
"""A label of more characters is cut, so that it leaves room for its bar."""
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
    """Draws horizontal bars from the top down, each stacked from its splits."""
    height_inches = _FRAME_INCHES + _BAR_INCHES * len(bars)
    figure = Figure((_COLUMN_INCHES, height_inches), layout="constrained")
    axes = figure.subplots()

    positions = np.arange(len(bars))
    ends = np.zeros(len(bars))
    for split in SPLITS:
        counts = np.array([bar.parts.get(split, 0) for bar in bars])
        if counts.any():
            axes.barh(positions, counts, left=ends, color=_COLOURS[split], label=split)
        ends += counts

    axes.set_yticks(positions, [_shortened(bar.label) for bar in bars])
    axes.invert_yaxis()
    axes.set_xlabel(unit)
    axes.xaxis.set_major_locator(MaxNLocator(4, integer=True))
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    axes.spines[["top", "right"]].set_visible(False)
    if has_legend and ends.any():
        figure.legend(loc="outside upper right", ncols=len(SPLITS), frameon=False)
    return figure


def _shortened(label: str) -> str:
    """Puts a label on one line, and cuts a long one."""
    label = " ".join(label.split())
    if len(label) <= _LONGEST_LABEL:
        return label
    return f"{label[: _LONGEST_LABEL - 3]}..."
