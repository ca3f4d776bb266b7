"""Holds one sequence against its rig's calibration: to notice a bumped camera, inverted polarity, or parallax."""

from dataclasses import replace
from typing import Any

import numpy as np

from evmill.arrays import Array
from evmill.artifacts.sensors import FilteredEvents, Frames
from evmill.calibration.evidence import Evidence
from evmill.calibration.finishing import Result
from evmill.calibration.mapping import Mapping
from evmill.calibration.parallax.survey import reach_px
from evmill.calibration.targetless import TargetlessOptions, calibrate, realign
from evmill.engine.settings import StepSettings
from evmill.engine.task import Task
from evmill.errors import EvmillError
from evmill.geometry.orientation import Orientation
from evmill.geometry.parallax import directions, mean_length_px
from evmill.geometry.rig import Calibration
from evmill.geometry.transforms import centre

_LEAST_SHIFT_PX = 0.8


class CheckSettings(StepSettings):
    max_error_px: float
    corrects_parallax: bool
    one_sensor: bool
    is_source: bool
    """It is among the sequences that calibrate its rig."""


def check_sizes(events: FilteredEvents | None, frames: Frames | None, calibration: Calibration, task: Task) -> None:
    sizes = frames.size if frames else None, events.stored.size if events else None
    cameras = calibration.frame_camera, calibration.event_camera
    for kind, size, camera in zip(("frames", "events"), sizes, cameras, strict=True):
        if size != (camera and camera.size):
            own, rigs = ("x".join(map(str, s)) if s else "absent" for s in (size, camera and camera.size))
            raise EvmillError(f"{task.name}: its {kind} are {own}, but its rig's are {rigs}. Give it a rig of its own.")


def may_show_parallax(calibration: Calibration) -> bool:
    if _is_measured(calibration):
        return "parallax_direction" in calibration.verdict
    return calibration.event_T_frame is None or _rigs_direction(calibration) is not None


def has_baseline(calibration: Calibration) -> bool:
    return _rigs_direction(calibration) is not None


def check_calibration(
    evidence: Evidence, readout_us: int, calibration: Calibration, settings: CheckSettings, task: Task
) -> dict[str, Any]:
    """Gives the `result`, and where they apply `shift_px`, `inverted`, and the `direction` to look for parallax in."""
    verdict = calibration.verdict
    way = _rigs_direction(calibration)
    if verdict["source"] == "identity" and settings.one_sensor:
        return {"result": "one sensor"}
    if _is_measured(calibration) and settings.is_source and len(verdict["sequences"]) == 1:
        return _summary("calibrated on it", calibration, way, verdict["polarity_is_inverted"], task)
    event_H_frame = calibration.base_H_frame
    may_shift = settings.corrects_parallax and (way is not None or calibration.event_T_frame is None)
    rolled = evidence.rolled(readout_us, Mapping.of(event_H_frame, evidence.frame_size, evidence.event_size))
    result = _realigned(rolled, event_H_frame, TargetlessOptions((), with_parallax=may_shift))
    if result is None:
        task.notes.unchecked(
            "Events and frames show no matching motion, so the calibration and the clock could not be checked. "
            "Unless the scene is still, one of them is wrong: look at the overlay in the report."
        )
        return _summary("no matching motion", calibration, way, False, task)
    own_error_px = 2 * max(result.verdict.uncertainty_px, result.verdict.held_out_error_px)
    allowed_px = settings.max_error_px + own_error_px
    is_foreseen = way is not None
    whole_px = result.distance_px(event_H_frame)
    if way is None and may_shift:
        way = _own_direction(result, calibration, whole_px)
    is_corrected = way is not None and may_shift and whole_px < reach_px(evidence.event_size)
    if way is not None and is_corrected:
        shift_px = result.distance_px(event_H_frame, np.array([-way[1], way[0]]))
    else:
        shift_px = whole_px
        allowed_px += verdict.get("parallax_at_50_m_px", 0)
    is_unforeseen = is_corrected and not is_foreseen
    fits = shift_px <= allowed_px
    if not fits or (is_unforeseen and _is_measured(calibration) and whole_px > allowed_px):
        _object(calibration, result, whole_px, task)
    elif is_unforeseen:
        task.notes.mended(
            f"{task.name}: its events and frames are {max(whole_px, result.verdict.parallax_px):.1f} px apart under "
            "the calibration. That looks like parallax, and is corrected as such. If the cameras share one viewpoint, "
            "check the calibration and `sync`."
        )
    is_inverted = result.verdict.polarity_is_inverted
    summary = _summary("fits" if fits else "off", calibration, way if fits else None, is_inverted, task)
    return summary | {"shift_px": round(shift_px if fits else whole_px, 2), "apart_px": round(whole_px, 2)}


def _realigned(evidence: Evidence, event_H_frame: Array, options: TargetlessOptions) -> Result | None:
    """Gives the mapping that the recording shows, near the given one or else anywhere, or None if it shows none."""
    if len(evidence) < 2 or not evidence.shows_change:
        return None
    result = realign(evidence, event_H_frame, options)
    if not result.verdict.shows_same_scene:
        result = calibrate(evidence, options=options)
    return result if result.verdict.shows_same_scene else None


def _is_measured(calibration: Calibration) -> bool:
    return calibration.verdict["source"] in ("correlation", "clusters")


def _rigs_direction(calibration: Calibration) -> Array | None:
    """Gives the parallax's direction in the middle of the event image, if the rig is known to have any."""
    calibration = replace(calibration, orientation=Orientation(), rectification=None)
    epipole = calibration.epipole()
    if epipole is None:
        measured = calibration.verdict.get("parallax_direction")
        return None if measured is None else np.array(measured)
    if mean_length_px(epipole, calibration.grid_size) < 0.5:  # at a distance of one metre
        return None
    way = directions(epipole, centre(calibration.grid_size)) + 1e-9
    return way / np.linalg.norm(way)


def _own_direction(result: Result, calibration: Calibration, whole_px: float) -> Array | None:
    """Things at several depths show it best. A stated homography may also be one for another depth altogether."""
    if result.verdict.parallax_direction:
        return np.array(result.verdict.parallax_direction)
    if _is_measured(calibration) or whole_px < _LEAST_SHIFT_PX:
        return None
    assert calibration.event_H_frame is not None
    return result.main_direction(calibration.event_H_frame)


def _object(calibration: Calibration, result: Result, shift_px: float, task: Task) -> None:
    fault = f"{task.name}: its events and frames are {shift_px:.1f} px apart under the calibration"
    size = calibration.base_camera.size
    if turn := Orientation.nearest(calibration.base_H_frame @ np.linalg.inv(result.alignment.event_H_frame), size):
        mend = f". They match once the events are {turn}. State that with `flip` and `turn` under `events`."
    elif _is_measured(calibration):
        mend = (
            " of its rig, so a camera has moved or the clock is off. Give it a `rig` of its own in sequence.yaml, "
            "check `sync`, or raise `calibration.max_error_px` in params.yaml."
        )
    else:
        mend = ", so boxes would miss their events. Check it and `sync`, or use `calibration: targetless`."
    task.notes.stop("calibration", fault + mend)


def _summary(result: str, calibration: Calibration, way: Array | None, is_inverted: bool, task: Task) -> dict[str, Any]:
    summary: dict[str, Any] = {"result": result}
    if way is not None:
        summary["direction"] = (calibration.orientation.axes @ way).round(4).tolist()
    if is_inverted:
        summary["inverted"] = True
        task.notes.stop(
            "polarity",
            f"{task.name}: its events have inverted polarity: they are negative where the frames get brighter. "
            "Turn them round with `events: {polarity: inverted}` in sequence.yaml.",
        )
    return summary
