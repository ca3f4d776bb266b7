"""IMU and GNSS tables as text. Columns keep their names and units; only time is converted."""

from pathlib import Path

import numpy as np

from evmill.errors import EvmillError, Notes
from evmill.formats.events.source import Columns
from evmill.formats.text.lines import is_number, number_column
from evmill.formats.text.timestamps import read_rows, time_column, time_place


def read_sensor_table(path: Path, section: str, unit: str | None, notes: Notes) -> Columns:
    layout, rows = read_rows(path)
    place = time_place(layout)
    names = layout.names or tuple(f"column_{i}" for i in range(layout.width))
    if len(set(names)) < len(names):
        raise EvmillError(f"{path}: two columns have the same name. Rename one.")
    columns = {"t_us": time_column(path, layout, rows, place, section, unit, notes)}
    for i, name in enumerate(names):
        if i != place:
            numeric = is_number(rows[0][1][i]) and not any(row[i].lower() in ("", "nan") for _, row in rows)
            columns[name] = number_column(path, rows, i) if numeric else _with_blanks([row[i] for _, row in rows])
    return columns


def _with_blanks(cells: list[str]) -> np.ndarray:
    try:
        return np.array([cell or "nan" for cell in cells], np.float64)
    except ValueError:
        return np.array(cells)
