"""A rig's calibration: stated in a file, the identity of a DAVIS, or measured on its named sequences."""

from dataclasses import replace
from typing import Annotated

import numpy as np

from evmill.artifacts.alignment import RigCalibration
from evmill.calibration.evidence import Evidence
from evmill.calibration.rectify import rectify
from evmill.calibration.timing.result import Timing
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.engine.wiring import At, When
from evmill.errors import EvmillError
from evmill.geometry.orientation import Orientation
from evmill.geometry.rig import Calibration
from evmill.inputs.calibration.calibration_file import write_kalibr, write_opencv
from evmill.inputs.calibration.rig_files import load_rig
from evmill.steps.align.checkerboard import calibrate_on_board
from evmill.steps.align.evidence import gather
from evmill.steps.align.orienting import as_recorded, with_grid
from evmill.steps.align.rig_inputs import CalibratingSequence, RigFootage, RigSettings, Sensors, StatedMounting
from evmill.steps.align.targetless import calibrate_side
from evmill.steps.scopes import Rig

_PAIRS = 8
_DAVIS_SIZES = {(240, 180), (346, 260)}


@step(Rig, version=7)
def calibration(
    sensors: Annotated[dict[str, Sensors], At(lambda rig: rig.sources[0].views)],
    sources: Annotated[
        dict[str, CalibratingSequence], At(lambda rig: rig.sources), When(lambda settings: settings.is_measured)
    ],
    settings: RigSettings,
    out: RigCalibration,
    task: Task,
) -> None:
    rig = _stated(list(sensors.values()), settings, task)
    recorded = list(sources.values())
    if settings.method == "checkerboard":
        rig = calibrate_on_board(recorded, rig, settings, task)
    sides, timings = {}, {}
    for name, side in (("left", rig), ("right", rig.right)):
        if side:
            if settings.method != "checkerboard":
                side, timings[name] = _complete([source.side(name) for source in recorded], side, name, settings, task)
            sides[name] = with_grid(side, settings.mountings[name], settings.grid)
    rig = _rectified(replace(sides["left"], right=sides.get("right")), settings, task)
    if any(timings.values()):
        out.timings.write({name: [timing.as_dict() for timing in own] for name, own in timings.items()})
    _tell_grid(rig, settings.mountings["left"], task)
    out.calibration.write(rig)
    write_opencv(out.opencv.path, rig)
    if not write_kalibr(out.kalibr.path, rig):
        task.notes.remark("No Kalibr file: it needs four-coefficient intrinsics and extrinsics for every camera.")


def _rectified(rig: Calibration, settings: RigSettings, task: Task) -> Calibration:
    if rig.right is None:
        return rig
    if rig.right_T_left is None:
        task.notes.unchecked(
            "No `right_T_left` is known, so the two sides keep their own pixels and are not rectified."
        )
        return rig
    if rig.is_wide or rig.right.is_wide:
        task.notes.holds("The two sides keep their lenses, so they are not rectified. See `calibration.grid`.")
        return rig
    try:
        return rectify(rig)
    except EvmillError as error:
        raise EvmillError(f"{settings.path or task.name}: {error}.") from None


def _tell_grid(rig: Calibration, mounting: StatedMounting, task: Task) -> None:
    if rig.orientation and mounting.frames is None and mounting.events is None:
        task.notes.holds(f"The events are {rig.orientation}, so that the dataset is the way round that the frames are.")
    if rig.is_wide:
        kept = rig.base_camera.kept_share()
        task.notes.holds(f"The grid keeps the lens. Undistorted, it would hold {kept:.0%} of the sensor's pixels.")


def _stated(sides: list[Sensors], settings: RigSettings, task: Task) -> Calibration:
    sizes, formats = {}, set()
    for prefix, side in zip(("", "right_"), sides, strict=False):
        if side.frames:
            sizes[f"{prefix}frame_camera"] = side.frames.size
        if side.events:
            sizes[f"{prefix}event_camera"] = side.events.size
            formats.add(side.events.info.read()["format"])
    claim, is_same_size = settings.same_pixels, sizes.get("frame_camera") == sizes.get("event_camera")
    mounting = settings.mountings["left"]
    fits_turned = (mounting.frames or Orientation()).size(sizes.get("frame_camera", (0, 0))) == (
        mounting.events or Orientation()
    ).size(sizes.get("event_camera", (0, 0)))
    if claim == "always" and not (is_same_size or fits_turned):
        raise EvmillError(
            f"{task.name}: frames and events differ in size, so their calibration cannot be the identity."
        )
    is_davis = claim == "davis" and is_same_size and (sizes["event_camera"] in _DAVIS_SIZES or "AEDAT 4" in formats)
    same_pixels = claim == "always" or is_davis
    recorded = {role: (path, settings.streams[role]) for role, path in settings.recordings.items()}
    rig = load_rig(
        settings.path, settings.names, settings.camera_files, sizes, same_pixels and is_same_size, task.notes, recorded
    )

    def marked(side: Calibration) -> Calibration:
        if not (side.frame_camera and side.event_camera):
            return replace(side, verdict={"source": "file" if side.base_camera.K is not None else "one camera"})
        if side.event_H_frame is None and same_pixels:
            return replace(side, event_H_frame=np.eye(3), event_T_frame=np.eye(4), verdict={"source": "identity"})
        return replace(side, verdict={"source": "file"})

    return replace(marked(rig), right=rig.right and marked(rig.right))


def _complete(
    footage: list[RigFootage], side: Calibration, name: str, settings: RigSettings, task: Task
) -> tuple[Calibration, list[Timing]]:
    """Gives one side's calibration in raw pixels, measured where it is not stated, and its sequences' timings."""

    def evidence_of(reading: Calibration) -> Evidence | None:
        streams = footage[0].streams if footage else None
        return gather(streams, reading, footage[0].timed(), _PAIRS) if streams else None

    mounting = settings.mountings[name]
    side = as_recorded(side, mounting, evidence_of)
    if side.frame_camera and side.event_camera and (side.event_H_frame is None or settings.method == "targetless"):
        return calibrate_side(footage, side, mounting, settings, task)
    return _with_parallax(side, task), []


def _with_parallax(side: Calibration, task: Task) -> Calibration:
    if side.event_T_frame is not None and side.event_camera and side.event_camera.K is not None:
        parallax_px = side.event_camera.focal_px * np.linalg.norm(side.event_T_frame[:2, 3]) / np.array([5, 50])
        if parallax_px[0] > 0.5:
            near, far = parallax_px.round(2).tolist()
            task.notes.remark(
                f"The cameras' baseline leaves {near:.1f} px of parallax at 5 m and {far:.1f} px at 50 m."
            )
            return replace(side, verdict=side.verdict | {"parallax_at_5_m_px": near, "parallax_at_50_m_px": far})
    return side
