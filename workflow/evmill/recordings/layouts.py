"""What a recording's folder holds, as far as its files tell: a draft of its sequence.yaml."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from evmill.errors import EvmillError
from evmill.formats.sniff import IMAGE_SUFFIXES, is_bag_folder, is_junk, plugin_suffix, sniff

Draft = dict[str, Any]

_EVENT_KINDS = {"aedat2", "aedat4", "hdf5", "numpy", "parquet", "plugin", "prophesee", "ros"}
_EVENT_SUFFIXES = {
    ".raw",
    ".dat",
    ".aedat",
    ".aedat4",
    ".h5",
    ".hdf5",
    ".npy",
    ".npz",
    ".bag",
    ".mcap",
    ".es",
    ".parquet",
}
_TABLE_SUFFIXES = {".txt", ".csv", ".tsv"}
_NOT_EVENTS = re.compile(r"bbox|tracks|rectify_map|label|pose|calib|lidar|\.pcap$|^imu|^gnss", re.IGNORECASE)
_TIME_LIST = re.compile(r"frames?|images?|times|stamps|ts|.*time_?stamps?.*|(frame|image)s?_times", re.IGNORECASE)
_NOT_FRAMES = re.compile(r"depth|disparity|flow|mask|segment|label|truth", re.IGNORECASE)


def draft_manifest(folder: Path, stated: Draft) -> Draft:
    """`stated` is the user's sequence.yaml; what it names is not searched for."""
    for layout in (_dsec, _cosec, _kitti):
        if draft := layout(folder):
            return draft
    return _loose_files(folder, stated)


def entries(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if not is_junk(path.name))


def _first(folder: Path, *patterns: str) -> str | None:
    found = (path for pattern in patterns for path in sorted(folder.glob(pattern)) if not is_junk(path.name))
    return next((path.relative_to(folder).as_posix() for path in found), None)


def _stereo(side: Callable[[str], Draft], **more: Any) -> Draft:
    left, right = side("left"), side("right")
    return {**left, "right": right if right and set(right) == set(left) else None, **more} if left else {}


def _dsec(folder: Path) -> Draft:
    """Both the merged tree and the per-sequence downloads, whose names start with the sequence's."""

    def side(name: str) -> Draft:
        events = _first(folder, f"events/{name}/events.h5", f"*_events_{name}/events.h5")
        frames = _first(folder, f"images/{name}/rectified", f"*_images_rectified_{name}")
        draft: Draft = {"events": {"path": events, "size": [640, 480]}} if events else {}
        if events and frames:
            draft["frames"] = {
                "path": frames,
                "timestamps": _first(folder, "images/timestamps.txt", "*_image_timestamps.txt"),
                "exposures": _first(
                    folder, f"images/{name}/exposure_timestamps.txt", f"*_exposure_timestamps_{name}.txt"
                ),
            }
        return draft

    tracks = _first(folder, "object_detections/left/tracks.npy")
    classes = ["pedestrian", "rider", "car", "bus", "truck", "bicycle", "motorcycle", "train"]
    labels = {"path": tracks, "view": "event", "classes": classes, "ignore": ["rider", "train"]} if tracks else None
    return _stereo(side, calibration={"path": _first(folder, "*calibration/cam_to_cam.yaml")}, labels=labels)


def _cosec(folder: Path) -> Draft:
    def side(name: str) -> Draft:
        events, frames = _first(folder, f"events_co_{name}.h5"), _first(folder, f"img_co_{name}")
        if not events or not frames:
            return {}
        return {"events": {"path": events}, "frames": {"path": frames, "timestamps": _first(folder, "timestamps.txt")}}

    return _stereo(side, calibration={"path": _first(folder, "intrinsics.json"), "method": "identity"})


def _kitti(folder: Path) -> Draft:
    def timed(sensor: str) -> Draft:
        times = _first(folder, f"{sensor}/timestamps.txt")
        return {"path": f"{sensor}/data", **({"timestamps": times} if times else {"rate_hz": 10})}

    def side(name: str) -> Draft:
        camera = "image_02" if name == "left" else "image_03"
        return {"frames": timed(camera)} if (folder / camera / "data").is_dir() else {}

    lidar = timed("velodyne_points") if (folder / "velodyne_points" / "data").is_dir() else None
    return _stereo(side, calibration={"path": _first(folder, "calib_cam_to_cam.txt")}, lidar=lidar)


def _loose_files(folder: Path, stated: Draft) -> Draft:
    listed = entries(folder)
    draft: Draft = {}
    if is_bag_folder(folder):
        return {"events": {"path": "."}}
    if not _states(stated, "events", "path") and (events := _event_file(folder, listed)):
        draft["events"] = {"path": events.name}
    frames = None if _states(stated, "frames", "path") else _frames(folder, listed)
    if frames:
        draft["frames"] = {"path": frames.relative_to(folder).as_posix()}
    if (frames or _states(stated, "frames", "path")) and not _states(stated, "frames", "timestamps", "rate_hz"):
        lists = [p for p in listed if p.suffix.lower() in _TABLE_SUFFIXES and _TIME_LIST.fullmatch(p.stem)]
        lists = [path for path in lists if not re.search("lidar|flow|exposure|event", path.stem, re.IGNORECASE)]
        if times := _only(folder, lists, "lists of times", "frames: {timestamps: NAME}"):
            draft.setdefault("frames", {})["timestamps"] = times.name
    if (sweeps := _first(folder, "lidar", "velodyne", "*.pcap")) or stated.get("lidar"):
        stamps = (
            _first(folder, "lidar.txt", "lidar.csv", "lidar_time*") if not _states(stated, "lidar", "rate_hz") else None
        )
        draft["lidar"] = {"path": sweeps, "timestamps": stamps, "poses": _first(folder, "poses.txt", "poses.csv")}
    draft["calibration"] = {"path": _first(folder, "calibration.y*ml", "calibration.json", "*camchain*.yaml")}
    return draft | {name: _first(folder, f"{name}.csv", f"{name}.txt") for name in ("imu", "gnss")}


def _states(stated: Draft, section: str, *keys: str) -> bool:
    entry = stated.get(section)
    return any(entry.get(key) for key in keys) if isinstance(entry, dict) else bool(entry) and "path" in keys


def _event_file(folder: Path, listed: list[Path]) -> Path | None:
    if claimed := [path for path in listed if path.is_file() and plugin_suffix(path)]:
        return _only(folder, claimed, "event recordings", "events: {path: NAME}")
    others = [path for path in listed if path.name != "sequence.yaml" and path.suffix.lower() not in IMAGE_SUFFIXES]
    found, faults = [], []
    for path in others:
        if _NOT_EVENTS.search(path.name) or (path.is_dir() and not is_bag_folder(path)):
            continue
        is_likely = "event" in path.name.lower() or path.suffix.lower() in _EVENT_SUFFIXES or len(others) == 1
        try:
            kind = sniff(path)
        except EvmillError as error:
            faults += [error] if is_likely else []
            continue
        is_table = kind == "text" and path.suffix.lower() in _TABLE_SUFFIXES | _EVENT_SUFFIXES
        if kind in _EVENT_KINDS or (is_table and is_likely and not _TIME_LIST.fullmatch(path.stem)):
            found.append(path)
    if faults and not found:
        raise faults[0]  # going on would build the frames alone
    return _only(folder, found, "event recordings", "events: {path: NAME}")


def _frames(folder: Path, listed: list[Path]) -> Path | None:
    def count_images(paths: list[Path]) -> int:
        return sum(path.suffix.lower() in IMAGE_SUFFIXES for path in paths)

    found = [p for p in listed if p.is_dir() and not _NOT_FRAMES.search(p.name) and count_images(entries(p))]
    found += [
        path for path in listed if path.is_file() and path.suffix.lower() not in IMAGE_SUFFIXES and _is_video(path)
    ]
    return _only(folder, found or [folder] * (count_images(listed) > 1), "sources of frames", "frames: {path: NAME}")


def _is_video(path: Path) -> bool:
    try:
        return sniff(path) == "video"
    except EvmillError:
        return False


def _only(folder: Path, found: list[Path], kind: str, setting: str) -> Path | None:
    if len(found) > 1:
        names = ", ".join(path.name for path in found[:5])
        raise EvmillError(f"{folder} holds several {kind}: {names}. Choose with `{setting}` in its sequence.yaml.")
    return found[0] if found else None
