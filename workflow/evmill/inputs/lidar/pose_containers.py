"""Reads poses from files that are no text: Feather, Parquet, NumPy, M3ED's HDF5, or a ROS bag."""

from pathlib import Path
from typing import Any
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


def read_container(located: Located, stream: str | None, notes: Notes) -> tuple[Array | None, Array]:
    """Gives the times in µs, if all files have them, and the poses, of shape (n, 4, 4). A row that is none is NaN.

    `stream` chooses the topic of a bag.
    """
    if is_bag(located):
        return _read_bag(located, stream, notes)
    times_us = []
    poses = []
    for path in files_of(located):
        file_times_us, file_poses = _read_file(path, stream, notes)
        poses.append(file_poses)
        if file_times_us is not None:
            times_us.append(file_times_us)
    if len(times_us) < len(poses):
        return None, np.concatenate(poses)
    return np.concatenate(times_us), np.concatenate(poses)


def arrow_columns(path: Path) -> dict[str, Array]:
    """Reads the columns of a Feather or Parquet file."""
    from pyarrow import feather, parquet

    library = parquet if sniff(path) == "parquet" else feather
    table = library.read_table(path)
    return {name: table[name].to_numpy() for name in table.column_names}


def _read_file(path: Path, stream: str | None, notes: Notes) -> tuple[Array | None, Array]:
    """Hands one file to the reader of its format."""
    try:
        match sniff(path):
            case "parquet" | "feather":
                return _read_arrow(path, notes)
            case "numpy":
                return None, _as_poses(path, np.load(path, allow_pickle=False))
            case "hdf5":
                return _read_m3ed(path)
        return _read_bag(path, stream, notes)
    except (OSError, ValueError, EOFError, BadZipFile) as error:
        raise EvmillError(f"{path} is cut or damaged ({error}). Copy it again.") from None


def _read_arrow(path: Path, notes: Notes) -> tuple[Array | None, Array]:
    """Reads a Feather or Parquet table whose columns' names show a pose, and perhaps a time."""
    table = {name: column for name, column in arrow_columns(path).items() if column.dtype.kind in "iuf"}
    names = tuple(table)
    values = np.empty((0, 0))
    if table:
        values = np.column_stack(list(table.values())).astype(np.float64)
    columns = named_columns(names, values)
    if columns is None or len(columns.time) > 1:
        raise EvmillError(f"{path}: its columns are {', '.join(names)}. Poses need t, x, y, z, qx, qy, qz and qw.")
    if not columns.time:
        return None, columns.poses(values)

    time_name = names[columns.time[0]]
    times = table[time_name]
    unit = unit_in_name(time_name) or periodic_time_unit(path, "lidar", times, notes)
    return to_microseconds(path, times, unit), columns.poses(values)


def _as_poses(path: Path, array: Array) -> Array:
    """Gives the poses in an array of 4x4 or 3x4 matrices, each of which may be flattened."""
    if array.shape[1:] not in ((4, 4), (3, 4), (12,), (16,)) or not len(array):
        raise EvmillError(f"{path}: its shape is {array.shape}, but poses are (N, 4, 4) or (N, 3, 4).")
    rows = array.reshape(len(array), -1).astype(np.float64)
    return PoseColumns.matrix(0, time=[]).poses(rows)


def _read_m3ed(path: Path) -> tuple[Array, Array]:
    """Reads M3ED's pose file. It stores each pose's inverse: from the first LiDAR frame to each later one."""
    import h5py

    with h5py.File(path) as file:
        if "Ln_T_L0" not in file or "ts" not in file or len(file["ts"]) != len(file["Ln_T_L0"]):
            raise EvmillError(f"{path} has no `Ln_T_L0` with its `ts`, as M3ED's pose files do. Save a TUM file.")
        t_us = file["ts"][:].astype(np.int64)
        poses = _as_poses(path, file["Ln_T_L0"][:])
    is_pose = np.isfinite(poses[:, 0, 0])
    poses[is_pose] = np.linalg.inv(poses[is_pose])
    return t_us, poses


def _read_bag(path: Located, stream: str | None, notes: Notes) -> tuple[Array, Array]:
    """Reads a bag's topic of odometry, stamped poses or stamped transforms."""
    from evmill.inputs.bags.ros_bag import Bag
    from evmill.inputs.bags.stamps import usable_times

    bag = Bag(path)
    topic = _pose_topic(path, bag.topics(POSE_TYPES), stream)
    stamps_us = []
    recorded_us = []
    rows = []
    for _, kind, recorded_ns, raw in bag.timed_messages({topic}):
        message = bag.parse(raw, kind)
        stamp = message.header.stamp
        stamps_us.append(stamp.sec * 10**6 + (stamp.nanosec + 500) // 1000)
        recorded_us.append((recorded_ns + 500) // 1000)
        rows.append(_pose_values(kind, message))

    kept, t_us = usable_times(path, np.array(stamps_us, np.int64), np.array(recorded_us, np.int64), "poses", notes)
    return t_us, PoseColumns.quaternion(0, time=[]).poses(np.array(rows)[kept])


def _pose_topic(path: Located, offered: list[str], stream: str | None) -> str:
    """Chooses among a bag's topics of poses."""
    if not offered:
        raise EvmillError(f"{path} has no topic of odometry or stamped poses. Check `lidar: {{poses: ...}}`.")
    try:
        return choose_stream(path, "poses", offered, stream)
    except EvmillError:
        raise EvmillError(
            f"{path} has poses in {', '.join(offered)}. Choose one with `lidar: {{poses_stream: {offered[0]}}}`."
        ) from None


def _pose_values(kind: str, message: Any) -> tuple[float, ...]:
    """Gives a message's x, y, z, qx, qy, qz and qw."""
    if kind.endswith("TransformStamped"):
        position = message.transform.translation
        rotation = message.transform.rotation
    else:
        pose = getattr(message.pose, "pose", message.pose)  # a pose with a covariance lies one level down
        position = pose.position
        rotation = pose.orientation
    return position.x, position.y, position.z, rotation.x, rotation.y, rotation.z, rotation.w
