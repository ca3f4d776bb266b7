"""A rig's calibration: stated in a file, the identity of a DAVIS, or measured on its named sequences."""

from dataclasses import replace
from typing import Annotated

import numpy as np

from evmill.arrays import Size
from evmill.artifacts.alignment import RigCalibration
from evmill.calibration.evidence.pairs import Evidence
from evmill.calibration.mounting import StatedMounting
from evmill.calibration.orienting import as_recorded, with_grid
from evmill.calibration.parallax.baseline import with_parallax_noted
from evmill.calibration.rectify import rectify
from evmill.calibration.timing.result import Timing
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.engine.wiring import At, When
from evmill.errors import EvmillError, Notes
from evmill.geometry.rig import Calibration
from evmill.inputs.calibration.calibration_file import write_kalibr, write_opencv
from evmill.inputs.calibration.rig_files import load_rig
from evmill.steps.align.checkerboard import calibrate_on_board
from evmill.steps.align.rig_inputs import CalibratingSequence, RigFootage, RigSettings, Sensors
from evmill.steps.align.targetless import calibrate_side
from evmill.steps.scopes import Rig

_MOUNTING_PAIRS = 8
"""The number of pairs that show which way round a stated calibration holds. A coarse match needs few."""
_DAVIS_SIZES = {(240, 180), (346, 260)}
"""The sizes of the DAVIS240 and the DAVIS346, whose events and frames come from the same pixels."""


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
    """Reads what is stated of a rig, measures the rest, chooses the grid, and writes the result in three formats."""
    rig = _read_stated(list(sensors.values()), settings, task)
    sequences = list(sources.values())
    if settings.method == "checkerboard":
        rig = calibrate_on_board(sequences, rig, settings, task)

    sides = {}
    timings = {}
    for name, side in (("left", rig), ("right", rig.right)):
        if side is None:
            continue
        if settings.method != "checkerboard":
            footage = [sequence.side(name) for sequence in sequences]
            side, own_timings = _completed(side, footage, settings.mountings[name], settings, task)
            timings[name] = [timing.as_dict() for timing in own_timings]
        sides[name] = with_grid(side, settings.mountings[name], settings.grid)

    rig = _rectified(replace(sides["left"], right=sides.get("right")), settings, task)
    _tell_grid(rig, settings.mountings["left"], task.notes)

    if any(timings.values()):
        out.timings.write(timings)
    out.calibration.write(rig)
    write_opencv(out.opencv.path, rig)
    if not write_kalibr(out.kalibr.path, rig):
        task.notes.remark("No Kalibr file: it needs four-coefficient intrinsics and extrinsics for every camera.")


def _read_stated(sides: list[Sensors], settings: RigSettings, task: Task) -> Calibration:
    """Gives the rig's cameras with all that its files and recordings state of them."""
    sizes = {}
    event_formats = set()
    for prefix, side in zip(("", "right_"), sides, strict=False):
        if side.frames:
            sizes[f"{prefix}frame_camera"] = side.frames.size
        if side.events:
            sizes[f"{prefix}event_camera"] = side.events.size
            event_formats.add(side.events.info.read()["format"])

    is_same_size = sizes.get("frame_camera") == sizes.get("event_camera")
    if settings.same_pixels == "always":
        if not (is_same_size or _is_same_size_upright(sizes, settings.mountings["left"])):
            raise EvmillError(
                f"{task.name}: frames and events differ in size, so their calibration cannot be the identity."
            )
        is_identity = True
    elif settings.same_pixels == "davis" and is_same_size:
        is_identity = sizes["event_camera"] in _DAVIS_SIZES or "AEDAT 4" in event_formats
    else:
        is_identity = False

    recorded = {role: (path, settings.streams[role]) for role, path in settings.recordings.items()}
    rig = load_rig(
        settings.path, settings.names, settings.camera_files, sizes, is_identity and is_same_size, task.notes, recorded
    )
    right = _with_source(rig.right, is_identity) if rig.right else None
    return replace(_with_source(rig, is_identity), right=right)


def _is_same_size_upright(sizes: dict[str, Size], mounting: StatedMounting) -> bool:
    """Tells whether the left side's frames and events have one size once each is the right way round."""
    frames, events = mounting.orientations
    absent = 0, 0
    return frames.size(sizes.get("frame_camera", absent)) == events.size(sizes.get("event_camera", absent))


def _with_source(side: Calibration, is_identity: bool) -> Calibration:
    """Says in one side's verdict where its calibration comes from. The identity holds only where none is stated."""
    if not (side.frame_camera and side.event_camera):
        source = "one camera" if side.base_camera.K is None else "file"
        return replace(side, verdict={"source": source})
    if side.event_H_frame is None and is_identity:
        return replace(side, event_H_frame=np.eye(3), event_T_frame=np.eye(4), verdict={"source": "identity"})
    return replace(side, verdict={"source": "file"})


def _completed(
    side: Calibration, footage: list[RigFootage], mounting: StatedMounting, settings: RigSettings, task: Task
) -> tuple[Calibration, list[Timing]]:
    """Gives one side's calibration in raw pixels, measured where it is not stated, and its sequences' timings."""

    def evidence_of(reading: Calibration) -> Evidence | None:
        streams = footage[0].streams if footage else None
        return streams.gather(reading, footage[0].timed(), _MOUNTING_PAIRS) if streams else None

    side = as_recorded(side, mounting, evidence_of)
    has_both_cameras = side.frame_camera and side.event_camera
    if has_both_cameras and (side.event_H_frame is None or settings.method == "targetless"):
        return calibrate_side(footage, side, mounting.readout_us, settings, task)
    return with_parallax_noted(side, task.notes), []


def _rectified(rig: Calibration, settings: RigSettings, task: Task) -> Calibration:
    """Rectifies a stereo rig, or notes why it cannot be."""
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


def _tell_grid(rig: Calibration, mounting: StatedMounting, notes: Notes) -> None:
    """Notes a turn of the grid that nobody stated, and a lens that it keeps."""
    if rig.orientation and mounting.frames is None and mounting.events is None:
        notes.holds(f"The events are {rig.orientation}, so that the dataset is the way round that the frames are.")
    if rig.is_wide:
        kept = rig.base_camera.kept_share()
        notes.holds(f"The grid keeps the lens. Undistorted, it would hold {kept:.0%} of the sensor's pixels.")
