"""The geometry of the report's charts. The templates draw them."""

from dataclasses import dataclass
from graphlib import TopologicalSorter
from itertools import groupby, pairwise
from typing import Any

import numpy as np

from evmill.outputs.colours import FURTHEST_M, NEAREST_M, depth_colours
from evmill.outputs.report.statistics import Statistics
from evmill.outputs.report.summary import SIZE_EDGES_PX


@dataclass(frozen=True)
class Bar:
    label: str
    parts: dict[str, int]
    """By split."""

    @property
    def total(self) -> int:
        return sum(self.parts.values())


def bar_charts(statistics: Statistics) -> dict[str, list[Bar]]:
    splits = statistics.splits
    size_labels = [f"{low} to {high} px" for low, high in pairwise(SIZE_EDGES_PX)] + [f"{SIZE_EDGES_PX[-1]} px or more"]
    return {
        "splits": [Bar(split, {split: group.samples}) for split, group in splits.items()],
        "classes": [
            Bar(name, {split: group.boxes[name] for split, group in splits.items()}) for name in statistics.classes
        ],
        "sizes": [
            Bar(label, {split: group.sizes[place] for split, group in splits.items()})
            for place, label in enumerate(size_labels)
        ],
    }


def lane_path(digits: str) -> str:
    """An SVG outline of a timeline's lane, one unit wide for each digit and nine high."""
    steps = "".join(f"V{9 - int(digit)}h{len(list(run))}" for digit, run in groupby(digits))
    return f"M0 9{steps}V9z"


def rule_graph(edges: list[list[str]]) -> dict[str, Any]:
    """Rules in rows by depth, without the edges that a longer path implies."""
    rules = sorted({rule for edge in edges for rule in edge})
    inputs = {rule: [source for source, target in edges if target == rule] for rule in rules}
    ancestors: dict[str, set[str]] = {}
    rows: dict[str, int] = {}
    for rule in TopologicalSorter(inputs).static_order():
        ancestors[rule] = set(inputs[rule]).union(*(ancestors[source] for source in inputs[rule]))
        rows[rule] = max((rows[source] + 1 for source in inputs[rule]), default=0)
    places = {}
    for rule in rules:
        peers = [other for other in rules if rows[other] == rows[rule]]
        places[rule] = (round(900 * (peers.index(rule) + 0.5) / len(peers)), 20 + 48 * rows[rule])
    direct = [(a, b) for a, b in edges if not any(a in ancestors[other] for other in inputs[b])]
    return {
        "places": places,
        "edges": [(*places[a], *places[b]) for a, b in direct],
        "height": 48 * max(rows.values(), default=0) + 40,
    }


def depth_key() -> dict[str, Any]:
    """Gives the colours of the depth scale from near to far, and the depths to print along it, evenly apart."""
    depths_m = np.geomspace(NEAREST_M, FURTHEST_M, 17)
    colours = [f"#{bytes(colour).hex()}" for colour in depth_colours(depths_m[None])[0]]
    return {"colours": colours, "depths_m": depths_m[::4].round().astype(int).tolist()}
