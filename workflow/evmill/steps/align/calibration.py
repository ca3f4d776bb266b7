"""A rig's calibration: stated in a file, the identity of a DAVIS, or measured on its named sequences."""

from dataclasses import replace
from typing import Annotated

import numpy as np

from evmill.artifacts.alignment import RigCalibration
from evmill.calibration.rectify import rectify
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.engine.wiring import At, When
from evmill.errors import EvmillError
from evmill.geometry.rig import Calibration
from evmill.inputs.calibration.calibration_file import write_kalibr, write_opencv
from evmill.inputs.calibration.rig_files import load_rig
from evmill.steps.align.checkerboard import calibrate_on_board
from evmill.steps.align.rig_inputs import RigSettings, Sensors, Source
from evmill.steps.align.targetless import calibrate_side
from evmill.steps.scopes import Rig

_DAVIS_SIZES = {(240, 180), (346, 260)}


@step(Rig, version=4)
def calibration(
    sensors: Annotated[dict[str, Sensors], At(lambda rig: rig.sources[0].views)],
    sources: Annotated[dict[str, Source], At(lambda rig: rig.sources), When(lambda settings: settings.is_measured)],
    settings: RigSettings,
    out: RigCalibration,
    task: Task,
) -> None:
    rig, recorded = _stated(list(sensors.values()), settings, task), list(sources.values())
    if settings.method == "checkerboard":
        rig = calibrate_on_board(recorded, rig, settings, task)
    else:
        left = _complete(recorded, rig, "left", settings, task)
        rig = replace(left, right=rig.right and _complete(recorded, rig.right, "right", settings, task))
    if rig.right and rig.right_T_left is None:
        task.notes.unchecked(
            "No `right_T_left` is known, so the two sides keep their own pixels and are not rectified."
        )
    elif rig.right:
        try:
            rig = rectify(rig)
        except EvmillError as error:
            raise EvmillError(f"{settings.path or task.name}: {error}.") from None
    out.calibration.write(rig)
    write_opencv(out.opencv.path, rig)
    if not write_kalibr(out.kalibr.path, rig):
        task.notes.remark("No Kalibr file: it needs four-coefficient intrinsics and extrinsics for every camera.")


def _stated(sides: list[Sensors], settings: RigSettings, task: Task) -> Calibration:
    sizes, formats = {}, set()
    for prefix, side in zip(("", "right_"), sides, strict=False):
        if side.frames:
            sizes[f"{prefix}frame_camera"] = side.frames.size
        if side.events:
            sizes[f"{prefix}event_camera"] = side.events.size
            formats.add(side.events.info.read()["format"])
    claim, is_same_size = settings.same_pixels, sizes.get("frame_camera") == sizes.get("event_camera")
    if claim == "always" and not is_same_size:
        raise EvmillError(
            f"{task.name}: frames and events differ in size, so their calibration cannot be the identity."
        )
    is_davis = claim == "davis" and is_same_size and (sizes["event_camera"] in _DAVIS_SIZES or "AEDAT 4" in formats)
    same_pixels = claim == "always" or is_davis
    recorded = {role: (path, settings.streams[role]) for role, path in settings.recordings.items()}
    rig = load_rig(settings.path, settings.names, settings.camera_files, sizes, same_pixels, task.notes, recorded)

    def marked(side: Calibration) -> Calibration:
        if not (side.frame_camera and side.event_camera):
            return replace(side, verdict={"source": "file" if side.base_camera.K is not None else "one camera"})
        if side.event_H_frame is None and same_pixels:
            return replace(side, event_H_frame=np.eye(3), event_T_frame=np.eye(4), verdict={"source": "identity"})
        return replace(side, verdict={"source": "file"})

    return replace(marked(rig), right=rig.right and marked(rig.right))


def _complete(sources: list[Source], side: Calibration, name: str, settings: RigSettings, task: Task) -> Calibration:
    if not (side.frame_camera and side.event_camera):
        return side
    if side.event_H_frame is None or settings.method == "targetless":
        return calibrate_side([source.side(name) for source in sources], side, settings, task)
    if side.event_T_frame is not None and side.event_camera.K is not None:
        parallax_px = side.event_camera.K[0, 0] * np.linalg.norm(side.event_T_frame[:2, 3]) / np.array([5, 50])
        if parallax_px[0] > 0.5:
            near, far = parallax_px.round(2).tolist()
            task.notes.remark(
                f"The cameras' baseline leaves {near:.1f} px of parallax at 5 m and {far:.1f} px at 50 m."
            )
            return replace(side, verdict=side.verdict | {"parallax_at_5_m_px": near, "parallax_at_50_m_px": far})
    return side
