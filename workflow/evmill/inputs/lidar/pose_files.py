"""Reads trajectories as the public datasets write them: text, Feather, Parquet, NumPy, M3ED's HDF5, or a bag."""

from collections.abc import Callable
from itertools import islice

import numpy as np
from scipy.spatial.transform import Rotation

from evmill.arrays import Array
from evmill.errors import EvmillError, Notes
from evmill.inputs.bags.stamps import rising_rows
from evmill.inputs.lidar.pose_containers import read_container
from evmill.inputs.lidar.pose_tables import PoseColumns, named_columns, usual_columns
from evmill.inputs.lidar.pose_times import stated_times, times_from_sweeps
from evmill.inputs.sniff import sniff
from evmill.inputs.text.cells import name_words
from evmill.inputs.text.lines import find_layout, lines_of, number_column
from evmill.inputs.text.timed_rows import MOST_DAMAGED_SHARE, TextTable
from evmill.parts import Located

Judge = Callable[[Array, Array], float]
"""Takes times and poses, and gives the share from 0 to 1 to which they make the sweeps line up."""

_KNOWN_FORMS = (
    "Without a header, a row is `t x y z qx qy qz qw` or the top three rows of a matrix, with or without a time. "
    "A header may name t, x, y and z, with qx, qy, qz and qw or with roll, pitch and yaw"
)
_PROBED_LINES = 50
"""This many lines after the header tell whether a file holds poses."""
_CLEAR_GAIN = 0.05
"""A quaternion is read with w first only if the judge's share is higher by more than this. TUM's order wins a tie."""
_IDENTITY_TOLERANCE = 1e-3
"""A rotation counts as none if each element lies this near to the identity's."""
_MAX_WORD_SHARE = 0.5
"""A column of the pose in which a larger share of the cells are no numbers is refused, with the first such line."""
_MIN_POSE_SHARE = 0.5
"""If a smaller share of the rows are poses, the columns are not what they seem, and the file is refused."""
_MIN_RISING_SHARE = 0.25
"""If a smaller share of the poses have rising times, the times lack decimals or mix trajectories."""
_MAX_LISTED_COLUMNS = 12
"""A note names this many unused columns at most, so that it stays readable."""


def is_pose_file(path: Located) -> bool:
    """Tells whether a text file's first rows are poses."""
    try:
        layout = find_layout(path)
        rows = []
        for line in islice(lines_of(path), layout.first_line, layout.first_line + _PROBED_LINES):
            cells = layout.row(line)
            if len(cells) == layout.width:
                rows.append((0, cells))
        _pose_columns(TextTable(path, layout, rows))
    except EvmillError:
        return False
    return True


def read_poses(
    path: Located, sweep_times_us: Array, notes: Notes, stream: str | None = None, judge: Judge | None = None
) -> tuple[Array, Array]:
    """Gives rising times in µs and `world_T_sensor`, of shape (n, 4, 4). Rows without times take the sweeps'.

    `stream` chooses the topic of a bag. Where no header orders a quaternion, `judge` decides whether w comes last, as
    in TUM's files, or first.
    """
    if sniff(path) == "text":
        return _read_text(path, sweep_times_us, notes, judge)
    t_us, poses = read_container(path, stream, notes)
    if t_us is None:
        t_us = times_from_sweeps(path, len(poses), sweep_times_us)
    return _usable_poses(path, t_us, poses, notes)


def tum_text(t_us: Array, world_T_sensor: Array) -> str:
    """Writes a trajectory in TUM's format: a line of seconds, position and quaternion for each pose."""
    positions = world_T_sensor[:, :3, 3]
    quaternions = Rotation.from_matrix(world_T_sensor[:, :3, :3]).as_quat()
    lines = ["# timestamp_s tx ty tz qx qy qz qw\n"]
    for time_us, row in zip(t_us.tolist(), np.hstack([positions, quaternions]), strict=True):
        sign = "-" if time_us < 0 else ""
        seconds, microseconds = divmod(abs(time_us), 10**6)
        values = " ".join(f"{value:.9f}" for value in row)
        lines.append(f"{sign}{seconds}.{microseconds:06d} {values}\n")
    return "".join(lines)


def _read_text(path: Located, sweep_times_us: Array, notes: Notes, judge: Judge | None) -> tuple[Array, Array]:
    """Reads the times and poses of a text table."""
    table = TextTable.read(path, notes)
    columns = _pose_columns(table)
    _note_unused(table, columns, notes)
    if columns.kind in ("radians", "degrees"):
        notes.holds(f"{path}: roll, pitch and yaw are read as {columns.kind} about the fixed x, y and z axes.")

    if columns.time:
        table = table.keep(table.has_time(columns.time), "poses", "a time and a pose", notes)
        t_us = stated_times(table, columns.time, sweep_times_us, notes)
    else:
        t_us = times_from_sweeps(path, len(table.rows), sweep_times_us)
    values = _numbers(table)
    for column in columns.pose:
        if np.isnan(values[:, column]).mean() > _MAX_WORD_SHARE:
            number_column(path, table.rows, column)  # raises, with the first cell that is no number

    trajectory = _usable_poses(path, t_us, columns.poses(values), notes)
    if not columns.is_order_guessed:
        return trajectory
    with_w_first = _usable_poses(path, t_us, columns.with_w_first().poses(values), Notes())
    return _choose_order(path, trajectory, with_w_first, judge, notes)


def _choose_order(
    path: Located, w_last: tuple[Array, Array], w_first: tuple[Array, Array], judge: Judge | None, notes: Notes
) -> tuple[Array, Array]:
    """Chooses between the times and poses that a file gives under the two orders of a quaternion."""
    if judge and judge(*w_first) > judge(*w_last) + _CLEAR_GAIN:
        notes.holds(f"{path}: its quaternions are read as qw qx qy qz, since the sweeps line up better that way.")
        return w_first

    _, other_poses = w_first
    if np.allclose(other_poses[0, :3, :3], np.eye(3), atol=_IDENTITY_TOLERANCE):
        notes.unchecked(
            f"{path}: read as qx qy qz qw, its first pose is upside down. If w comes first, add a header that says "
            "so, such as `t x y z qw qx qy qz`."
        )
    return w_last


def _numbers(table: TextTable) -> Array:
    """Gives all cells as floats, with NaN for those that are no numbers."""
    return np.column_stack([table.numbers(column) for column in range(table.layout.width)])


def _pose_columns(table: TextTable) -> PoseColumns:
    """Finds the pose's columns by their names, or else by their number, unless a name speaks of a quaternion."""
    names = table.layout.names or ()
    values = _numbers(table)
    columns = named_columns(names, values)
    names_quaternion = any(name_words(name) & {"qw", "qx", "w"} for name in names)
    if columns is None and not names_quaternion:
        columns = usual_columns(values)
    if columns:
        return columns

    subject = f"its rows of {values.shape[1]} values"
    if names:
        subject = f"its columns are {', '.join(names)[:120]}, which"
    raise EvmillError(f"{table.path}: {subject} make no poses. {_KNOWN_FORMS}.")


def _note_unused(table: TextTable, columns: PoseColumns, notes: Notes) -> None:
    """Notes the columns that hold neither the time nor the pose."""
    width = table.layout.width
    names = table.layout.names or tuple(map(str, range(1, width + 1)))
    used = {*columns.pose, *columns.time}
    if columns.kind == "matrix":  # what follows is the matrix's last row
        used.update(range(columns.pose[-1] + 1, len(names)))
    unused = [name for column, name in enumerate(names) if column not in used]
    if not unused:
        return

    what = f"the columns {', '.join(unused[:_MAX_LISTED_COLUMNS])}"
    if len(unused) > _MAX_LISTED_COLUMNS:
        what += f" and {len(unused) - _MAX_LISTED_COLUMNS} more"
    notes.leave_out(table.path, what, "only time, position and orientation are read", quiet=True)


def _usable_poses(path: Located, t_us: Array, poses: Array, notes: Notes) -> tuple[Array, Array]:
    """Drops the rows that are no poses, and those whose time repeats or lies out of order. Many are an error.

    A trajectory that is written from its end to its start is turned round.
    """
    is_pose = np.isfinite(poses).all(axis=(1, 2))
    count = int(is_pose.sum())
    if count < max(_MIN_POSE_SHARE * len(poses), 1):
        raise EvmillError(
            f"{path}: only {count:,} of its {len(poses):,} rows are poses, with a unit quaternion or a "
            f"rotation matrix. {_KNOWN_FORMS}."
        )
    notes.drop(path, len(poses) - count, "poses", "a value is missing, or the orientation is no rotation")
    t_us = t_us[is_pose]
    poses = poses[is_pose]
    if count > 1 and np.median(np.diff(t_us)) < 0:
        t_us = t_us[::-1]
        poses = poses[::-1]

    rows = rising_rows(t_us)
    out_of_order = len(np.unique(t_us)) - len(rows)
    if out_of_order > max(MOST_DAMAGED_SHARE * count, 1) or len(rows) < _MIN_RISING_SHARE * count:
        fall = int(np.flatnonzero(np.diff(t_us) <= 0)[0])
        raise EvmillError(
            f"{path}: the time of {count - len(rows):,} of its {count:,} poses does not rise; it first goes "
            f"from {t_us[fall] / 1e6:.6f} to {t_us[fall + 1] / 1e6:.6f} s. Give one trajectory, with all decimals."
        )
    notes.drop(path, count - len(rows), "poses", "the time repeats or lies out of order")
    return t_us[rows], poses[rows]
