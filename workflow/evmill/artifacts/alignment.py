"""How a sequence's sensors relate in time and in space."""

import hashlib

import numpy as np

from evmill.arrays import Array
from evmill.artifacts.base import Artifact, File
from evmill.artifacts.cuts import MaskFile
from evmill.artifacts.files import CalibrationFile, Json, Table
from evmill.calibration.timing.result import Timing
from evmill.geometry.rig import Calibration
from evmill.geometry.transforms import pixel_grid


class Synced(Artifact):
    """Frame times on the event clock, and the clocks behind them."""

    name = "sync"
    is_private = False
    frames = Table("frames.parquet", "frame", "t_us", "exposure_us")
    info = Json("info.json", "method", "gnss")


class RigClock(Artifact):
    """By side: the offset in µs and the drift in ppm that the rig's calibration file states, or None."""

    is_private = False
    info = Json("info.json", "by_side")


class CheckedClock(Artifact):
    """What `Synced` holds, once the events have confirmed or mended it. It also has the check of the calibration."""

    name = "clock"
    is_private = False
    frames = Table("frames.parquet", "frame", "t_us", "exposure_us")
    info = Json("info.json", "method", "gnss", "clock", "check", "readout_us", "error_us")


class RigCalibration(Artifact):
    name = "calibration"
    is_private = False
    calibration = CalibrationFile("calibration.yaml")
    opencv = File("opencv.yaml")
    kalibr = File("kalibr.yaml")
    timings = Json("timings.json")
    """By side: what a calibration without a target found of each of its sequences' clocks."""

    def parts(self) -> dict[str, str]:
        sides = self.of_side("left"), self.of_side("right")
        probes = [side.grid_to_event(pixel_grid(side.grid_size, 16)) for side in sides]
        grids = repr([side.grid_size for side in sides]).encode() + b"".join(own.tobytes() for own in probes)
        return {"grid": hashlib.sha256(grids).hexdigest(), "upright": str(RigUpright(self.folder).lidar_up())}

    def timing_of(self, side: str, source_number: int | None) -> Timing | None:
        """Gives the timing of one of the sequences that calibrate the rig, if that was measured."""
        timings = self.timings.read()[side] if self.timings.exists() else []
        if source_number is None or source_number >= len(timings):
            return None
        return Timing.from_dict(timings[source_number])

    def of_side(self, side: str) -> Calibration:
        rig = self.calibration.read()
        return rig.right if side == "right" and rig.right else rig


class RigGrid(RigCalibration):
    """For steps that ask only how the event sensor's pixels come onto the grid."""

    part = "grid"


class RigUpright(RigCalibration):
    """For steps that ask only which way is roughly up."""

    part = "upright"

    def lidar_up(self) -> Array | None:
        """Gives the top of the pictures as a direction in the LiDAR's axes, coarsely, if the LiDAR is placed."""
        rig = self.calibration.read()
        placed = rig.grid_camera()
        if placed is None or rig.frame_T_lidar is None:
            return None
        coarse = np.rint(-2 * (placed[1] @ rig.frame_T_lidar)[1, :3]) + 0.0
        return coarse / np.linalg.norm(coarse)


class Samples(Artifact):
    """The instants of a view, with its own side of the rig's calibration and its clock."""

    is_private = False
    table = Table("samples.parquet", "frame", "t_us", "exposure_us")
    calibration = CalibrationFile("calibration.yaml")
    info = Json("info.json", "clock")
    unmasked = MaskFile("unmasked.png")

    def parts(self) -> dict[str, str]:
        return {"frames": hashlib.sha256(self.table.read()["frame"].tobytes()).hexdigest()}

    def holes_us(self) -> Array:
        """Gives the start and end of each time in which the event camera sent nothing."""
        return np.array(self.info.read().get("holes_us", []), np.int64).reshape(-1, 2)

    def visible(self) -> Array:
        """On the grid: false where the user's mask hides a pixel of either camera."""
        unmasked = self.unmasked.read()
        return np.ones(self.calibration.read().grid_size[::-1], bool) if unmasked is None else unmasked


class SampledFrames(Samples):
    """For steps that ask only which frames are samples."""

    part = "frames"
