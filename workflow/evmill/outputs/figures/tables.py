"""Makes the tables that papers on datasets have, from the statistics that the report and the card use too."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import pandas as pd

from evmill.dataset.splits import SPLITS
from evmill.outputs.report.statistics import Statistics
from evmill.outputs.report.wording import as_latex

_WITHHELD = "withheld"
_SENSOR_TITLES = {"events": "Event camera", "frames": "Frame camera", "lidar": "LiDAR", "imu": "IMU", "gnss": "GNSS"}

Rows = Iterator[dict[str, Any]]
"""A table's rows, each as its values by their headings."""


def tables_of(statistics: Statistics) -> dict[str, pd.DataFrame]:
    """Gives the tables that have a row, by the names of their files."""
    all_rows = {
        "sequences": list(_sequences(statistics)),
        "splits": list(_splits(statistics)),
        "classes": list(_classes(statistics)),
        "tracks": list(_tracks(statistics)),
        "event_rates": list(_event_rates(statistics)),
        "sensors": list(_sensors(statistics)),
    }
    return {name: pd.DataFrame(rows, dtype=object) for name, rows in all_rows.items() if rows}


def latex_table(table: pd.DataFrame) -> str:
    """Gives a `tabular` with the rules of the package booktabs. Columns with numbers are aligned on the right."""
    alignment = "".join("r" if _has_numbers(table[name]) else "l" for name in table)
    lines = [
        rf"\begin{{tabular}}{{{alignment}}}",
        r"\toprule",
        _latex_line(table.columns),
        r"\midrule",
        *map(_latex_line, table.itertuples(index=False)),
        r"\bottomrule",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


def _has_numbers(column: pd.Series) -> bool:
    return any(isinstance(value, int | float) for value in column.dropna())


def _latex_line(values: Iterable[Any]) -> str:
    return " & ".join(map(_latex_cell, values)) + r" \\"


def _latex_cell(value: Any) -> str:
    """Gives a value as LaTeX. A number's thousands are set apart, and a missing value is empty."""
    if pd.isna(value):
        return ""
    if isinstance(value, int | float):
        return f"{value:,}".replace(",", "{,}")
    return as_latex(value)


def _sequences(statistics: Statistics) -> Rows:
    """Gives each sequence's tags, splits, length and counts."""
    for sequence in statistics.sequences:
        is_withheld = sequence.get("is_withheld")
        yield {
            "Sequence": sequence["name"],
            "Tags": ", ".join(f"{key}: {value}" for key, value in sequence["tags"].items()),
            "Splits": ", ".join(split for split in SPLITS if split in sequence["splits"]),
            "Seconds": round(sequence["seconds"], 1),
            "Samples": sequence["samples"],
            "Boxes": _WITHHELD if is_withheld else sequence["boxes"],
            "Tracks": _WITHHELD if is_withheld else sequence["tracks"],
        }


def _splits(statistics: Statistics) -> Rows:
    """Counts the samples of each split, for each tag and for the whole."""
    groups = dict(sorted(statistics.tags.items())) | {"All": statistics.whole}
    for title, group in groups.items():
        row = {"Tag": title, "Sequences": len(group.sequences), "Seconds": round(group.seconds, 1)}
        for split in SPLITS:
            row[split.capitalize()] = group.by_split[split]
        yield row


def _classes(statistics: Statistics) -> Rows:
    """Counts the boxes of each class that has any: in each split, in all, and those that move."""
    for name in statistics.used_classes:
        row: dict[str, Any] = {"Class": name}
        for split in SPLITS:
            is_withheld = split in statistics.withheld
            row[split.capitalize()] = _WITHHELD if is_withheld else statistics.splits[split].boxes[name]
        row["All"] = statistics.whole.boxes[name]
        row["Moving"] = statistics.whole.moving[name]
        yield row


def _tracks(statistics: Statistics) -> Rows:
    """Gives the number and the lengths of each class's tracks."""
    by_class = defaultdict(list)
    for sequence in statistics.sequences:
        for name, figures in sequence["track_seconds"].items():
            by_class[name].append(figures)

    for name in statistics.classes:
        if name not in by_class:
            continue
        counts, totals_s, longest_s = zip(*by_class[name], strict=True)
        tracks = sum(counts)
        yield {
            "Class": name,
            "Tracks": tracks,
            "Mean boxes": round(statistics.whole.boxes[name] / tracks, 1),
            "Mean seconds": round(sum(totals_s) / tracks, 2),
            "Longest seconds": round(max(longest_s), 2),
        }


def _event_rates(statistics: Statistics) -> Rows:
    """Gives each sequence's number and rate of events, and the share that the filters removed."""
    for sequence in statistics.sequences:
        if "events" not in sequence:
            continue
        removed = sum(sequence["filter"]["removed"].values())
        yield {
            "Sequence": sequence["name"],
            "Events": sequence["events"],
            "Events a second": sequence["event_rate_hz"],
            "Filtered out (%)": round(100 * removed / sequence["events"], 1),
        }


def _sensors(statistics: Statistics) -> Rows:
    """Gives each kind of sensor once for each size and rate, with the number of sequences that have it."""
    for sensor, title in _SENSOR_TITLES.items():
        counts: Counter[tuple[str, float | None]] = Counter()
        for sequence in statistics.sequences:
            size = sequence["cameras"].get(sensor, [])
            rate_hz = sequence["rates_hz"].get(sensor)
            if size or rate_hz is not None:
                counts["x".join(map(str, size)), rate_hz] += 1
        for (pixels, rate_hz), count in counts.items():
            yield {"Sensor": title, "Pixels": pixels, "Rate (Hz)": rate_hz, "Sequences": count}
