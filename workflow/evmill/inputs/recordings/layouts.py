"""Drafts the settings for a folder: by the layout of DSEC, CoSEC or KITTI if it has one, and otherwise by content."""

from pathlib import Path

from evmill.inputs.recordings.cameras import draft_cameras
from evmill.inputs.recordings.drafts import Draft, first_match
from evmill.inputs.recordings.sensors import calibration_of, draft_sensors
from evmill.inputs.recordings.survey import Survey

_DSEC_EVENT_SIZE = (640, 480)
"""The width and the height of DSEC's event cameras, which its files do not state."""
_KITTI_RATE_HZ = 10
"""The rate of KITTI's frames and sweeps, for a copy without their timestamps."""


def draft_manifest(survey: Survey, stated: Draft) -> Draft:
    """Drafts all sections of sequence.yaml that name files. What `stated` names is not searched for."""
    for sign, draft_layout in _LAYOUTS.items():
        if not any(sign in item.path for item in survey.items):
            continue
        if draft := draft_layout(survey.folder):
            calibration = draft["calibration"]
            calibration["path"] = calibration["path"] or calibration_of(survey, stated)
            return draft

    cameras = draft_cameras(survey, stated)
    return cameras | draft_sensors(survey, stated, cameras)


def _stereo_draft(left: Draft, right: Draft, **sections: Draft | None) -> Draft:
    """Joins two sides and further sections. It needs a left side, and drops a right one with other kinds of camera."""
    if not left:
        return {}
    are_alike = right.keys() == left.keys()
    return {**left, "right": right if are_alike else None, **sections}


def _dsec(folder: Path) -> Draft:
    """Drafts a DSEC sequence, from the merged tree or from the downloads whose names start with the sequence's."""
    calibration = {"path": first_match(folder, "*calibration/cam_to_cam.yaml")}
    tracks = first_match(folder, "object_detections/left/tracks.npy")
    labels = {"path": tracks, "view": "event", "classes": "dsec", "ignore": ["rider", "train"]} if tracks else None
    left = _dsec_side(folder, "left")
    right = _dsec_side(folder, "right")
    return _stereo_draft(left, right, calibration=calibration, labels=labels)


def _dsec_side(folder: Path, side: str) -> Draft:
    events = first_match(folder, f"events/{side}/events.h5", f"*_events_{side}/events.h5")
    if not events:
        return {}
    draft: Draft = {"events": {"path": events, "size": list(_DSEC_EVENT_SIZE)}}

    frames = first_match(folder, f"images/{side}/rectified", f"*_images_rectified_{side}")
    if frames:
        timestamps = first_match(folder, "images/timestamps.txt", "*_image_timestamps.txt")
        exposures = first_match(folder, f"images/{side}/exposure_timestamps.txt", f"*_exposure_timestamps_{side}.txt")
        draft["frames"] = {"path": frames, "timestamps": timestamps, "exposures": exposures}
    return draft


def _cosec(folder: Path) -> Draft:
    """Drafts a CoSEC sequence, whose events and frames are released on the same pixels."""
    calibration = {"path": first_match(folder, "intrinsics.json"), "method": "identity"}
    left = _cosec_side(folder, "left")
    right = _cosec_side(folder, "right")
    return _stereo_draft(left, right, calibration=calibration)


def _cosec_side(folder: Path, side: str) -> Draft:
    events = first_match(folder, f"events_co_{side}.h5")
    frames = first_match(folder, f"img_co_{side}")
    if not events or not frames:
        return {}
    return {
        "events": {"path": events},
        "frames": {"path": frames, "timestamps": first_match(folder, "timestamps.txt")},
    }


def _kitti(folder: Path) -> Draft:
    """Drafts one of KITTI's raw recordings, with its two colour cameras and its LiDAR."""
    left_frames = _kitti_sensor(folder, "image_02")
    right_frames = _kitti_sensor(folder, "image_03")
    return _stereo_draft(
        left={"frames": left_frames} if left_frames else {},
        right={"frames": right_frames} if right_frames else {},
        calibration={"path": first_match(folder, "calib_cam_to_cam.txt")},
        lidar=_kitti_sensor(folder, "velodyne_points"),
    )


def _kitti_sensor(folder: Path, sensor: str) -> Draft | None:
    """Gives the path and the times of one sensor's folder, or None if it holds no data."""
    if not (folder / sensor / "data").is_dir():
        return None
    timestamps = first_match(folder, f"{sensor}/timestamps.txt")
    if timestamps:
        return {"path": f"{sensor}/data", "timestamps": timestamps}
    return {"path": f"{sensor}/data", "rate_hz": _KITTI_RATE_HZ}


_LAYOUTS = {"events.h5": _dsec, "events_co_": _cosec, "image_02/": _kitti}
"""The function for each layout, by a piece of a path that must be in the folder. It gives {} for another layout."""
