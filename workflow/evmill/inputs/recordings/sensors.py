"""Which files and streams of a folder are its calibration, LiDAR, poses, IMU and GNSS."""

import re

from evmill.errors import EvmillError
from evmill.inputs.containers.streams import Stream, candidates, companions
from evmill.inputs.recordings.cameras import CameraStream, Draft, holding, nearest_the_top, prefer, section, sources_in
from evmill.inputs.recordings.items import Item
from evmill.inputs.recordings.survey import Survey
from evmill.inputs.recordings.time_lists import are_named_by_time, sweep_times

_USUAL_CALIBRATIONS = (r"calibration\.ya?ml", r"calibration\.json", r"[^/]*camchain[^/]*\.yaml")
_USUAL_LIDARS = ("lidar", "velodyne")
_POSE_WORDS = {"pose", "poses", "trajectory", "odometry", "lidar"}
_OTHER_BODIES = {"cam", "camera", "imu", "body", "vehicle", "ego", "gnss", "gps"}


def draft_sensors(survey: Survey, stated: Draft, cameras: Draft) -> Draft:
    calibration = calibration_of(survey, stated)
    draft: Draft = {"calibration": {"path": calibration}}
    if (wish := section(stated, "lidar")) is not None and (lidar := _lidar(survey, wish, calibration)):
        draft["lidar"] = lidar
    carried = {stream.role for stream in _carried(survey, cameras.get("events"), section(stated, "events"))}
    for role in ("imu", "gnss"):
        if (wish := section(stated, role)) is not None and "path" not in wish:
            draft[role] = _table(survey, role, wish, is_carried=role in carried)
    return draft


def calibration_of(survey: Survey, stated: Draft) -> str | None:
    wish = section(stated, "calibration")
    if wish is None or wish.get("path") in ("identity", "targetless"):
        return None
    if "path" in wish:
        return str(wish["path"])
    for pattern in _USUAL_CALIBRATIONS:
        if usual := sorted(item.path for item in survey.items if re.fullmatch(pattern, item.path)):
            return usual[0]
    if wish:
        return None  # it names its files by role, or a method that measures them
    from evmill.inputs.calibration.rig_files import calibration_files

    found = [survey.folder / item.path for item in nearest_the_top(survey.of_kind("calibration"))]
    leading = [path for path in found if set(found) <= set(calibration_files(path))]
    return leading[0].relative_to(survey.folder).as_posix() if leading else None


def _lidar(survey: Survey, wish: Draft, calibration: str | None) -> Draft | None:
    """Unasked, a LiDAR is taken if it has a usual name, or if all is there that a build needs of it."""
    is_sure = True
    if "path" in wish:
        items = [survey.at(wish["path"])]
    elif usual := [name for name in _USUAL_LIDARS if (survey.folder / name).exists()]:
        items = [survey.at(usual[0])]
    else:
        items = nearest_the_top([*survey.of_kind("sweeps", "capture"), *holding(survey.items, "lidar")])
        items = prefer(items, lambda item: item.suffix == ".pcap")
        is_sure = bool(wish) or any(item.suffix == ".pcap" and item.parent == "." for item in items)
    offered = sources_in(items, "lidar", wish.get("stream"))
    if is_sure and len(items) > 1:
        raise EvmillError(
            f"{survey.folder} holds several LiDAR recordings: {', '.join(item.path for item in items[:5])}. "
            "Choose with `lidar: {path: NAME}` in its sequence.yaml."
        )
    if not offered or not (is_sure or (len(offered) == 1 and _is_mounted(survey, calibration, items[0]))):
        return None
    item = next((item for item in survey.of_kind("sweeps") if item.path == items[0].path), items[0])
    draft: Draft = {"path": item.path, "poses": _poses(survey)}
    if item.kind not in ("bag", "capture") and not wish.keys() & {"timestamps", "rate_hz"}:
        draft["timestamps"] = sweep_times(survey, item)
        if not (is_sure or draft["timestamps"] or are_named_by_time(survey, item)):
            return None
    return draft


def _is_mounted(survey: Survey, calibration: str | None, lidar: Item) -> bool:
    return lidar.has_mount or (calibration is not None and survey.states_mount(calibration))


def _poses(survey: Survey) -> str | None:
    """No pose file says whose poses it holds, so its name must not point to another body's."""
    found = [item for item in survey.items if item.path in ("poses.txt", "poses.csv")][-1:]
    found = found or [item for item in survey.of_kind("poses") if item.words & _POSE_WORDS]
    found = [item for item in found if not item.words & _OTHER_BODIES]
    return found[0].path if len(found) == 1 else None


def _carried(survey: Survey, events: Draft | None, wish: Draft | None) -> list[Stream]:
    """The streams that are read with the events."""
    events = (events or {}) | (wish or {})
    streams = survey.at(events["path"]).streams if "path" in events else ()
    chosen = candidates(streams, "events", events.get("stream"))
    return companions(streams, chosen[0]) if chosen else []


def _table(survey: Survey, role: str, wish: Draft, is_carried: bool) -> Draft | None:
    def is_usual(item: Item) -> bool:
        return item.path in (f"{role}.csv", f"{role}.txt") and item.kind != "events"

    found = [CameraStream(item) for item in filter(is_usual, survey.items)][:1]
    if not found and (wish or not is_carried):
        tables = [] if "stream" in wish else [CameraStream(item) for item in nearest_the_top(survey.of_kind(role))]
        found = tables or sources_in(holding(survey.of_kind("bag"), role), role, wish.get("stream"))
    return found[0].draft() if len(found) == 1 else None
