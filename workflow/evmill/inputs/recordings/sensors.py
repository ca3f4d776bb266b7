"""Finds which files and streams of a folder are its calibration, LiDAR, poses, IMU and GNSS.

`settings` are what the user has stated of one sensor.
"""

import re

from evmill.errors import EvmillError
from evmill.inputs.containers.streams import candidates, companions
from evmill.inputs.recordings.drafts import (
    Draft,
    SensorCandidate,
    candidates_in,
    containers_with,
    listed_paths,
    nearest_the_top,
    prefer,
    stated_section,
)
from evmill.inputs.recordings.items import Item
from evmill.inputs.recordings.survey import Survey
from evmill.inputs.recordings.time_lists import are_named_by_time, sweep_times

_USUAL_CALIBRATIONS = (r"calibration\.ya?ml", r"calibration\.json", r"[^/]*camchain[^/]*\.yaml")
"""The names under which a calibration is taken without being stated, with the likeliest first."""
_USUAL_LIDARS = ("lidar", "velodyne")
_USUAL_POSES = ("poses.txt", "poses.csv")
_POSE_WORDS = {"pose", "poses", "trajectory", "odometry", "lidar"}
"""A file of poses with another name than the usual ones needs one of these words in its path."""
_OTHER_BODIES = {"cam", "camera", "imu", "body", "vehicle", "ego", "gnss", "gps"}
"""Words in the path of poses that are not the LiDAR's."""


def draft_sensors(survey: Survey, stated: Draft, cameras: Draft) -> Draft:
    """Drafts the sections `calibration`, `lidar`, `imu` and `gnss`, once the `cameras` are drafted."""
    calibration = calibration_of(survey, stated)
    draft: Draft = {"calibration": {"path": calibration}}

    settings = stated_section(stated, "lidar")
    lidar = None if settings is None else _draft_lidar(survey, settings, calibration)
    if lidar:
        draft["lidar"] = lidar

    events = cameras.get("events", {}) | (stated_section(stated, "events") or {})
    roles_with_events = _roles_read_with_events(survey, events)
    for role in ("imu", "gnss"):
        settings = stated_section(stated, role)
        if settings is not None and "path" not in settings:
            draft[role] = _draft_table(survey, role, settings, comes_with_events=role in roles_with_events)
    return draft


def calibration_of(survey: Survey, stated: Draft) -> str | None:
    """Gives the calibration's path: the stated one, one with a usual name, or the one that the folder holds."""
    settings = stated_section(stated, "calibration")
    if settings is None or settings.get("path") in ("identity", "targetless"):
        return None
    if "path" in settings:
        return str(settings["path"])

    for pattern in _USUAL_CALIBRATIONS:
        usual = [item.path for item in survey.items if re.fullmatch(pattern, item.path)]
        if usual:
            return min(usual)
    if settings:
        return None  # it names its files by role, or a method that measures them
    return _only_calibration(survey)


def _only_calibration(survey: Survey) -> str | None:
    """Gives the rig's calibration nearest the top. If there are several files, one must read all the others."""
    from evmill.inputs.calibration.rig_files import calibration_files

    paths = [survey.folder / item.path for item in nearest_the_top(survey.of_kind("calibration"))]
    for path in paths:
        if set(paths) <= set(calibration_files(path)):
            return path.relative_to(survey.folder).as_posix()
    return None


def _draft_lidar(survey: Survey, settings: Draft, calibration: str | None) -> Draft | None:
    """Drafts the `lidar` section, or gives None if the sequence is to have no LiDAR.

    One that is not clearly wanted is taken only if a build can use it: it is the only one, is mounted, and has times.
    """
    items, is_wanted = _lidar_items(survey, settings)
    if not items:
        return None
    if is_wanted and len(items) > 1:
        raise EvmillError(
            f"{survey.folder} holds several LiDAR recordings: {listed_paths(items)}. "
            "Choose with `lidar: {path: NAME}` in its sequence.yaml."
        )
    if not is_wanted:
        is_only_one = len(candidates_in(items, "lidar", settings.get("stream"))) == 1
        if not is_only_one or not _is_mounted(survey, calibration, items[0]):
            return None

    # The survey's own item for a folder of sweeps also knows their number.
    surveyed = [item for item in survey.of_kind("sweeps") if item.path == items[0].path]
    lidar = surveyed[0] if surveyed else items[0]
    draft: Draft = {"path": lidar.path, "poses": _lidar_poses(survey)}
    if lidar.kind in ("bag", "capture") or "timestamps" in settings or "rate_hz" in settings:
        return draft

    draft["timestamps"] = sweep_times(survey, lidar)
    if is_wanted or draft["timestamps"] or are_named_by_time(survey, lidar):
        return draft
    return None


def _lidar_items(survey: Survey, settings: Draft) -> tuple[list[Item], bool]:
    """Gives the items that may be the LiDAR's recording, and whether a LiDAR is clearly wanted.

    It is wanted if it has settings or a usual name, or if a .pcap file lies at the top of the folder.
    """
    if "path" in settings:
        return [survey.at(settings["path"])], True
    for name in _USUAL_LIDARS:
        if (survey.folder / name).exists():
            return [survey.at(name)], True

    items = survey.of_kind("sweeps", "capture") + containers_with(survey.items, "lidar")
    items = prefer(nearest_the_top(items), lambda item: item.suffix == ".pcap")
    has_pcap_at_top = any(item.suffix == ".pcap" and item.is_at_top for item in items)
    return items, bool(settings) or has_pcap_at_top


def _is_mounted(survey: Survey, calibration: str | None, lidar: Item) -> bool:
    """Tells whether the LiDAR's own bag or the calibration says where it sits against a camera."""
    return lidar.has_mount or (calibration is not None and survey.states_mount(calibration))


def _lidar_poses(survey: Survey) -> str | None:
    """Gives the one file that holds the LiDAR's poses, by its name, since no pose file says whose poses it holds."""
    usual = [item for item in survey.items if item.path in _USUAL_POSES]
    if usual:
        return usual[-1].path

    named = [item for item in survey.of_kind("poses") if item.words & _POSE_WORDS and not item.words & _OTHER_BODIES]
    return named[0].path if len(named) == 1 else None


def _roles_read_with_events(survey: Survey, events: Draft) -> set[str]:
    """Gives the roles of the streams that the events' own file adds to them, such as `imu`."""
    if "path" not in events:
        return set()
    streams = survey.at(events["path"]).streams
    chosen = candidates(streams, "events", events.get("stream"))
    if not chosen:
        return set()
    return {stream.role for stream in companions(streams, chosen[0])}


def _draft_table(survey: Survey, role: str, settings: Draft, comes_with_events: bool) -> Draft | None:
    """Drafts `imu` or `gnss`: a file of that name, else the one that comes with the events, else the only other."""
    for item in survey.items:
        if item.path in (f"{role}.csv", f"{role}.txt") and item.kind != "events":
            return {"path": item.path}
    if comes_with_events and not settings:
        return None  # it is read with the events, and needs no section

    tables = [] if "stream" in settings else nearest_the_top(survey.of_kind(role))
    if tables:
        found = [SensorCandidate(item) for item in tables]
    else:
        bags = containers_with(survey.of_kind("bag"), role)
        found = candidates_in(bags, role, settings.get("stream"))
    return found[0].draft() if len(found) == 1 else None
