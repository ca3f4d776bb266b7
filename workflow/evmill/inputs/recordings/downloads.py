"""The settings that public datasets need as they are downloaded. Each follows its publisher's code or docs."""

import re
from contextlib import suppress
from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from evmill.config.manifest import Manifest
from evmill.inputs.recordings.cameras import Draft, section
from evmill.inputs.recordings.layouts import first_match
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
"""By name, for the copies that have no seqinfo.ini. The rates are from the benchmark's paper."""


def with_download_settings(survey: Survey, stated: Draft) -> Draft:
    """Puts a download's own settings below the stated ones. They lapse for a sensor whose `path` is stated."""
    names = " ".join(item.path for item in survey.items)
    for sign, layout in _LAYOUTS.items():
        if sign in names and (settings := layout(survey.folder, stated)):
            if stated.get("calibration") is not None or first_match(survey.folder, "calibration.y*ml"):
                settings.pop("calibration", None)
            kept = {key: value for key, value in settings.items() if value and not _is_placed(stated, key)}
            return overlaid(Manifest, kept, stated)
    return stated


def _is_placed(stated: Draft, key: str) -> bool:
    wish = section(stated, key)
    return wish is None or "path" in wish


def _bs_ergb(folder: Path, stated: Draft) -> Draft:
    """Its frames have no times, and its coordinates count 32nds of a pixel."""
    first = first_match(folder, "events/*.npz")
    if not first or not first_match(folder, "images/*.png") or first_match(folder, "images/*.txt", "*.txt", "*.csv"):
        return {}
    with suppress(BadZipFile, ValueError, OSError), np.load(folder / first) as arrays:
        if sorted(arrays) == ["polarity", "timestamp", "x", "y"] and arrays["x"].max(initial=0) > 4096:
            return {"events": {"subpixels": 32, "time_unit": "us"}, "frames": {"times": "event_files"}}
    return {}


def _evimo(folder: Path, stated: Draft) -> Draft:
    events = {"path": [f"dataset_events_{name}.npy" for name in ("t", "xy", "p")], "time_unit": "s"}
    is_whole = all((folder / name).is_file() for name in events["path"])
    return {"events": events, "calibration": first_match(folder, "dataset_info.npz")} if is_whole else {}


def _tum_vie(folder: Path, stated: Draft) -> Draft:
    return {"calibration": first_match(folder, "camera-calibration*.json")}


def _vector(folder: Path, stated: Draft) -> Draft:
    files = sorted(folder.glob("**/*joint_camera_extrinsic_results.yaml"))
    return {"calibration": files[0].relative_to(folder).as_posix()} if len(files) == 1 else {}


def _prophesee(folder: Path, stated: Draft) -> Draft:
    """Gen1, 1Mpx and eTraM keep a recording's boxes beside it."""
    files = [path.name for path in folder.glob("*_bbox.npy")]
    is_pair = len(files) == 1 and first_match(folder, f"{files[0].removesuffix('_bbox.npy')}_td.*")
    return {"labels": {"path": files[0]}} if is_pair else {}


def _kitti_360(folder: Path, stated: Draft) -> Draft:
    def timed(data: str) -> Draft | None:
        found = [path.relative_to(folder) for path in folder.glob(f"**/{data}")]
        if len(found) != 1:
            return None
        return {"path": found[0].as_posix(), "timestamps": found[0].with_name("timestamps.txt").as_posix()}

    right = timed("image_01/data_rect")
    return {
        "frames": timed("image_00/data_rect"),
        "right": right and {"frames": right},
        "lidar": timed("velodyne_points/data"),
        "calibration": first_match(folder, "**/perspective.txt"),
    }


def _mot(folder: Path, stated: Draft) -> Draft:
    """Somebody who states the frames builds a dataset of their own, and gets no labels unasked."""
    from evmill.inputs.boxes.mot import sequence_info

    rates_hz = (rate for start, rate in _MOT15_RATES_HZ.items() if re.match(start, folder.resolve().name))
    rate_hz = sequence_info(folder / "gt/gt.txt").get("framerate") or next(rates_hz, None)
    if rate_hz is None or stated.get("frames") is not None:
        return {}
    return {"frames": {"path": "img1", "rate_hz": rate_hz}, "labels": first_match(folder, "gt/gt.txt")}


_LAYOUTS = {
    "dataset_events_t.npy": _evimo,
    "camera-calibration": _tum_vie,
    "joint_camera_extrinsic": _vector,
    "_bbox.npy": _prophesee,
    "data_rect": _kitti_360,
    "img1": _mot,
    "events": _bs_ergb,
}
"""By a piece of a path that must be in the folder."""
