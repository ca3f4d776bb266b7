"""Trajectories as the public datasets write them: text, Feather or Parquet, NumPy, M3ED's HDF5, or a bag's topic."""

from collections.abc import Callable

import numpy as np
from scipy.spatial.transform import Rotation

from evmill.arrays import Array
from evmill.errors import EvmillError, Notes
from evmill.inputs.bags.stamps import rising_rows
from evmill.inputs.lidar.pose_containers import read_container
from evmill.inputs.lidar.pose_tables import PoseColumns, named_columns, usual_columns
from evmill.inputs.sniff import sniff
from evmill.inputs.text.cells import is_date, name_words
from evmill.inputs.text.lines import find_layout, lines_of, number_column
from evmill.inputs.text.timed_rows import MOST_DAMAGED_SHARE, TextTable
from evmill.inputs.text.units import MICROSECONDS, to_microseconds, unit_in_name
from evmill.parts import Located

Judge = Callable[[Array, Array], float]
"""From times and poses, the share from 0 to 1 to which they make the sweeps line up."""

_KNOWN = (
    "Without a header, a row is `t x y z qx qy qz qw` or the top three rows of a matrix, with or without a time. "
    "A header may name t, x, y and z, with qx, qy, qz and qw or with roll, pitch and yaw"
)
_CLEAR_GAIN = 0.05


def is_pose_file(path: Located) -> bool:
    """Whether a text file's first rows are poses."""
    try:
        layout = find_layout(path)
        lines = (line for number, line in zip(range(layout.first_line + 50), lines_of(path), strict=False))
        rows = [(0, row) for row in map(layout.row, list(lines)[layout.first_line :]) if len(row) == layout.width]
        _columns(TextTable(path, layout, rows))
    except EvmillError:
        return False
    return True


def read_poses(
    path: Located, sweep_times_us: Array, notes: Notes, stream: str | None = None, judge: Judge | None = None
) -> tuple[Array, Array]:
    """Rising times and `world_T_sensor`. Rows without times take the sweeps'.

    Where no header orders a quaternion, `judge` decides whether w comes last, as in TUM's files, or first.
    """
    if sniff(path) != "text":
        t_us, poses = read_container(path, stream, notes)
        return _sound(path, _sweep_times(path, len(poses), sweep_times_us) if t_us is None else t_us, poses, notes)
    table = TextTable.read(path, notes)
    columns = _columns(table)
    _name_unused(table, columns, notes)
    if columns.time:
        table = table.keep(table.has_time(columns.time), "poses", "a time and a pose", notes)
        t_us = _times(table, columns.time, sweep_times_us, notes)
    else:
        t_us = _sweep_times(path, len(table.rows), sweep_times_us)
    values = _values(table)
    for place in columns.places:
        if np.isnan(values[:, place]).mean() > 0.5:
            number_column(path, table.rows, place)  # refuses, with the first cell that is no number
    found = _sound(path, t_us, columns.poses(values), notes)
    if not columns.is_order_guessed:
        return found
    other = _sound(path, t_us, columns.with_w_first().poses(values), Notes())
    if judge and judge(*other) > judge(*found) + _CLEAR_GAIN:
        notes.holds(f"{path}: its quaternions are read as qw qx qy qz, since the sweeps line up better that way.")
        return other
    if np.allclose(other[1][0, :3, :3], np.eye(3), atol=1e-3):
        notes.unchecked(
            f"{path}: read as qx qy qz qw, its first pose is upside down. If w comes first, add a header that says "
            "so, such as `t x y z qw qx qy qz`."
        )
    return found


def tum_text(t_us: Array, world_T_sensor: Array) -> str:
    values = np.hstack([world_T_sensor[:, :3, 3], Rotation.from_matrix(world_T_sensor[:, :3, :3]).as_quat()])
    rows = (
        f"{'-' if t < 0 else ''}{abs(t) // 10**6}.{abs(t) % 10**6:06d} {' '.join(f'{v:.9f}' for v in row)}\n"
        for t, row in zip(t_us.tolist(), values, strict=True)
    )
    return "# timestamp_s tx ty tz qx qy qz qw\n" + "".join(rows)


def _values(table: TextTable) -> Array:
    return np.column_stack([table.numbers(place) for place in range(table.layout.width)])


def _columns(table: TextTable) -> PoseColumns:
    names, values = table.layout.names or (), _values(table)
    if columns := named_columns(names, values):
        return columns
    columns = usual_columns(values)
    names_axes = any(name_words(name) & {"qw", "qx", "w"} for name in names)
    if columns is None or names_axes:
        found = f"its columns are {', '.join(names)[:120]}" if names else f"its rows of {values.shape[1]} values"
        raise EvmillError(f"{table.path}: {found}{', which' if names else ''} make no poses. {_KNOWN}.")
    return columns


def _name_unused(table: TextTable, columns: PoseColumns, notes: Notes) -> None:
    names = table.layout.names or tuple(str(place + 1) for place in range(table.layout.width))
    last_row = range(columns.places[-1] + 1, len(names)) if columns.kind == "matrix" else ()
    unused = [name for place, name in enumerate(names) if place not in (*columns.places, *columns.time, *last_row)]
    if unused:
        what = f"the columns {', '.join(unused[:12])}{f' and {len(unused) - 12} more' if len(unused) > 12 else ''}"
        notes.leave_out(table.path, what, "only time, position and orientation are read", quiet=True)
    if columns.kind in ("radians", "degrees"):
        notes.holds(f"{table.path}: roll, pitch and yaw are read as {columns.kind} about the fixed x, y and z axes.")


def _times(table: TextTable, places: list[int], sweep_times_us: Array, notes: Notes) -> Array:
    name = table.layout.names[places[0]] if table.layout.names else ""
    if len(places) == 2 or unit_in_name(name) or is_date(table.rows[0][1][places[0]]):
        return table.times_us(places, "lidar", None, notes)
    times = number_column(table.path, table.rows, places[0])
    if _numbers_sweeps(times, len(sweep_times_us)) and not name_words(name) & {"t", "time", "timestamp"}:
        notes.holds(f"{table.path}: its first column is read as the number of the sweep, from 0.")
        return _slots(sweep_times_us)[times]
    return to_microseconds(table.path, times, _unit(table.path, times, sweep_times_us, notes))


def _numbers_sweeps(times: Array, sweeps: int) -> bool:
    """KITTI-360 numbers its rows, and leaves out those where the car stood."""
    is_counted = times.dtype.kind == "i" and len(times) > 1 and np.median(np.diff(times)) == 1
    return bool(is_counted and times.min() >= 0 and sweeps / 2 <= times.max() < sweeps)


def _unit(path: Located, times: Array, sweep_times_us: Array, notes: Notes) -> str:
    """TUM's seconds, unless another unit makes the poses span the sweeps better."""
    start_us, end_us = float(sweep_times_us[0]), float(sweep_times_us[-1]) + 1
    step = float(np.median(np.abs(np.diff(times)))) if len(times) > 1 else 0.0

    def fit(unit: str) -> tuple[bool, float, float]:
        """Whether poses come at a rate that can be interpolated, how much of the sweeps they cover, and how near."""
        first, last = float(times.min()) * MICROSECONDS[unit], float(times.max()) * MICROSECONDS[unit] + 1
        covered = max(min(last, end_us) - max(first, start_us), 0) / (end_us - start_us)
        distance = abs(np.log((abs(first + last) + 1e6) / (abs(start_us + end_us) + 1e6)))
        return 200 <= step * MICROSECONDS[unit] <= 4e6, round(covered, 1), -distance

    best = max(MICROSECONDS, key=fit)
    if best != "s":
        notes.holds(f"{path}: its times are read as {best}, the unit in which they best match the sweeps'.")
    return best


def _slots(sweep_times_us: Array) -> Array:
    """The sweeps' times, with those of missing sweeps filled in."""
    if len(sweep_times_us) < 3:
        return sweep_times_us
    steps_us = np.diff(sweep_times_us)
    slots = np.concatenate([[0], np.cumsum(np.maximum(np.rint(steps_us / np.median(steps_us)), 1))])
    if slots[-1] > 2 * len(sweep_times_us):
        return sweep_times_us
    since_first_us = np.interp(np.arange(slots[-1] + 1), slots, sweep_times_us - sweep_times_us[0])
    return sweep_times_us[0] + np.rint(since_first_us).astype(np.int64)


def _sweep_times(path: Located, count: int, sweep_times_us: Array) -> Array:
    """A sweep that was dropped still has its row."""
    for t_us in (sweep_times_us, _slots(sweep_times_us)):
        if len(t_us) == count:
            return t_us
    raise EvmillError(
        f"{path} has {count:,} poses and no times, for {len(sweep_times_us):,} sweeps. Give one for each, or begin "
        "each row with its time."
    )


def _sound(path: Located, t_us: Array, poses: Array, notes: Notes) -> tuple[Array, Array]:
    """Without the rows that are no poses, and those whose time repeats or lies out of order."""
    is_pose = np.isfinite(poses).all(axis=(1, 2))
    if is_pose.sum() < max(len(poses) / 2, 1):
        raise EvmillError(
            f"{path}: only {is_pose.sum():,} of its {len(poses):,} rows are poses, with a unit quaternion or a "
            f"rotation matrix. {_KNOWN}."
        )
    notes.drop(path, int((~is_pose).sum()), "poses", "a value is missing, or the orientation is no rotation")
    t_us, poses = t_us[is_pose], poses[is_pose]
    if len(t_us) > 1 and np.median(np.diff(t_us)) < 0:
        t_us, poses = t_us[::-1], poses[::-1]
    rows = rising_rows(t_us)
    if len(np.unique(t_us)) - len(rows) > max(MOST_DAMAGED_SHARE * len(t_us), 1) or len(rows) < len(t_us) / 4:
        fall = int(np.flatnonzero(np.diff(t_us) <= 0)[0])
        raise EvmillError(
            f"{path}: the time of {len(t_us) - len(rows):,} of its {len(t_us):,} poses does not rise; it first goes "
            f"from {t_us[fall] / 1e6:.6f} to {t_us[fall + 1] / 1e6:.6f} s. Give one trajectory, with all decimals."
        )
    notes.drop(path, len(t_us) - len(rows), "poses", "the time repeats or lies out of order")
    return t_us[rows], poses[rows]
