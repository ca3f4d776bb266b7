"""The results that hold the LiDAR's sweeps and path, and the depth and flow that are made from them."""

from collections.abc import Mapping

import numpy as np

from evmill.arrays import Array
from evmill.artifacts.base import Artifact, File
from evmill.artifacts.files import Images, Json, Table
from evmill.artifacts.storage.sweep_store import SweepStore
from evmill.geometry.trajectory import Trajectory

_UP = ["up_x", "up_y", "up_z"]
"""The columns of a direction that points up."""
_POSE = ["m00", "m01", "m02", "m03", "m10", "m11", "m12", "m13", "m20", "m21", "m22", "m23"]
"""The columns of a pose: the top three rows of its 4x4 matrix, row by row."""


def pose_columns(poses: Array) -> dict[str, Array]:
    """Turns poses of shape (n, 4, 4) into the columns of a table."""
    entries = poses[:, :3].reshape(-1, len(_POSE))
    return dict(zip(_POSE, entries.T, strict=True))


def up_columns(ups: Array) -> dict[str, Array]:
    """Turns upward directions of shape (n, 3) into the columns of a table."""
    return dict(zip(_UP, ups.T, strict=True))


def poses_in(table: Mapping[str, Array]) -> Array:
    """Gives the poses that `pose_columns` put into a table, as (n, 4, 4)."""
    entries = np.column_stack([table[name] for name in _POSE])
    poses = np.tile(np.eye(4), (len(entries), 1, 1))
    poses[:, :3] = entries.reshape(-1, 3, 4)
    return poses


def pack_motion(motion: Array) -> bytes:
    """Encodes the motion of a depth map's moving pixels, row by row, as half floats.

    `motion` has the shape (pixels, 4): the velocity over the ground and its error, in m/s.
    """
    return motion.astype("<f2").tobytes()


def unpack_motion(data: bytes) -> Array:
    """Decodes what `pack_motion` encoded, as float32 of shape (pixels, 4)."""
    return np.frombuffer(data, "<f2").reshape(-1, 4).astype(np.float32)


class Sweeps(Artifact):
    """Holds the LiDAR's sweeps, with x, y, z, intensity and delay_us for each point."""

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
    """Holds the LiDAR's path. A stretch is a part of the path that has no break in it."""

    is_private = False
    table = Table("poses.parquet", "t_us", *_POSE, "breaks_after")
    sweeps = Table("sweeps.parquet", "t_us", "stretch", "error_m", *_UP)
    tum = File("poses.txt")
    info = Json("info.json", "source")

    def trajectory(self) -> Trajectory:
        table = self.table.read()
        breaks = table["breaks_after"][:-1]  # one for each step between two poses
        return Trajectory(table["t_us"], poses_in(table), breaks)

    def stretches(self) -> Array:
        """Gives for each sweep the number of the stretch that holds it, or -1 if none does."""
        return self.sweeps.read()["stretch"]

    def ups(self) -> Array:
        """Gives the ground's normal in the LiDAR's axes for each sweep, as (sweeps, 3)."""
        table = self.sweeps.read()
        return np.column_stack([table[name] for name in _UP])


class Movers(Artifact):
    """Holds the sweeps with the LiDAR's own motion undone, and says which of their points move.

    Each point has x, y and z, its kind, and gap_m to the next beam. Points that are followed from sweep to sweep
    also have a velocity (vx, vy, vz) and its error_m_s.
    """

    is_private = False
    points = File("clouds.h5")
    info = Json("info.json", "moving_points", "followed_points", "step_deg")

    def open(self) -> SweepStore:
        return SweepStore(self.points.path)


class LidarCalibration(Artifact):
    """Holds the LiDAR's pose relative to the frame camera, and the offset of its clock."""

    is_private = False
    info = Json("info.json", "end", "lidar_correction", "frame_T_lidar", "offset_us", "error_deg")


class ImuCalibration(Artifact):
    """Holds the IMU's calibration. Its `source` is None without an IMU, or where a `refusal` says what is missing."""

    is_private = False
    info = Json("info.json", "source")


class ReferenceDepth(Artifact):
    """Holds depth maps from another source, against which the LiDAR's depth is checked."""

    maps = Images("reference.parquet", ["frame"], ["depth"])
    info = Json("info.json", "source", "focal_baseline")


class Depth(Artifact):
    """Holds each sample's depth labels on the grid, and the grid camera's pose at each sample."""

    is_private = False
    maps = Images("depth.parquet", ["frame", "t_us"], ["depth", "moving", "front", "motion"])
    cameras = Table("cameras.parquet", "frame", "stretch", "lidar_t_us", *_POSE)
    info = Json("info.json", "K", "frame_T_lidar", "window_us")


class Flow(Artifact):
    """Holds each sample's optical flow on the grid, to the next sample and to the one before."""

    is_private = False
    maps = Images("flow.parquet", ["frame", "t_us", "next_t_us", "previous_t_us"], ["forward", "backward"])
    info = Json("info.json", "against_images")
