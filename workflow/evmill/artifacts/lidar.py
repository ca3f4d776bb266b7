"""The LiDAR's sweeps and path, and the depth and flow that come of them."""

from collections.abc import Mapping

import numpy as np

from evmill.arrays import Array
from evmill.artifacts.base import Artifact, File
from evmill.artifacts.files import Images, Json, Table
from evmill.artifacts.storage.sweep_store import SweepStore
from evmill.geometry.trajectory import Trajectory

_UP = ["up_x", "up_y", "up_z"]
_POSE = [f"m{row}{column}" for row in range(3) for column in range(4)]


def pose_columns(poses: Array) -> dict[str, Array]:
    return dict(zip(_POSE, poses[:, :3].reshape(-1, 12).T, strict=True))


def up_columns(ups: Array) -> dict[str, Array]:
    return dict(zip(_UP, ups.T, strict=True))


def poses_in(table: Mapping[str, Array]) -> Array:
    poses = np.tile(np.eye(4), (len(table["m00"]), 1, 1))
    poses[:, :3] = np.column_stack([table[name] for name in _POSE]).reshape(-1, 3, 4)
    return poses


def pack_motion(motion: Array) -> bytes:
    """Four half floats for each moving pixel, row by row: its velocity over the ground, and the error of that."""
    return motion.astype("<f2").tobytes()


def unpack_motion(data: bytes) -> Array:
    return np.frombuffer(data, "<f2").reshape(-1, 4).astype(np.float32)


class Sweeps(Artifact):
    """For each point: x, y, z, intensity and delay_us."""

    is_private = False
    points = File("sweeps.h5")
    info = Json("info.json", "sweeps", "period_us")
    """With a `trim` it also has `kept_us`, that span on the LiDAR's clock, and `recorded_us`, every sweep's time."""

    @property
    def period_us(self) -> int:
        return int(self.info.read()["period_us"])

    def open(self) -> SweepStore:
        return SweepStore(self.points.path)


class Poses(Artifact):
    is_private = False
    table = Table("poses.parquet", "t_us", *_POSE, "breaks_after")
    sweeps = Table("sweeps.parquet", "t_us", "stretch", "error_m", *_UP)
    tum = File("poses.txt")
    info = Json("info.json", "source")

    def trajectory(self) -> Trajectory:
        table = self.table.read()
        return Trajectory(table["t_us"], poses_in(table), table["breaks_after"][:-1])

    def stretches(self) -> Array:
        """For each sweep, the unbroken stretch of the path that holds it; -1 for none."""
        return self.sweeps.read()["stretch"]

    def ups(self) -> Array:
        """Gives the ground's normal in the LiDAR's axes, for each sweep."""
        table = self.sweeps.read()
        return np.column_stack([table[name] for name in _UP])


class Movers(Artifact):
    """For each point: x, y and z with the sweep's own motion undone, its kind, and gap_m to the next beam.

    Points that are followed also have a velocity (vx, vy, vz) and its error_m_s.
    """

    is_private = False
    points = File("clouds.h5")
    info = Json("info.json", "moving_points", "followed_points", "step_deg")

    def open(self) -> SweepStore:
        return SweepStore(self.points.path)


class LidarCalibration(Artifact):
    is_private = False
    info = Json("info.json", "end", "lidar_correction", "frame_T_lidar", "offset_us", "error_deg")


class ImuCalibration(Artifact):
    """Its `source` is None where there is no IMU, or where a `refusal` says what is missing."""

    is_private = False
    info = Json("info.json", "source")


class ReferenceDepth(Artifact):
    maps = Images("reference.parquet", ["frame"], ["depth"])
    info = Json("info.json", "source", "focal_baseline")


class Depth(Artifact):
    is_private = False
    maps = Images("depth.parquet", ["frame", "t_us"], ["depth", "moving", "front", "motion"])
    cameras = Table("cameras.parquet", "frame", "stretch", "lidar_t_us", *_POSE)
    info = Json("info.json", "K", "frame_T_lidar", "window_us")


class Flow(Artifact):
    is_private = False
    maps = Images("flow.parquet", ["frame", "t_us", "next_t_us", "previous_t_us"], ["forward", "backward"])
    info = Json("info.json", "against_images")
