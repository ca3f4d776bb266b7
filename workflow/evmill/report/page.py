"""One HTML file, with nothing to fetch, from which a maintainer can judge a build."""

import base64
from graphlib import TopologicalSorter
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from evmill.arrays import Array
from evmill.dataset.reader import Dataset
from evmill.dataset.sequence import Sequence
from evmill.formats.frames.images import encode
from evmill.geometry.warp import shrink
from evmill.labels.flags import FLAGS
from evmill.report import previews
from evmill.report.statistics import measure

_PREVIEWS = 160
"""In the whole report, however many sequences there are."""
_OVERLAYS = 24


def render(
    dataset: Dataset,
    title: str,
    notes: list[dict[str, str]],
    exports: list[str],
    graph: list[list[str]],
    scores: dict[str, Any],
) -> str:
    statistics = measure(dataset)
    shown = [dataset.sequences[i] for i in _spread(len(dataset.sequences), _PREVIEWS)]
    each, side = min(_PREVIEWS // len(shown), 16), 480 if len(shown) <= 10 else 280
    viewer = [_clips(dataset.sequence(name), each, side) for name in shown]
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"n": lambda value: f"{value:,.0f}", "ranges": _ranges}
    context = {"title": title, "dataset": dataset, "statistics": statistics, "notes": notes, "exports": exports}
    context |= {"viewer": viewer, "rigs": _rigs(dataset), "graph": _layout(graph), "meanings": FLAGS, "scores": scores}
    return environment.get_template("page.html.j2").render(context)


def _spread(count: int, most: int) -> list[int]:
    return (
        list(np.unique(np.linspace(0, count - 1, min(most, count) + 2).round().astype(int)[1:-1]).tolist())
        if count > most
        else list(range(count))
    )


def _jpeg(rgb: Array, quality: int = 72) -> str:
    return "data:image/jpeg;base64," + base64.b64encode(encode(rgb[..., ::-1], "jpeg", quality)).decode()


def _clips(sequence: Sequence, count: int, side: int) -> dict[str, Any]:
    samples = []
    for sample in (sequence[row] for row in _spread(len(sequence), count)):
        panels = previews.panels(sample, side)
        boxes = sample.boxes[["x", "y", "w", "h", "moving", "label", "track_id"]].round(1).to_numpy().tolist()
        flags = sample.flags + ["unlabelled"] * (not sample.labelled)
        samples.append(
            {"frame": sample.frame, "image": _jpeg(np.vstack(list(panels.values()))), "boxes": boxes, "flags": flags}
        )
    return {"name": sequence.name, "size": sequence.calibration.grid_size, "panels": list(panels), "samples": samples}


def _rigs(dataset: Dataset) -> list[dict[str, Any]]:
    rigs: dict[tuple[str, bool, str], dict[str, Any]] = {}
    for sequence in dataset.views():
        name, _, side = sequence.name.partition("@")
        calibration = sequence.calibration
        key = dataset.rig(name), bool(side), str(calibration.event_H_frame)
        if key not in rigs and calibration.event_H_frame is not None:
            rigs[key] = {"name": f"{key[0]} {side}".strip(), "verdict": calibration.verdict, "sequence": sequence}
    for rig in list(rigs.values())[:_OVERLAYS]:
        candidates = (rig["sequence"][row] for row in _spread(len(rig["sequence"]), 5))
        busiest = max(candidates, key=lambda sample: np.count_nonzero(sample.event_image != 128))
        picture = previews.overlay(busiest, rig["verdict"].get("supported_outline", []))
        rig["overlay"] = _jpeg(shrink(picture, 640), 85)
    return list(rigs.values())


def _ranges(frames: list[int]) -> str:
    runs = np.split(frames, np.flatnonzero(np.diff(frames) != 1) + 1)
    parts = [str(run[0]) if len(run) == 1 else f"{run[0]}-{run[-1]}" for run in runs]
    return ", ".join(parts[:8]) + ", ..." * (len(parts) > 8)


def _layout(edges: list[list[str]]) -> dict[str, Any]:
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
        "height": 48 * max(rows.values()) + 40,
    }
