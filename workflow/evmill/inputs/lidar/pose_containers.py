"""Poses in files that are no text."""

from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from evmill.arrays import Array
from evmill.errors import EvmillError, Notes
from evmill.inputs.bags.message_types import POSE_TYPES
from evmill.inputs.events.source import choose_stream
from evmill.inputs.lidar.pose_tables import PoseColumns, named_columns
from evmill.inputs.sniff import is_bag, sniff
from evmill.inputs.text.units import periodic_time_unit, to_microseconds, unit_in_name
from evmill.parts import Located, files_of

_MATRIX = PoseColumns("matrix", list(range(12)))


def read_container(located: Located, stream: str | None, notes: Notes) -> tuple[Array | None, Array]:
    """Gives the times, if the files have them, and the poses, which are NaN where a row is none."""
    if is_bag(located):
        return _topic(located, stream, notes)
    times_us, poses = zip(*(_part(path, stream, notes) for path in files_of(located)), strict=True)
    return None if any(t_us is None for t_us in times_us) else np.concatenate(times_us), np.concatenate(poses)


def _part(path: Path, stream: str | None, notes: Notes) -> tuple[Array | None, Array]:
    try:
        match sniff(path):
            case "parquet" | "feather":
                return _table(path, notes)
            case "numpy":
                return None, _matrices(path, np.load(path, allow_pickle=False))
            case "hdf5":
                return _m3ed(path)
        return _topic(path, stream, notes)
    except (OSError, ValueError, EOFError, BadZipFile) as error:
        raise EvmillError(f"{path} is cut or damaged ({error}). Copy it again.") from None


def arrow_columns(path: Path) -> dict[str, Array]:
    """The columns of a Feather or Parquet file."""
    from pyarrow import feather, parquet

    table = (parquet if sniff(path) == "parquet" else feather).read_table(path)
    return {name: table[name].to_numpy() for name in table.column_names}


def _table(path: Path, notes: Notes) -> tuple[Array | None, Array]:
    table = {name: column for name, column in arrow_columns(path).items() if column.dtype.kind in "iuf"}
    names = tuple(table)
    values = np.column_stack(list(table.values())).astype(np.float64) if table else np.empty((0, 0))
    columns = named_columns(names, values)
    if columns is None or len(columns.time) > 1:
        raise EvmillError(f"{path}: its columns are {', '.join(names)}. Poses need t, x, y, z, qx, qy, qz and qw.")
    if not columns.time:
        return None, columns.poses(values)
    name = names[columns.time[0]]
    unit = unit_in_name(name) or periodic_time_unit(path, "lidar", table[name], notes)
    return to_microseconds(path, table[name], unit), columns.poses(values)


def _matrices(path: Path, array: Array) -> Array:
    if array.shape[1:] not in ((4, 4), (3, 4), (12,), (16,)) or not len(array):
        raise EvmillError(f"{path}: its shape is {array.shape}, but poses are (N, 4, 4) or (N, 3, 4).")
    return _MATRIX.poses(array.reshape(len(array), -1).astype(np.float64))


def _m3ed(path: Path) -> tuple[Array, Array]:
    """M3ED stores the inverse: from the first LiDAR frame to each later one."""
    import h5py

    with h5py.File(path) as file:
        if "Ln_T_L0" not in file or "ts" not in file or len(file["ts"]) != len(file["Ln_T_L0"]):
            raise EvmillError(f"{path} has no `Ln_T_L0` with its `ts`, as M3ED's pose files do. Save a TUM file.")
        t_us, poses = file["ts"][:].astype(np.int64), _matrices(path, file["Ln_T_L0"][:])
    is_pose = np.isfinite(poses[:, 0, 0])
    poses[is_pose] = np.linalg.inv(poses[is_pose])
    return t_us, poses


def _topic(path: Located, stream: str | None, notes: Notes) -> tuple[Array, Array]:
    from evmill.inputs.bags.ros_bag import Bag
    from evmill.inputs.bags.stamps import usable_times

    bag = Bag(path)
    offered = bag.topics(POSE_TYPES)
    if not offered:
        raise EvmillError(f"{path} has no topic of odometry or stamped poses. Check `lidar: {{poses: ...}}`.")
    try:
        topic = choose_stream(path, "poses", offered, stream)
    except EvmillError:
        raise EvmillError(
            f"{path} has poses in {', '.join(offered)}. Choose one with `lidar: {{poses_stream: {offered[0]}}}`."
        ) from None
    times_us, rows = [], []
    for _, kind, recorded_ns, raw in bag.timed_messages({topic}):
        message = bag.parse(raw, kind)
        if kind.endswith("TransformStamped"):
            place, turn = message.transform.translation, message.transform.rotation
        else:
            pose = getattr(message.pose, "pose", message.pose)
            place, turn = pose.position, pose.orientation
        stamp = message.header.stamp
        times_us.append((stamp.sec * 10**6 + (stamp.nanosec + 500) // 1000, (recorded_ns + 500) // 1000))
        rows.append((place.x, place.y, place.z, turn.x, turn.y, turn.z, turn.w))
    stamps_us, recorded_us = np.array(times_us, np.int64).T
    kept, t_us = usable_times(path, stamps_us, recorded_us, "poses", notes)
    return t_us, PoseColumns("quaternion", list(range(7))).poses(np.array(rows)[kept])
