"""Poses as text: TUM's `t x y z qx qy qz qw`, or KITTI's twelve numbers without a time."""

from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from evmill.arrays import Array
from evmill.errors import EvmillError, Notes
from evmill.formats.text.lines import number_column
from evmill.formats.text.timestamps import check_rising, name_words, read_rows, time_place
from evmill.formats.text.units import MICROSECONDS, to_microseconds, unit_in_name
from evmill.geometry.transforms import is_rigid


def read_poses(path: Path, sweep_times_us: Array, notes: Notes) -> tuple[Array, Array]:
    """Times and `world_T_sensor`. KITTI's rows take the sweeps' times."""
    layout, rows = read_rows(path)
    if layout.width not in (8, 12):
        raise EvmillError(f"{path}: a pose has 8 values (TUM) or 12 (KITTI), but its rows have {layout.width}.")
    columns = [number_column(path, rows, place) for place in range(layout.width)]
    poses = np.tile(np.eye(4), (len(rows), 1, 1))
    if layout.width == 12:
        if len(rows) != len(sweep_times_us):
            raise EvmillError(
                f"{path} has {len(rows):,} poses and no times, for {len(sweep_times_us):,} sweeps. Give one for each."
            )
        poses[:, :3] = np.column_stack(columns).reshape(-1, 3, 4)
        t_us, is_valid = sweep_times_us, np.array([is_rigid(pose) for pose in poses])
    else:
        order = _tum_order(path, layout.names, time_place(layout))
        unit = unit_in_name(layout.names[order[0]]) if layout.names else None
        times = columns[order[0]]
        t_us = check_rising(path, to_microseconds(path, times, unit or _unit(path, times, sweep_times_us, notes)), rows)
        values = np.column_stack([columns[place] for place in order[1:]]).astype(np.float64)
        is_valid = (np.abs(np.linalg.norm(values[:, 3:], axis=1) - 1) < 0.02) & np.isfinite(values).all(axis=1)
        if is_valid.all():
            poses[:, :3, :3], poses[:, :3, 3] = Rotation.from_quat(values[:, 3:]).as_matrix(), values[:, :3]
    if not is_valid.all():
        expected = "the top three rows of a rigid transform" if layout.width == 12 else "t x y z qx qy qz qw"
        raise EvmillError(f"{path}, line {rows[int(is_valid.argmin())][0]}: this is no pose. Expected {expected}.")
    return t_us, poses


def tum_text(t_us: Array, world_T_sensor: Array) -> str:
    values = np.hstack([world_T_sensor[:, :3, 3], Rotation.from_matrix(world_T_sensor[:, :3, :3]).as_quat()])
    rows = (
        f"{t // 10**6}.{t % 10**6:06d} {' '.join(f'{v:.9f}' for v in row)}\n"
        for t, row in zip(t_us.tolist(), values, strict=True)
    )
    return "# timestamp_s tx ty tz qx qy qz qw\n" + "".join(rows)


def _tum_order(path: Path, names: tuple[str, ...] | None, time: int) -> list[int]:
    if not names:
        return list(range(8))

    def places(axis: str, of_rotation: bool) -> list[int]:
        words = [name_words(name) for name in names]
        turning = [bool(w & {"q", f"q{axis}", "quat", "quaternion", "orientation", "rot"}) for w in words]
        spellings = {axis, f"t{axis}", f"p{axis}", f"q{axis}"}
        return [i for i, w in enumerate(words) if w & spellings and turning[i] == of_rotation]

    found = [places(axis, False) for axis in "xyz"] + [places(axis, True) for axis in "xyzw"]
    if any(len(matches) != 1 for matches in found):
        raise EvmillError(f"{path}: its header must name timestamp, tx, ty, tz, qx, qy, qz and qw, or be left out.")
    return [time, *(matches[0] for matches in found)]


def _unit(path: Path, times: Array, sweep_times_us: Array, notes: Notes) -> str:
    """TUM's seconds, unless another unit makes the poses span the sweeps far better."""
    start_us, end_us = float(sweep_times_us[0]), float(sweep_times_us[-1]) + 1

    def overlap(unit: str) -> float:
        first, last = float(times.min()) * MICROSECONDS[unit], float(times.max()) * MICROSECONDS[unit] + 1
        return max(min(last, end_us) - max(first, start_us), 0) / (max(last, end_us) - min(first, start_us))

    best = max(MICROSECONDS, key=overlap)
    if best == "s" or overlap(best) < 0.3:
        return "s"
    notes.warn(f"{path}: its times are read as {best}, the only unit in which they match the sweeps'.")
    return best
