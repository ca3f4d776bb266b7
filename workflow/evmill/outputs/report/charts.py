"""Works out the geometry of the report's charts. The templates draw them."""

from dataclasses import dataclass
from graphlib import TopologicalSorter
from itertools import groupby, pairwise
from typing import Any

import numpy as np

from evmill.outputs.colours import FURTHEST_M, NEAREST_M, depth_colours
from evmill.outputs.report.statistics import Statistics
from evmill.outputs.report.summary import SIZE_EDGES_PX

_GRAPH_WIDTH = 900
"""The width of the rules' graph in SVG units, as in the template's `viewBox`."""
_ROW_HEIGHT = 48
"""The distance between two rows of rules, in SVG units."""
_GRAPH_MARGIN = 20
"""The distance of the first and the last row's middle from the graph's edge, in SVG units."""
_KEY_COLOURS = 17
"""The key of the depth scale is a gradient through this many colours."""
_KEY_LABEL_EVERY = 4
"""A depth is printed at every fourth of those colours, which includes both ends."""


@dataclass(frozen=True)
class Bar:
    """Holds one bar of a chart, which is stacked from the splits."""

    label: str
    parts: dict[str, int]
    """The count of each split."""

    @property
    def total(self) -> int:
        return sum(self.parts.values())


def bar_charts(statistics: Statistics) -> dict[str, list[Bar]]:
    """Gives three charts: the samples of each split, the boxes of each class, and the boxes of each size."""
    groups = statistics.splits.items()
    splits = [Bar(split, {split: group.samples}) for split, group in groups]

    classes = []
    for name in statistics.classes:
        classes.append(Bar(name, {split: group.boxes[name] for split, group in groups}))

    size_labels = [f"{low} to {high} px" for low, high in pairwise(SIZE_EDGES_PX)]
    size_labels.append(f"{SIZE_EDGES_PX[-1]} px or more")
    sizes = []
    for position, label in enumerate(size_labels):
        sizes.append(Bar(label, {split: group.sizes[position] for split, group in groups}))
    return {"splits": splits, "classes": classes, "sizes": sizes}


def lane_path(digits: str) -> str:
    """Gives the SVG outline of a timeline's lane, which is one unit wide for each digit and nine high."""
    path = "M0 9"
    for digit, run in groupby(digits):
        top = 9 - int(digit)
        width = len(list(run))
        path += f"V{top}h{width}"
    return path + "V9z"


def rule_graph(edges: list[list[str]]) -> dict[str, Any]:
    """Places the rules in rows, each below all of its inputs, and leaves out the edges that a longer path implies.

    Each edge is a rule and another that reads its output. The result has x and y of each rule and of each edge's ends.
    """
    inputs: dict[str, list[str]] = {}
    for source, target in edges:
        inputs.setdefault(source, [])
        inputs.setdefault(target, []).append(source)

    ancestors: dict[str, set[str]] = {}
    rows: dict[str, int] = {}
    for rule in TopologicalSorter(inputs).static_order():
        ancestors[rule] = set(inputs[rule])
        rows[rule] = 0
        for source in inputs[rule]:
            ancestors[rule] |= ancestors[source]
            rows[rule] = max(rows[rule], rows[source] + 1)

    places = _places_in_rows(rows)
    lines = []
    for source, target in edges:
        is_implied = any(source in ancestors[other] for other in inputs[target])
        if not is_implied:
            lines.append((*places[source], *places[target]))

    last_row = max(rows.values(), default=0)
    return {"places": places, "edges": lines, "height": _ROW_HEIGHT * last_row + 2 * _GRAPH_MARGIN}


def depth_key() -> dict[str, Any]:
    """Gives the colours of the depth scale from near to far, and the depths to print along it, evenly apart."""
    depths_m = np.geomspace(NEAREST_M, FURTHEST_M, _KEY_COLOURS)
    colours = [f"#{bytes(rgb).hex()}" for rgb in depth_colours(depths_m[None])[0]]
    printed_m = depths_m[::_KEY_LABEL_EVERY].round().astype(int)
    return {"colours": colours, "depths_m": printed_m.tolist()}


def _places_in_rows(rows: dict[str, int]) -> dict[str, tuple[int, int]]:
    """Gives x and y of each rule, with the rules of one row spread over the width in alphabetical order."""
    rules = sorted(rows)
    places = {}
    for rule in rules:
        neighbours = [other for other in rules if rows[other] == rows[rule]]
        x = round(_GRAPH_WIDTH * (neighbours.index(rule) + 0.5) / len(neighbours))
        y = _GRAPH_MARGIN + _ROW_HEIGHT * rows[rule]
        places[rule] = (x, y)
    return places
