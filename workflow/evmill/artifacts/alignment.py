"""How a sequence's sensors relate in time and in space."""

import hashlib

import numpy as np

from evmill.arrays import Array
from evmill.artifacts.base import Artifact, File
from evmill.artifacts.cuts import MaskFile
from evmill.artifacts.files import CalibrationFile, Json, Table
from evmill.geometry.rig import Calibration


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


class EstimatedClock(Artifact):
    """What `Synced` holds, made exact by the rig's calibration."""

    name = "clock"
    is_private = False
    frames = Table("frames.parquet", "frame", "t_us", "exposure_us")
    info = Json("info.json", "method", "gnss", "clock", "residual_us")


class RigCalibration(Artifact):
    name = "calibration"
    is_private = False
    calibration = CalibrationFile("calibration.yaml")
    opencv = File("opencv.yaml")
    kalibr = File("kalibr.yaml")

    def of_side(self, side: str) -> Calibration:
        rig = self.calibration.read()
        return rig.right if side == "right" and rig.right else rig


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
