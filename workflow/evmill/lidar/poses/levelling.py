"""Turns a tilted LiDAR's sweeps, poses and IMU into level axes, in which odometry and the ground's test work."""

from dataclasses import dataclass, replace

import numpy as np

from evmill.arrays import Array
from evmill.geometry.trajectory import Trajectory
from evmill.geometry.transforms import rigid
from evmill.lidar.cloud import RawSweep
from evmill.lidar.imu.readings import Imu, ImuMounting
from evmill.lidar.poses.path import Drive
from evmill.lidar.upright import Z_AXIS, find_up, followed_up, hints, levelling, snapped

_PROBED_SWEEPS = 3
_GRAVITY_REACH_US = 500_000
_MOST_CHANGE_DEG = 12
"""A ground that tilts further than this from where the poses expect it is something else, such as a lorry's side."""
_MOST_POINTS = 20_000


@dataclass(frozen=True)
class Levelled:
    level_R_lidar: Array

    @staticmethod
    def of(
        drive: Drive, path: Trajectory | None, camera_up: Array | None, imu: tuple[Imu, ImuMounting] | None
    ) -> "Levelled":
        """Finds the ground in a few sweeps, with the hints that there are, and takes the most central answer."""
        found = []
        for index in np.unique(np.linspace(0, len(drive) - 1, _PROBED_SWEEPS).astype(int)).tolist():
            t_us = int(drive.middles_us[index])
            gravity = None
            if imu:
                near = imu[0].between(t_us - _GRAVITY_REACH_US, t_us + _GRAVITY_REACH_US)
                gravity = imu[1].sensor_T_imu[:3, :3] @ near.force_m_s2.mean(axis=0)
            world_z = path.at(t_us)[2, :3] if path else None
            found.append(find_up(drive.read(index).points, hints(gravity, world_z, camera_up)))
        ups = np.array(found)
        return Levelled(levelling(ups[(ups @ ups.T).sum(axis=1).argmax()]))

    @property
    def up(self) -> Array:
        return self.level_R_lidar[2]

    @property
    def inverse(self) -> "Levelled":
        return Levelled(self.level_R_lidar.T)

    def drive(self, drive: Drive) -> Drive:
        def read(index: int) -> RawSweep:
            sweep = drive.read(index)
            return sweep._replace(points=sweep.points @ self.level_R_lidar.T.astype(np.float32))

        return drive if self._is_level else replace(drive, read=read)

    def path(self, path: Trajectory) -> Trajectory:
        return path if self._is_level else Trajectory(path.t_us, path.poses @ rigid(self.level_R_lidar.T), path.breaks)

    def mounting(self, mounting: ImuMounting) -> ImuMounting:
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
        ups = np.tile(Z_AXIS, (len(drive), 1))
        for order in (range(middle, len(drive)), range(middle, -1, -1)):
            in_world = world_R_level[middle] @ Z_AXIS
            for index in order:
                expected = in_world @ world_R_level[index]
                if (snapped(expected) != Z_AXIS).any():
                    points = drive.read(index).points
                    seen = followed_up(points[:: len(points) // _MOST_POINTS + 1], expected)
                    expected = seen if seen @ expected > np.cos(np.radians(_MOST_CHANGE_DEG)) else expected
                    in_world = world_R_level[index] @ expected
                ups[index] = snapped(expected)
        return ups @ self.level_R_lidar

    @property
    def _is_level(self) -> bool:
        return bool((self.up == Z_AXIS).all())
