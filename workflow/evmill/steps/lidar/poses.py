"""The LiDAR's path, from a file or by odometry. Where the sweeps show it to be poor, it is marked broken."""

from dataclasses import dataclass
from itertools import pairwise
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
from evmill.geometry.rig import Calibration
from evmill.geometry.trajectory import Trajectory
from evmill.inputs.lidar.pose_files import read_poses, tum_text
from evmill.lidar.cloud import deskew
from evmill.lidar.imu.alignment import UnobservableError
from evmill.lidar.imu.readings import Imu, ImuMounting
from evmill.lidar.poses.agreement import Structure
from evmill.lidar.poses.levelling import Levelled
from evmill.lidar.poses.mounting import find_mounting
from evmill.lidar.poses.path import Course, Drive, adjusted, checked, odometry
from evmill.parts import Located
from evmill.steps.lidar.clouds import open_drive
from evmill.steps.lidar.imu import read_imu
from evmill.steps.lidar.placement import lidar_clock
from evmill.steps.scopes import Sequence
from evmill.threads import in_threads

_LEAST_AGREEMENT = 0.5
_GOOD_SHARE_OF_LIMIT = 0.3


class PosesSettings(StepSettings):
    path: Located | None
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
    tables: SensorTables
    samples: Samples


@step(Sequence, version=5)
def poses(
    stored: Sweeps,
    rig: Annotated[RigCalibration | None, When(lambda settings: settings.poses_of == "camera")],
    upright: RigUpright,
    inertial: Annotated[ImuInputs | None, When(lambda settings: settings.use_imu)],
    settings: PosesSettings,
    out: Poses,
    task: Task,
) -> None:
    whole, stamps_us = open_drive(stored, task), stored.open().t_us
    cut = stored.info.read()
    recorded_us = np.array(cut.get("recorded_us", stamps_us))
    given = _from_file(settings.path, whole, recorded_us, rig, settings, task) if settings.path else None
    if given and "kept_us" in cut:
        _within(given, whole, settings)  # refuses poses of another time
        given = given.between(*cut["kept_us"])
    usable = _within(given, whole, settings) if given else np.arange(len(whole))
    drive = whole.part(usable)
    readings = _readings(inertial, settings, task) if inertial else None
    stated = _stated(inertial.samples.calibration.read()) if inertial else None
    levelled = Levelled.of(drive, given, upright.lidar_up(), (readings, stated) if readings and stated else None)
    drive = levelled.drive(drive)
    given = given and levelled.path(given)
    imu = _mounted_imu(readings, drive, stated and levelled.mounting(stated), settings, task) if readings else None
    if given:
        _agreements(drive, given, settings, task)
        course, source = _given_or_better(drive, given, imu, settings, task)
    else:
        course, source = adjusted(drive, _odometry(drive, imu, task), imu, task.threads), "KISS-ICP"
    if course.inertial.any():
        source += " with the IMU"
    if imu and course.path is not given and (without := int((~course.inertial).sum())):
        task.notes.omitted(f"For {without:,} sweeps the IMU has a gap or contradicts the LiDAR, and is not used.")

    agreements = _agreements(drive, course.path, settings, task)
    path, is_poor = _broken(drive, course, agreements < _LEAST_AGREEMENT, settings, task)
    stretches, errors_m = np.full(len(whole), -1), np.full(len(whole), np.nan)
    stretches[usable] = np.where(is_poor, -1, path.stretch(drive.middles_us.clip(path.t_us[0], path.t_us[-1])))
    errors_m[usable] = course.errors_m
    ups = np.tile(levelled.up, (len(whole), 1))
    ups[usable] = levelled.ups(drive, path)
    path = levelled.inverse.path(path)
    out.table.write({"t_us": path.t_us, **pose_columns(path.poses), "breaks_after": np.append(path.breaks, False)})
    out.sweeps.write({"t_us": stamps_us, "stretch": stretches, "error_m": errors_m} | up_columns(ups))
    out.tum.path.write_text(tum_text(path.t_us, path.poses))
    known = agreements[~np.isnan(agreements)]
    out.info.write(
        {
            "source": source,
            "misaligned_sweeps": int((agreements < _LEAST_AGREEMENT).sum()),
            "agreement": round(float(np.median(known)), 3) if len(known) else None,
            "median_error_m": round(float(np.median(course.errors_m)), 4),
            "largest_error_m": round(float(course.errors_m.max()), 4),
            "poor_sweeps": int(is_poor.sum()),
            "imu": _described(levelled.inverse.mounting(imu[1])) if imu else None,
        }
    )


def _from_file(
    path: Located, drive: Drive, stamps_us: Array, rig: RigCalibration | None, settings: PosesSettings, task: Task
) -> Trajectory:
    posed_T_lidar = rig.calibration.read().frame_T_lidar if rig else np.eye(4)
    if posed_T_lidar is None:
        raise EvmillError(f"{task.name}: a camera's poses need `frame_T_lidar` in the calibration file.")

    def judge(t_us: Array, poses: Array) -> float:
        """How well some pairs of sweeps line up by one reading of the file."""
        trial = Trajectory(t_us, poses @ posed_T_lidar)
        rows = np.flatnonzero(trial.stretch(drive.middles_us) >= 0)
        pairs = list(zip(rows[:-2], rows[2:], strict=True))[:: len(rows) // 12 + 1]
        found = [
            Structure.agreement(*(Structure(deskew(*drive.read(index), trial)) for index in pair)) for pair in pairs
        ]
        return float(np.mean(np.nan_to_num(found))) if found else 0.0

    t_us, poses = read_poses(path, stamps_us, task.notes, stream=settings.poses_stream, judge=judge)
    return Trajectory(t_us, poses @ posed_T_lidar)


def _within(path: Trajectory, drive: Drive, settings: PosesSettings) -> Array:
    """The sweeps that have a pose. One may reach past the first or last pose by its own length."""
    nearest_us = drive.middles_us.clip(path.t_us[0], path.t_us[-1])
    is_near = np.abs(nearest_us - drive.middles_us) <= 1.05 * drive.period_us
    usable = np.flatnonzero(is_near & (path.stretch(nearest_us) >= 0))
    if not len(usable):
        raise EvmillError(
            f"{settings.path}: the poses run from {path.t_us[0] / 1e6:,.3f} to {path.t_us[-1] / 1e6:,.3f} s, but the "
            f"sweeps from {drive.starts_us[0] / 1e6:,.3f} to {drive.ends_us[-1] / 1e6:,.3f} s. Put them on one clock."
        )
    return usable


def _readings(inertial: ImuInputs, settings: PosesSettings, task: Task) -> Imu | None:
    try:
        return read_imu(inertial.tables, lidar_clock(inertial.samples, settings.clock))
    except UnobservableError as error:
        _do_without_imu(error, settings, task)
        return None


def _do_without_imu(error: Exception, settings: PosesSettings, task: Task) -> None:
    say = task.notes.remark if settings.path else task.notes.omitted
    say(f"The poses are made without the IMU: {error}.")


def _mounted_imu(
    imu: Imu, drive: Drive, stated: ImuMounting | None, settings: PosesSettings, task: Task
) -> tuple[Imu, ImuMounting] | None:
    try:
        return imu, find_mounting(drive, imu, stated)
    except (UnobservableError, FloatingPointError) as error:
        _do_without_imu(error, settings, task)
        return None


def _stated(calibration: Calibration) -> ImuMounting | None:
    """Its errors allow for a rough `frame_T_lidar`, and for a LiDAR whose clock is not quite the camera's."""
    if calibration.frame_T_imu is None or calibration.frame_T_lidar is None:
        return None
    lidar_T_imu = np.linalg.inv(calibration.frame_T_lidar) @ calibration.frame_T_imu
    offset_error_us = np.inf if calibration.imu_offset_us is None else 30_000
    return ImuMounting(lidar_T_imu, 0, np.radians(3), offset_error_us, np.full(3, 0.1))


def _odometry(drive: Drive, imu: tuple[Imu, ImuMounting] | None, task: Task) -> Trajectory:
    try:
        return odometry(drive, imu, task.threads)
    except FloatingPointError:
        raise EvmillError(
            f"{task.name}: the odometry failed. Give poses with `lidar: {{poses: ...}}` in sequence.yaml."
        ) from None


def _given_or_better(
    drive: Drive, given: Trajectory, imu: tuple[Imu, ImuMounting] | None, settings: PosesSettings, task: Task
) -> tuple[Course, str]:
    course = checked(drive, given, task.threads)
    typical_m, largest_m = np.percentile(course.errors_m, [75, 100])
    is_good = typical_m <= _GOOD_SHARE_OF_LIMIT * settings.max_pose_error_m and largest_m <= settings.max_pose_error_m
    if is_good or not settings.adjust_poses:
        return course, "file"
    better = adjusted(drive, given, imu, task.threads)
    if np.minimum(better.errors_m, settings.max_pose_error_m).mean() >= course.errors_m.mean():
        return course, "file"
    task.notes.mended(
        f"The sweeps show the poses of {settings.path} to be up to {100 * largest_m:.0f} cm off, so they were "
        "adjusted. `lidar: {adjust_poses: false}` in params.yaml keeps them."
    )
    return better, "file, adjusted"


def _agreements(drive: Drive, path: Trajectory, settings: PosesSettings, task: Task) -> Array:
    """For each sweep but the first. Refuses a path by which most do not line up."""
    sweeps = map(drive.read, range(len(drive)))
    structures = in_threads(lambda sweep: Structure(deskew(*sweep, path)), sweeps, task.threads)
    agreements = np.array([earlier.agreement(later) for earlier, later in pairwise(structures)])
    fails = agreements < _LEAST_AGREEMENT
    if len(fails) and fails.mean() > 0.5:
        mend = "They must be world_T_lidar in metres; for a camera's, set `lidar: {poses_of: camera}`"
        mend = mend if settings.path else "The odometry failed; give `lidar: {poses: ...}`"
        raise EvmillError(
            f"{task.name}: by the poses of {settings.path or 'the odometry'}, {fails.sum():,} of {len(fails):,} "
            f"sweeps do not line up with the one before. {mend} in sequence.yaml."
        )
    return agreements


def _broken(
    drive: Drive, course: Course, fails: Array, settings: PosesSettings, task: Task
) -> tuple[Trajectory, Array]:
    """The path, broken between sweeps that do not line up and across poor ones; and which those are."""
    path, middles_us, is_poor = course.path, drive.middles_us, course.errors_m > settings.max_pose_error_m
    limit = f"{100 * settings.max_pose_error_m:g} cm"
    if is_poor.all():
        raise EvmillError(
            f"{task.name}: the poses may be {100 * np.median(course.errors_m):.0f} cm off from sweep to sweep, and "
            f"nowhere less than {limit}. A tunnel or an open field has too little to hold on to. Give better poses "
            "with `lidar: {poses: ...}` in sequence.yaml, or raise `lidar.max_pose_error_m` in params.yaml."
        )
    reach_us, breaks = int(0.4 * drive.period_us), path.breaks.copy()
    spans_us = [(middle_us - reach_us, middle_us + reach_us) for middle_us in middles_us[is_poor]]
    spans_us += zip(middles_us[:-1][fails] + reach_us, middles_us[1:][fails] - reach_us, strict=True)
    for first_us, last_us in spans_us:
        breaks[max(np.searchsorted(path.t_us, first_us, "right") - 1, 0) : np.searchsorted(path.t_us, last_us)] = True
    if fails.any():
        first_s = (middles_us[1:][fails][0] - middles_us[0]) / 1e6
        task.notes.omitted(
            f"{fails.sum():,} sweeps do not line up, the first {first_s:.1f} s in. No label spans those."
        )
    if is_poor.any():
        first_s = (middles_us[is_poor][0] - middles_us[0]) / 1e6
        task.notes.omitted(
            f"The poses of {is_poor.sum():,} sweeps may be over {limit} off, the first {first_s:.1f} s in. "
            "They give no labels."
        )
    return Trajectory(path.t_us, path.poses, breaks), is_poor


def _described(mounting: ImuMounting) -> dict[str, Any]:
    return {
        "lidar_T_imu": mounting.sensor_T_imu,
        "offset_us": round(mounting.offset_us),
        "rotation_error_deg": round(float(np.degrees(mounting.rotation_error_rad)), 3),
        "offset_error_us": round(mounting.offset_error_us),
        "lever_error_m": mounting.lever_error_m.round(4),
    }
