"""The tables that papers on datasets have, from the statistics that the report and the card use too."""

from collections import defaultdict
from typing import Any

import pandas as pd

from evmill.dataset.splits import SPLITS
from evmill.outputs.report.statistics import Statistics
from evmill.outputs.report.wording import as_latex

_WITHHELD = "withheld"


def tables_of(statistics: Statistics) -> dict[str, pd.DataFrame]:
    """Gives the tables that have a row, by the names of their files."""
    rows = {
        "sequences": _sequences(statistics),
        "splits": _splits(statistics),
        "classes": _classes(statistics),
        "tracks": _tracks(statistics),
        "event_rates": _event_rates(statistics),
        "sensors": _sensors(statistics),
    }
    return {name: pd.DataFrame(own, dtype=object) for name, own in rows.items() if own}


def latex_table(table: pd.DataFrame) -> str:
    """Gives a `tabular` with the rules of the package booktabs. Numbers stand on the right."""

    def cell(value: Any) -> str:
        if isinstance(value, int | float):
            return "" if pd.isna(value) else f"{value:,}".replace(",", "{,}")
        return "" if value is None else as_latex(value)

    def line(values: Any) -> str:
        return " & ".join(map(cell, values)) + r" \\"

    alignment = "".join(
        "r" if any(isinstance(value, int | float) for value in table[name].dropna()) else "l" for name in table
    )
    body = [line(row) for row in table.itertuples(index=False)]
    lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\toprule", line(table.columns), r"\midrule", *body, r"\bottomrule"]
    return "\n".join([*lines, r"\end{tabular}", ""])


def _sequences(statistics: Statistics) -> list[dict[str, Any]]:
    return [
        {
            "Sequence": row["name"],
            "Tags": ", ".join(f"{key}: {value}" for key, value in row["tags"].items()),
            "Splits": ", ".join(split for split in SPLITS if split in row["splits"]),
            "Seconds": round(row["seconds"], 1),
            "Samples": row["samples"],
            "Boxes": _WITHHELD if row.get("is_withheld") else row["boxes"],
            "Tracks": _WITHHELD if row.get("is_withheld") else row["tracks"],
        }
        for row in statistics.sequences
    ]


def _splits(statistics: Statistics) -> list[dict[str, Any]]:
    """Counts the samples of each split, for each tag and for the whole."""
    groups = dict(sorted(statistics.tags.items())) | {"All": statistics.whole}
    return [
        {"Tag": title, "Sequences": len(group.sequences), "Seconds": round(group.seconds, 1)}
        | {split.capitalize(): group.by_split[split] for split in SPLITS}
        for title, group in groups.items()
    ]


def _classes(statistics: Statistics) -> list[dict[str, Any]]:
    rows = []
    for name in (name for name in statistics.classes if statistics.whole.boxes[name]):
        row: dict[str, Any] = {"Class": name}
        for split in SPLITS:
            row[split.capitalize()] = (
                _WITHHELD if split in statistics.withheld else statistics.splits[split].boxes[name]
            )
        rows.append(row | {"All": statistics.whole.boxes[name], "Moving": statistics.whole.moving[name]})
    return rows


def _tracks(statistics: Statistics) -> list[dict[str, Any]]:
    by_class = defaultdict(list)
    for row in statistics.sequences:
        for name, figures in row["track_seconds"].items():
            by_class[name].append(figures)
    rows = []
    for name in (name for name in statistics.classes if name in by_class):
        counts, seconds, longest = zip(*by_class[name], strict=True)
        lengths = {"Mean seconds": round(sum(seconds) / sum(counts), 2), "Longest seconds": round(max(longest), 2)}
        boxes = round(statistics.whole.boxes[name] / sum(counts), 1)
        rows.append({"Class": name, "Tracks": sum(counts), "Mean boxes": boxes} | lengths)
    return rows


def _event_rates(statistics: Statistics) -> list[dict[str, Any]]:
    return [
        {
            "Sequence": row["name"],
            "Events": row["events"],
            "Events a second": row["event_rate_hz"],
            "Filtered out (%)": round(100 * sum(row["filter"]["removed"].values()) / row["events"], 1),
        }
        for row in statistics.sequences
        if "events" in row
    ]


def _sensors(statistics: Statistics) -> list[dict[str, Any]]:
    """Gives each kind of sensor once for each size and rate, with the number of sequences that have it."""
    titles = {"events": "Event camera", "frames": "Frame camera", "lidar": "LiDAR", "imu": "IMU", "gnss": "GNSS"}
    counts = defaultdict[tuple[str, str, float | None], int](int)
    for name, title in titles.items():
        for row in (row for row in statistics.sequences if name in row["cameras"] or name in row["rates_hz"]):
            pixels = "x".join(map(str, row["cameras"].get(name, [])))
            counts[title, pixels, row["rates_hz"].get(name)] += 1
    names = "Sensor", "Pixels", "Rate (Hz)", "Sequences"
    return [dict(zip(names, (*sensor, count), strict=True)) for sensor, count in counts.items()]
