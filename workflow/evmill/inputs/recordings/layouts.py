"""The folders of published datasets, and a draft of sequence.yaml for any folder."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from evmill.inputs.recordings.cameras import Draft, draft_cameras
from evmill.inputs.recordings.sensors import calibration_of, draft_sensors
from evmill.inputs.recordings.survey import Survey
from evmill.layout import is_junk


def draft_manifest(survey: Survey, stated: Draft) -> Draft:
    """`stated` is what people have said of the sequence; what it names is not searched for."""
    for sign, layout in (("events.h5", _dsec), ("events_co_", _cosec), ("image_02/", _kitti)):
        if any(sign in item.path for item in survey.items) and (draft := layout(survey.folder)):
            draft["calibration"]["path"] = draft["calibration"]["path"] or calibration_of(survey, stated)
            return draft
    cameras = draft_cameras(survey, stated)
    return cameras | draft_sensors(survey, stated, cameras)


def first_match(folder: Path, *patterns: str) -> str | None:
    found = (path for pattern in patterns for path in sorted(folder.glob(pattern)) if not is_junk(path.name))
    return next((path.relative_to(folder).as_posix() for path in found), None)


def _stereo(side: Callable[[str], Draft], **more: Any) -> Draft:
    left, right = side("left"), side("right")
    if not left:
        return {}
    return {**left, "right": right if set(right) == set(left) else None, **more}


def _dsec(folder: Path) -> Draft:
    """Both the merged tree and the per-sequence downloads, whose names start with the sequence's."""

    def side(name: str) -> Draft:
        events = first_match(folder, f"events/{name}/events.h5", f"*_events_{name}/events.h5")
        frames = first_match(folder, f"images/{name}/rectified", f"*_images_rectified_{name}")
        draft: Draft = {"events": {"path": events, "size": [640, 480]}} if events else {}
        if events and frames:
            draft["frames"] = {
                "path": frames,
                "timestamps": first_match(folder, "images/timestamps.txt", "*_image_timestamps.txt"),
                "exposures": first_match(
                    folder, f"images/{name}/exposure_timestamps.txt", f"*_exposure_timestamps_{name}.txt"
                ),
            }
        return draft

    tracks = first_match(folder, "object_detections/left/tracks.npy")
    labels = {"path": tracks, "view": "event", "classes": "dsec", "ignore": ["rider", "train"]} if tracks else None
    return _stereo(side, calibration={"path": first_match(folder, "*calibration/cam_to_cam.yaml")}, labels=labels)


def _cosec(folder: Path) -> Draft:
    def side(name: str) -> Draft:
        events, frames = first_match(folder, f"events_co_{name}.h5"), first_match(folder, f"img_co_{name}")
        if not events or not frames:
            return {}
        return {
            "events": {"path": events},
            "frames": {"path": frames, "timestamps": first_match(folder, "timestamps.txt")},
        }

    return _stereo(side, calibration={"path": first_match(folder, "intrinsics.json"), "method": "identity"})


def _kitti(folder: Path) -> Draft:
    def timed(sensor: str) -> Draft:
        times = first_match(folder, f"{sensor}/timestamps.txt")
        return {"path": f"{sensor}/data", **({"timestamps": times} if times else {"rate_hz": 10})}

    def side(name: str) -> Draft:
        camera = "image_02" if name == "left" else "image_03"
        return {"frames": timed(camera)} if (folder / camera / "data").is_dir() else {}

    lidar = timed("velodyne_points") if (folder / "velodyne_points" / "data").is_dir() else None
    return _stereo(side, calibration={"path": first_match(folder, "calib_cam_to_cam.txt")}, lidar=lidar)
