"""A rig's calibration: stated in a file, the identity of a DAVIS, or measured on its named sequences."""

from dataclasses import replace

import numpy as np

from evmill.calibration.rectify import rectify
from evmill.errors import EvmillError
from evmill.formats.calibration.calibration_file import write_calibration, write_kalibr, write_opencv
from evmill.formats.calibration.rig_files import ROLES, load_rig
from evmill.geometry.rig import Calibration
from evmill.steps.job import Job
from evmill.storage.json_files import read_json

_DAVIS_SIZES = {(240, 180), (346, 260)}


def run(job: Job) -> None:
    rig = _stated(job)
    if job.params["method"] == "checkerboard":
        from evmill.steps._checkerboard import calibrate_on_board

        rig = calibrate_on_board(job, rig)
    else:
        rig = replace(_complete(job, rig, "left"), right=rig.right and _complete(job, rig.right, "right"))
    if rig.right and rig.right_T_left is None:
        job.notes.warn("No `right_T_left` is known, so the two sides keep their own pixels and are not rectified.")
    elif rig.right:
        try:
            rig = rectify(rig)
        except EvmillError as error:
            raise EvmillError(f"{job.files.get('calibration', job.name)}: {error}.") from None
    write_calibration(job.out / "calibration.yaml", rig)
    write_opencv(job.out / "opencv.yaml", rig)
    if not write_kalibr(job.out / "kalibr.yaml", rig):
        job.notes.remark("No Kalibr file: it needs four-coefficient intrinsics and extrinsics for every camera.")


def _stated(job: Job) -> Calibration:
    sizes, formats = {}, set()
    for role in ROLES:
        kind = "frames" if "frame" in role else "events"
        if folder := job.inputs.get(f"0{'right' if role.startswith('right') else 'left'}.{kind}"):
            info = read_json(folder / "info.json")
            sizes[role] = (info["size"][0], info["size"][1])
            formats.add(info.get("format"))
    claim, is_same_size = job.params["same_pixels"], sizes.get("frame_camera") == sizes.get("event_camera")
    if claim == "always" and not is_same_size:
        raise EvmillError(f"{job.name}: frames and events differ in size, so their calibration cannot be the identity.")
    is_davis = claim == "davis" and is_same_size and (sizes["event_camera"] in _DAVIS_SIZES or "AEDAT 4" in formats)
    files = {role: job.files[role] for role in ROLES if role in job.files}
    same_pixels = claim == "always" or is_davis
    rig = load_rig(job.files.get("calibration"), job.params["names"], files, sizes, same_pixels)

    def marked(side: Calibration) -> Calibration:
        if not (side.frame_camera and side.event_camera):
            return replace(side, verdict={"source": "file" if side.base_camera.K is not None else "one camera"})
        if side.event_H_frame is None and same_pixels:
            return replace(side, event_H_frame=np.eye(3), event_T_frame=np.eye(4), verdict={"source": "identity"})
        return replace(side, verdict={"source": "file"})

    return replace(marked(rig), right=rig.right and marked(rig.right))


def _complete(job: Job, side: Calibration, name: str) -> Calibration:
    if not (side.frame_camera and side.event_camera):
        return side
    if side.event_H_frame is None or job.params["method"] == "targetless":
        from evmill.steps._targetless import calibrate_side

        return calibrate_side(job, side, name)
    if side.event_T_frame is not None and side.event_camera.K is not None:
        parallax_px = side.event_camera.K[0, 0] * np.linalg.norm(side.event_T_frame[:2, 3]) / np.array([5, 50])
        if parallax_px[0] > 0.5:
            near, far = parallax_px.round(2).tolist()
            job.notes.remark(f"The cameras' baseline leaves {near:.1f} px of parallax at 5 m and {far:.1f} px at 50 m.")
            return replace(side, verdict=side.verdict | {"parallax_at_5_m_px": near, "parallax_at_50_m_px": far})
    return side
