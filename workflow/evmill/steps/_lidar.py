"""Opens the outputs of the LiDAR steps, and places the LiDAR against a sequence's grid and clock."""

from dataclasses import dataclass

import numpy as np

from evmill.arrays import Array
from evmill.calibration.pulses import Clock
from evmill.errors import EvmillError
from evmill.geometry.rig import Calibration
from evmill.geometry.trajectory import Trajectory
from evmill.geometry.transforms import inside, move_points
from evmill.lidar.cloud import Sweep, deskew
from evmill.steps.job import Job
from evmill.storage.json_files import read_json
from evmill.storage.sweep_store import SweepStore
from evmill.storage.tables import read_table

_LEAST_IN_VIEW = 0.005


def sweep_store(job: Job) -> SweepStore:
    return SweepStore(job.inputs["sweeps"] / "sweeps.h5")


def raw_points(store: SweepStore, index: int) -> tuple[int, Array, Array]:
    *axes, delay_us = store.read(index, "x", "y", "z", "delay_us")
    return int(store.t_us[index]), np.column_stack(axes), delay_us


def deskewed(store: SweepStore, index: int, path: Trajectory) -> Sweep:
    return deskew(*raw_points(store, index), path)


def trajectory(job: Job) -> tuple[Trajectory, Array]:
    """The LiDAR's path, and for each sweep the unbroken stretch of it that holds the sweep; -1 for none."""
    table = read_table(job.inputs["poses"] / "poses.parquet")
    poses = np.tile(np.eye(4), (len(table["t_us"]), 1, 1))
    poses[:, :3] = np.column_stack([table[f"m{row}{column}"] for row in range(3) for column in range(4)]).reshape(
        -1, 3, 4
    )
    stretches = read_table(job.inputs["poses"] / "sweeps.parquet")["stretch"]
    return Trajectory(table["t_us"], poses, table["breaks_after"][:-1]), stretches


def on_lidar_clock(job: Job, t_us: Array) -> Array:
    timing = read_json(job.inputs["samples"] / "info.json")
    clock = {"events": {}, "frames": timing["clock"], "gnss": timing.get("gnss") or {}}[job.params["clock"]]
    return Clock(**clock).from_events(t_us)


@dataclass(frozen=True)
class Placement:
    K: Array
    grid_T_frame: Array
    frame_T_lidar: Array

    @property
    def grid_T_lidar(self) -> Array:
        return self.grid_T_frame @ self.frame_T_lidar


def place_lidar(job: Job, calibration: Calibration, store: SweepStore) -> Placement:
    pinhole, frame_T_lidar = calibration.grid_pinhole(), calibration.frame_T_lidar
    if pinhole is None or frame_T_lidar is None:
        raise EvmillError(
            f"{job.name} has a LiDAR, so its calibration file needs `frame_T_lidar` and the frame camera's `K`. "
            "Add them, or set `lidar: none` in sequence.yaml."
        )
    placement, points = Placement(*pinhole, frame_T_lidar), raw_points(store, len(store) // 2)[1]

    def share_in_view(transform: Array) -> float:
        seen = move_points(placement.grid_T_frame @ transform, points) @ placement.K.T
        return float(
            (inside(seen[:, :2] / np.maximum(seen[:, 2:], 1e-6), calibration.grid_size) & (seen[:, 2] > 0.5)).mean()
        )

    inverse, share = np.linalg.inv(frame_T_lidar), share_in_view(frame_T_lidar)
    # A spinning LiDAR has points in view whichever way it is turned, but its z axis should point up in the image.
    looks_inverted = -frame_T_lidar[1, 2] < 0.5 < -inverse[1, 2] and share_in_view(inverse) > _LEAST_IN_VIEW
    if not job.params["trust_extrinsic"] and (fault := _fault(share, looks_inverted, frame_T_lidar)):
        raise EvmillError(
            f"{job.name}: {fault}. It must take LiDAR points to the camera's axes (x right, y down, z forward), in "
            "metres; is it inverted? If it is right, set `lidar: {trust_extrinsic: true}` in sequence.yaml."
        )
    if "lidar_calibration" not in job.inputs:
        return placement
    correction = np.array(read_json(job.inputs["lidar_calibration"] / "info.json")["lidar_correction"])
    return Placement(*pinhole, frame_T_lidar @ correction)


def _fault(share: float, looks_inverted: bool, frame_T_lidar: Array) -> str | None:
    if (distance_m := np.linalg.norm(frame_T_lidar[:3, 3])) > 10:
        return f"`frame_T_lidar` puts the LiDAR {distance_m:,.0f} m from the camera"
    if share < _LEAST_IN_VIEW:
        return f"by `frame_T_lidar`, almost no points are in view ({share:.1%})"
    return "`frame_T_lidar` lays the LiDAR on its side, and its inverse would not" if looks_inverted else None
