"""Finds the LiDAR's path, from a file or by odometry. Where the sweeps show it to be poor, it is marked broken."""

from dataclasses import dataclass
from typing import Annotated, Any, Self

import numpy as np

from evmill.arrays import Array
from evmill.artifacts.alignment import RigCalibration, RigUpright, Samples
from evmill.artifacts.lidar import Poses, Sweeps, pose_columns, up_columns
from evmill.artifacts.sensors import SensorTables
from evmill.engine.settings import StepSettings
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.engine.wiring import When
from evmill.errors import EvmillError
from evmill.geometry.trajectory import Trajectory
from evmill.inputs.lidar.pose_files import read_poses, tum_text
from evmill.lidar.imu.alignment import UnobservableError
from evmill.lidar.imu.readings import Imu, ImuMounting, MountedImu
from evmill.lidar.poses.levelling import LevelAxes
from evmill.lidar.poses.mounting import find_mounting, stated_mounting
from evmill.lidar.poses.path import Drive, PathEstimate, adjust_path, checked, odometry
from evmill.lidar.poses.validity import (
    LEAST_AGREEMENT,
    is_good_enough,
    is_improvement,
    sampled_agreement,
    sweep_agreements,
    sweeps_with_pose,
    with_breaks,
)
from evmill.parts import Located
from evmill.steps.lidar.clouds import open_drive
from evmill.steps.lidar.imu import read_imu
from evmill.steps.lidar.placement import lidar_clock
from evmill.steps.scopes import Sequence

_MOST_MISALIGNED_SHARE = 0.5
"""A path by which more of the sweeps than this do not line up is wrong as a whole, and is refused."""


class PosesSettings(StepSettings):
    """The settings of the LiDAR's path."""

    path: Located | None
    """The file of poses, or None if they are found by odometry."""
    poses_of: str
    poses_stream: str | None
    clock: str
    use_imu: bool
    adjust_poses: bool
    max_pose_error_m: float

    @classmethod
    def of(cls, sequence: Sequence) -> Self | None:
        source = sequence.manifest.lidar
        if source is None:
            return None
        return cls.taking(source, sequence.params.lidar, path=sequence.recording.stream(source.poses))


@dataclass(frozen=True)
class ImuInputs:
    """The inputs that give an IMU's readings, its clock and its stated mounting."""

    tables: SensorTables
    samples: Samples


@step(Sequence, version=6)
def poses(
    stored: Sweeps,
    rig: Annotated[RigCalibration | None, When(lambda settings: settings.poses_of == "camera")],
    upright: RigUpright,
    inertial: Annotated[ImuInputs | None, When(lambda settings: settings.use_imu)],
    settings: PosesSettings,
    out: Poses,
    task: Task,
) -> None:
    """Writes the path, and for each sweep its stretch of the path, its error and the ground's normal."""
    whole = open_drive(stored, task)
    given = _given_path(settings.path, stored, whole, rig, settings, task) if settings.path else None
    usable = _usable_sweeps(whole, given, settings) if given else np.arange(len(whole))
    readings = _readings(inertial, settings, task) if inertial else None
    stated = stated_mounting(inertial.samples.calibration.read()) if inertial else None

    # From here on, sweeps, path and IMU are in level axes.
    stated_imu = (readings, stated) if readings and stated else None
    level = LevelAxes.find(whole.part(usable), given, upright.lidar_up(), stated_imu)
    drive = level.drive(whole.part(usable))
    given = level.path(given) if given else None
    stated = level.mounting(stated) if stated else None
    imu = _mounted_imu(readings, drive, stated, settings, task) if readings else None

    estimate, source = _best_path(drive, given, imu, settings, task)
    agreements = _agreements(drive, estimate.path, settings, task)
    is_misaligned = agreements < LEAST_AGREEMENT
    is_poor = estimate.errors_m > settings.max_pose_error_m
    _judge_breaks(drive, estimate, is_poor, is_misaligned, settings, task)
    path = with_breaks(drive, estimate.path, is_poor, is_misaligned)

    stretches = np.full(len(whole), -1)
    stretches[usable] = np.where(is_poor, -1, drive.stretches(path))
    errors_m = np.full(len(whole), np.nan)
    errors_m[usable] = estimate.errors_m
    ups = np.tile(level.up, (len(whole), 1))
    ups[usable] = level.ups(drive, path)
    out.sweeps.write({"t_us": stored.open().t_us, "stretch": stretches, "error_m": errors_m} | up_columns(ups))
    _write_path(level.inverse.path(path), out)

    known_agreements = agreements[~np.isnan(agreements)]
    out.info.write(
        {
            "source": source,
            "misaligned_sweeps": int(is_misaligned.sum()),
            "agreement": round(float(np.median(known_agreements)), 3) if len(known_agreements) else None,
            "median_error_m": round(float(np.median(estimate.errors_m)), 4),
            "largest_error_m": round(float(estimate.errors_m.max()), 4),
            "poor_sweeps": int(is_poor.sum()),
            "imu": _described(level.inverse.mounting(imu[1])) if imu else None,
        }
    )


def _given_path(
    file: Located, stored: Sweeps, drive: Drive, rig: RigCalibration | None, settings: PosesSettings, task: Task
) -> Trajectory:
    """Reads the LiDAR's path from a file of its own poses, or of the camera's. It is trimmed as the sweeps are."""
    posed_T_lidar = rig.calibration.read().frame_T_lidar if rig else np.eye(4)
    if posed_T_lidar is None:
        raise EvmillError(f"{task.name}: a camera's poses need `frame_T_lidar` in the calibration file.")

    def judge(t_us: Array, poses: Array) -> float:
        """Gives how well the sweeps line up by one reading of the file."""
        return sampled_agreement(drive, Trajectory(t_us, poses @ posed_T_lidar))

    info = stored.info.read()
    recorded_us = np.array(info.get("recorded_us", stored.open().t_us))
    t_us, poses = read_poses(file, recorded_us, task.notes, stream=settings.poses_stream, judge=judge)
    path = Trajectory(t_us, poses @ posed_T_lidar)
    if "kept_us" not in info:
        return path
    _usable_sweeps(drive, path, settings)  # refuses poses of another time, before trimming leaves none
    return path.between(*info["kept_us"])


def _usable_sweeps(drive: Drive, path: Trajectory, settings: PosesSettings) -> Array:
    """Gives the rows of the sweeps that have a pose, and stops if none has."""
    usable = sweeps_with_pose(drive, path)
    if not len(usable):
        raise EvmillError(
            f"{settings.path}: the poses run from {path.t_us[0] / 1e6:,.3f} to {path.t_us[-1] / 1e6:,.3f} s, but the "
            f"sweeps from {drive.starts_us[0] / 1e6:,.3f} to {drive.ends_us[-1] / 1e6:,.3f} s. Put them on one clock."
        )
    return usable


def _readings(inertial: ImuInputs, settings: PosesSettings, task: Task) -> Imu | None:
    """Reads the IMU on the LiDAR's clock. Gives None if there is none that can be used."""
    try:
        return read_imu(inertial.tables, lidar_clock(inertial.samples, settings.clock))
    except UnobservableError as error:
        _note_no_imu(error, settings, task)
        return None


def _mounted_imu(
    imu: Imu, drive: Drive, stated: ImuMounting | None, settings: PosesSettings, task: Task
) -> MountedImu | None:
    """Gives the IMU with its mounting against the LiDAR, or None if that cannot be found."""
    try:
        return imu, find_mounting(drive, imu, stated)
    except (UnobservableError, FloatingPointError) as error:
        _note_no_imu(error, settings, task)
        return None


def _note_no_imu(error: Exception, settings: PosesSettings, task: Task) -> None:
    """Notes why the IMU is not used. That matters less where a file gives the poses."""
    say = task.notes.remark if settings.path else task.notes.omitted
    say(f"The poses are made without the IMU: {error}.")


def _best_path(
    drive: Drive, given: Trajectory | None, imu: MountedImu | None, settings: PosesSettings, task: Task
) -> tuple[PathEstimate, str]:
    """Gives the path to use, and the words that name its source."""
    if given:
        _agreements(drive, given, settings, task)  # refuses poses that are wrong as a whole
        estimate = _given_or_better(drive, given, imu, settings, task)
        if estimate.path is given:
            return estimate, "file"
        source = "file, adjusted"
    else:
        estimate = adjust_path(drive, _odometry(drive, imu, task), imu, task.threads)
        source = "KISS-ICP"

    if estimate.inertial.any():
        source += " with the IMU"
    without_imu = int((~estimate.inertial).sum())
    if imu and without_imu:
        task.notes.omitted(f"For {without_imu:,} sweeps the IMU has a gap or contradicts the LiDAR, and is not used.")
    return estimate, source


def _odometry(drive: Drive, imu: MountedImu | None, task: Task) -> Trajectory:
    """Gives a first path from the sweeps themselves, and stops if that fails."""
    try:
        return odometry(drive, imu, task.threads)
    except FloatingPointError:
        raise EvmillError(
            f"{task.name}: the odometry failed. Give poses with `lidar: {{poses: ...}}` in sequence.yaml."
        ) from None


def _given_or_better(
    drive: Drive, given: Trajectory, imu: MountedImu | None, settings: PosesSettings, task: Task
) -> PathEstimate:
    """Gives the file's poses, unless the sweeps show them to be off and adjusting them helps."""
    as_given = checked(drive, given, task.threads)
    if is_good_enough(as_given, settings.max_pose_error_m) or not settings.adjust_poses:
        return as_given
    better = adjust_path(drive, given, imu, task.threads)
    if not is_improvement(better, as_given, settings.max_pose_error_m):
        return as_given
    task.notes.mended(
        f"The sweeps show the poses of {settings.path} to be up to {100 * as_given.errors_m.max():.0f} cm off, so they "
        "were adjusted. `lidar: {adjust_poses: false}` in params.yaml keeps them."
    )
    return better


def _agreements(drive: Drive, path: Trajectory, settings: PosesSettings, task: Task) -> Array:
    """Gives how well each sweep but the first lines up with the one before. Refuses a path by which most do not."""
    agreements = sweep_agreements(drive, path, task.threads)
    fails = agreements < LEAST_AGREEMENT
    if len(fails) and fails.mean() > _MOST_MISALIGNED_SHARE:
        if settings.path:
            advice = "They must be world_T_lidar in metres; for a camera's, set `lidar: {poses_of: camera}`"
        else:
            advice = "The odometry failed; give `lidar: {poses: ...}`"
        raise EvmillError(
            f"{task.name}: by the poses of {settings.path or 'the odometry'}, {fails.sum():,} of {len(fails):,} "
            f"sweeps do not line up with the one before. {advice} in sequence.yaml."
        )
    return agreements


def _judge_breaks(
    drive: Drive, estimate: PathEstimate, is_poor: Array, is_misaligned: Array, settings: PosesSettings, task: Task
) -> None:
    """Stops if every sweep's pose is poor. Otherwise it notes where the path will be broken."""
    limit = f"{100 * settings.max_pose_error_m:g} cm"
    if is_poor.all():
        raise EvmillError(
            f"{task.name}: the poses may be {100 * np.median(estimate.errors_m):.0f} cm off from sweep to sweep, and "
            f"nowhere less than {limit}. A tunnel or an open field has too little to hold on to. Give better poses "
            "with `lidar: {poses: ...}` in sequence.yaml, or raise `lidar.max_pose_error_m` in params.yaml."
        )

    since_first_s = (drive.middles_us - drive.middles_us[0]) / 1e6
    if is_misaligned.any():
        first_s = since_first_s[1:][is_misaligned][0]
        task.notes.omitted(
            f"{is_misaligned.sum():,} sweeps do not line up, the first {first_s:.1f} s in. No label spans those."
        )
    if is_poor.any():
        first_s = since_first_s[is_poor][0]
        task.notes.omitted(
            f"The poses of {is_poor.sum():,} sweeps may be over {limit} off, the first {first_s:.1f} s in. "
            "They give no labels."
        )


def _write_path(path: Trajectory, out: Poses) -> None:
    """Writes the path as a table, and as text in TUM's format."""
    out.table.write({"t_us": path.t_us, **pose_columns(path.poses), "breaks_after": np.append(path.breaks, False)})
    out.tum.path.write_text(tum_text(path.t_us, path.poses))


def _described(mounting: ImuMounting) -> dict[str, Any]:
    """Gives an IMU's mounting against the LiDAR as the step writes it."""
    return {
        "lidar_T_imu": mounting.sensor_T_imu,
        "offset_us": round(mounting.offset_us),
        "rotation_error_deg": round(mounting.rotation_error_deg, 3),
        "offset_error_us": round(mounting.offset_error_us),
        "lever_error_m": mounting.lever_error_m.round(4),
    }
