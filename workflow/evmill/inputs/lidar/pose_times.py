"""Gives the rows of a pose file their times, with the sweeps' times as a guide."""

import numpy as np

from evmill.arrays import Array
from evmill.errors import EvmillError, Notes
from evmill.inputs.text.cells import is_date, name_words
from evmill.inputs.text.lines import number_column
from evmill.inputs.text.timed_rows import TextTable
from evmill.inputs.text.units import MICROSECONDS, to_microseconds, unit_in_name
from evmill.parts import Located

_MIN_POSE_STEP_US = 200
"""A unit that puts poses closer together, so above 5 kHz, is taken only if no other does better."""
_MAX_POSE_STEP_US = 4e6
"""A unit that puts poses farther apart is doubted likewise, since they could not be interpolated."""
_MAX_SLOTS_PER_SWEEP = 2
"""Missing sweeps are filled in only while that at most doubles their number. More means that the rate is unsteady."""


def stated_times(table: TextTable, time_columns: list[int], sweep_times_us: Array, notes: Notes) -> Array:
    """Reads a table's times in µs. A column without a unit may number the sweeps, or be in the unit that fits them."""
    column = time_columns[0]
    name = table.layout.names[column] if table.layout.names else ""
    _, first_row = table.rows[0]
    if len(time_columns) == 2 or unit_in_name(name) or is_date(first_row[column]):
        return table.times_us(time_columns, "lidar", None, notes)

    times = number_column(table.path, table.rows, column)
    is_named_time = bool(name_words(name) & {"t", "time", "timestamp"})
    if _are_sweep_numbers(times, len(sweep_times_us)) and not is_named_time:
        notes.holds(f"{table.path}: its first column is read as the number of the sweep, from 0.")
        return _with_missing_sweeps(sweep_times_us)[times]

    unit = _likely_unit(times, sweep_times_us)
    if unit != "s":
        notes.holds(f"{table.path}: its times are read as {unit}, the unit in which they best match the sweeps'.")
    return to_microseconds(table.path, times, unit)


def times_from_sweeps(path: Located, count: int, sweep_times_us: Array) -> Array:
    """Gives times to `count` poses that have none, one for each sweep. A sweep that was dropped may have its row."""
    for t_us in (sweep_times_us, _with_missing_sweeps(sweep_times_us)):
        if len(t_us) == count:
            return t_us
    raise EvmillError(
        f"{path} has {count:,} poses and no times, for {len(sweep_times_us):,} sweeps. Give one for each, or begin "
        "each row with its time."
    )


def _are_sweep_numbers(values: Array, sweeps: int) -> bool:
    """Tells whether a column counts the sweeps from 0, at least to their middle.

    KITTI-360 numbers its rows so, and leaves out those where the car stood.
    """
    counts_up = values.dtype.kind == "i" and len(values) > 1 and np.median(np.diff(values)) == 1
    return bool(counts_up and values.min() >= 0 and sweeps / 2 <= values.max() < sweeps)


def _likely_unit(times: Array, sweep_times_us: Array) -> str:
    """Gives the unit in which the poses' times best match the sweeps'. TUM's seconds win a tie."""
    start_us = float(sweep_times_us[0])
    end_us = float(sweep_times_us[-1]) + 1
    step = float(np.median(np.abs(np.diff(times)))) if len(times) > 1 else 0.0

    def merit(unit: str) -> tuple[bool, float, float]:
        """Ranks a unit by the poses' rate, then by how much of the sweeps they cover, then by how near they lie."""
        factor = MICROSECONDS[unit]
        has_usable_rate = _MIN_POSE_STEP_US <= step * factor <= _MAX_POSE_STEP_US
        first_us = float(times.min()) * factor
        last_us = float(times.max()) * factor + 1
        overlap_us = max(min(last_us, end_us) - max(first_us, start_us), 0)
        covered = overlap_us / (end_us - start_us)
        # The added second keeps the ratio finite for times around 0.
        size_ratio = (abs(first_us + last_us) + 1e6) / (abs(start_us + end_us) + 1e6)
        return has_usable_rate, round(covered, 1), -abs(np.log(size_ratio))

    return max(MICROSECONDS, key=merit)


def _with_missing_sweeps(sweep_times_us: Array) -> Array:
    """Gives the sweeps' times, with those of the sweeps that are missing from their steady rate filled in."""
    if len(sweep_times_us) < 3:
        return sweep_times_us
    steps_us = np.diff(sweep_times_us)
    periods = np.maximum(np.rint(steps_us / np.median(steps_us)), 1)
    slots = np.concatenate([[0], np.cumsum(periods)])
    if slots[-1] > _MAX_SLOTS_PER_SWEEP * len(sweep_times_us):
        return sweep_times_us

    first_us = sweep_times_us[0]
    since_first_us = np.interp(np.arange(slots[-1] + 1), slots, sweep_times_us - first_us)
    return first_us + np.rint(since_first_us).astype(np.int64)
