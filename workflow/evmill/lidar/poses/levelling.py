"""Turns a tilted LiDAR's sweeps, poses and IMU into level axes, in which odometry and the ground's test work."""

from dataclasses import dataclass, replace

import numpy as np

from evmill.arrays import Array
from evmill.geometry.trajectory import Trajectory
from evmill.geometry.transforms import rigid
from evmill.lidar.cloud import RawSweep
from evmill.lidar.imu.readings import ImuMounting, MountedImu
from evmill.lidar.poses.path import Drive
from evmill.lidar.upright import Z_AXIS, find_up, followed_up, levelling, snapped, up_hints

_PROBED_SWEEPS = 3
"""The ground is looked for in this many sweeps, so that two can outvote a wrong one."""
_GRAVITY_REACH_US = 500_000
"""The accelerometer is averaged this long before and after a sweep, which leaves little but gravity."""
_MOST_CHANGE_DEG = 12
"""A ground that tilts further than this from where the poses expect it is something else, such as a lorry's side."""
_MOST_POINTS = 20_000
"""To follow the ground, a sweep is thinned to no more points than this."""


@dataclass(frozen=True)
class LevelAxes:
    """Axes that are fixed to the LiDAR, and whose z axis points up."""

    level_R_lidar: Array

    @staticmethod
    def find(drive: Drive, path: Trajectory | None, camera_up: Array | None, imu: MountedImu | None) -> "LevelAxes":
        """Finds the ground in a few sweeps, with the hints that there are, and takes the most central answer."""
        found = []
        for index in np.unique(np.linspace(0, len(drive) - 1, _PROBED_SWEEPS).astype(int)).tolist():
            t_us = int(drive.middles_us[index])
            gravity = _mean_force(imu, t_us) if imu else None
            world_z = path.at(t_us)[2, :3] if path else None
            found.append(find_up(drive.read(index).points, up_hints(gravity, world_z, camera_up)))
        ups = np.array(found)
        most_central = (ups @ ups.T).sum(axis=1).argmax()
        return LevelAxes(levelling(ups[most_central]))

    @property
    def up(self) -> Array:
        """The level z axis in the LiDAR's own axes."""
        return self.level_R_lidar[2]

    @property
    def inverse(self) -> "LevelAxes":
        """The change of axes that leads back to the LiDAR's own."""
        return LevelAxes(self.level_R_lidar.T)

    def drive(self, drive: Drive) -> Drive:
        """Gives the drive with its points in these axes."""

        def read(index: int) -> RawSweep:
            sweep = drive.read(index)
            return sweep._replace(points=sweep.points @ self.level_R_lidar.T.astype(np.float32))

        return drive if self._is_level else replace(drive, read=read)

    def path(self, path: Trajectory) -> Trajectory:
        """Gives the path of these axes, from that of the LiDAR."""
        if self._is_level:
            return path
        return Trajectory(path.t_us, path.poses @ rigid(self.level_R_lidar.T), path.breaks)

    def mounting(self, mounting: ImuMounting) -> ImuMounting:
        """Gives an IMU's mounting against these axes, from that against the LiDAR."""
        return replace(
            mounting,
            sensor_T_imu=rigid(self.level_R_lidar) @ mounting.sensor_T_imu,
            lever_error_m=np.sqrt(self.level_R_lidar**2 @ mounting.lever_error_m**2),
        )

    def ups(self, drive: Drive, path: Trajectory) -> Array:
        """Follows the ground from sweep to sweep of a levelled drive. Gives its normals in the LiDAR's own axes.

        On a vehicle they stay the same, and in a hand they do not.
        """
        world_R_level = path.at(drive.middles_us)[:, :3, :3]
        middle = len(drive) // 2
        forwards = range(middle, len(drive))
        backwards = range(middle, -1, -1)
        ups = np.tile(Z_AXIS, (len(drive), 1))
        for order in (forwards, backwards):
            up_in_world = world_R_level[middle] @ Z_AXIS
            for index in order:
                up = up_in_world @ world_R_level[index]
                if (snapped(up) != Z_AXIS).any():
                    up = _ground_normal(drive.read(index).points, up)
                    up_in_world = world_R_level[index] @ up
                ups[index] = snapped(up)
        return ups @ self.level_R_lidar

    @property
    def _is_level(self) -> bool:
        return bool((self.up == Z_AXIS).all())


def _mean_force(imu: MountedImu, t_us: int) -> Array:
    """Gives the accelerometer's mean reading around a time, in the LiDAR's axes. It points up."""
    readings, mounting = imu
    near = readings.between(t_us - _GRAVITY_REACH_US, t_us + _GRAVITY_REACH_US)
    return np.asarray(mounting.sensor_T_imu[:3, :3] @ near.force_m_s2.mean(axis=0))


def _ground_normal(points: Array, expected: Array) -> Array:
    """Gives the normal of the ground in a sweep, or the expected one if what is found lies far from that."""
    stride = len(points) // _MOST_POINTS + 1
    found = followed_up(points[::stride], expected)
    is_near = found @ expected > np.cos(np.radians(_MOST_CHANGE_DEG))
    return found if is_near else expected
