"""Supplies the settings that public datasets need as they are downloaded. Each follows its publisher's code or docs."""

import re
from contextlib import suppress
from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from evmill.config.manifest import Manifest
from evmill.inputs.recordings.drafts import Draft, first_match, stated_section
from evmill.inputs.recordings.stated import overlaid
from evmill.inputs.recordings.survey import Survey

_MOT15_RATES_HZ = {
    r"TUD-": 25,
    r"PETS09-": 7,
    r"ETH-": 14,
    r"AVG-TownCentre": 2.5,
    r"ADL-Rundle-|Venice-": 30,
    r"KITTI-": 10,
}
"""The frame rates from the benchmark's paper, by the start of a sequence's name, for copies without seqinfo.ini."""
_LARGEST_WHOLE_PIXEL_X = 4096
"""An event's x beyond this is past any sensor's width, so it counts fractions of a pixel."""


def with_download_settings(survey: Survey, stated: Draft) -> Draft:
    """Puts a known download's settings below the stated ones. They lapse for a sensor whose `path` is stated."""
    settings = _download_settings(survey, stated)
    if not settings:
        return stated

    has_own_calibration = stated.get("calibration") is not None or first_match(survey.folder, "calibration.y*ml")
    if has_own_calibration:
        settings.pop("calibration", None)
    kept = {key: value for key, value in settings.items() if value and not _is_decided(stated, key)}
    return overlaid(Manifest, kept, stated)


def _download_settings(survey: Survey, stated: Draft) -> Draft:
    """Gives the settings of the first download that the folder proves to be, or none."""
    all_paths = " ".join(item.path for item in survey.items)
    for sign, settings_for in _DOWNLOADS.items():
        if sign not in all_paths:
            continue
        if settings := settings_for(survey.folder, stated):
            return settings
    return {}


def _is_decided(stated: Draft, key: str) -> bool:
    """Tells whether the user has switched a section off, or named its path."""
    settings = stated_section(stated, key)
    return settings is None or "path" in settings


def _bs_ergb(folder: Path, stated: Draft) -> Draft:
    """Gives the settings of BS-ERGB, whose frames have no times and whose coordinates count 32nds of a pixel."""
    first_events = first_match(folder, "events/*.npz")
    if not first_events or not first_match(folder, "images/*.png"):
        return {}
    may_have_times = first_match(folder, "images/*.txt", "*.txt", "*.csv")
    if may_have_times:
        return {}

    with suppress(BadZipFile, ValueError, OSError), np.load(folder / first_events) as arrays:
        has_its_columns = sorted(arrays) == ["polarity", "timestamp", "x", "y"]
        if has_its_columns and arrays["x"].max(initial=0) > _LARGEST_WHOLE_PIXEL_X:
            return {"events": {"subpixels": 32, "time_unit": "us"}, "frames": {"times": "event_files"}}
    return {}


def _evimo(folder: Path, stated: Draft) -> Draft:
    """Gives the settings of EVIMO, which keeps the events' times, pixels and polarities in three files."""
    names = ["dataset_events_t.npy", "dataset_events_xy.npy", "dataset_events_p.npy"]
    if not all((folder / name).is_file() for name in names):
        return {}
    return {"events": {"path": names, "time_unit": "s"}, "calibration": first_match(folder, "dataset_info.npz")}


def _tum_vie(folder: Path, stated: Draft) -> Draft:
    """Names the calibration of TUM-VIE."""
    return {"calibration": first_match(folder, "camera-calibration*.json")}


def _vector(folder: Path, stated: Draft) -> Draft:
    """Names the calibration of VECtor, if the folder has just one."""
    calibration = _only_match(folder, "**/*joint_camera_extrinsic_results.yaml")
    return {"calibration": calibration.as_posix()} if calibration else {}


def _prophesee(folder: Path, stated: Draft) -> Draft:
    """Names the labels of Gen1, 1Mpx and eTraM, which keep a recording's boxes beside it."""
    boxes = _only_match(folder, "*_bbox.npy")
    if boxes is None:
        return {}
    recording_name = boxes.name.removesuffix("_bbox.npy")
    return {"labels": {"path": boxes.name}} if first_match(folder, f"{recording_name}_td.*") else {}


def _kitti_360(folder: Path, stated: Draft) -> Draft:
    """Gives the settings of KITTI-360, where each sensor's times lie beside its folder of data."""

    def sensor(data_folder: str) -> Draft | None:
        data = _only_match(folder, f"**/{data_folder}")
        if data is None:
            return None
        return {"path": data.as_posix(), "timestamps": data.with_name("timestamps.txt").as_posix()}

    right_frames = sensor("image_01/data_rect")
    return {
        "frames": sensor("image_00/data_rect"),
        "right": {"frames": right_frames} if right_frames else None,
        "lidar": sensor("velodyne_points/data"),
        "calibration": first_match(folder, "**/perspective.txt"),
    }


def _mot(folder: Path, stated: Draft) -> Draft:
    """Gives the frames, their rate and the labels of a MOTChallenge sequence."""
    from evmill.inputs.boxes.mot import sequence_info

    rate_hz = sequence_info(folder / "gt/gt.txt").get("framerate") or _mot15_rate_hz(folder.resolve().name)
    # Somebody who states the frames builds a dataset of their own, and gets no labels unasked.
    if rate_hz is None or stated.get("frames") is not None:
        return {}
    return {"frames": {"path": "img1", "rate_hz": rate_hz}, "labels": first_match(folder, "gt/gt.txt")}


def _mot15_rate_hz(sequence_name: str) -> float | None:
    for start, rate_hz in _MOT15_RATES_HZ.items():
        if re.match(start, sequence_name):
            return rate_hz
    return None


def _only_match(folder: Path, pattern: str) -> Path | None:
    """Gives the path that matches a pattern, relative to the folder, or None unless there is exactly one."""
    matches = list(folder.glob(pattern))
    return matches[0].relative_to(folder) if len(matches) == 1 else None


_DOWNLOADS = {
    "dataset_events_t.npy": _evimo,
    "camera-calibration": _tum_vie,
    "joint_camera_extrinsic": _vector,
    "_bbox.npy": _prophesee,
    "data_rect": _kitti_360,
    "img1": _mot,
    "events": _bs_ergb,
}
"""The function for each download, by a piece of a path that must be in the folder. It gives {} for another dataset."""
