"""How a sequence's sensors relate in time and in space."""

from evmill.artifacts.base import Artifact, File
from evmill.artifacts.files import CalibrationFile, Json, Table
from evmill.geometry.rig import Calibration


class Synced(Artifact):
    """Frame times on the event clock, and the clocks behind them."""

    name = "sync"
    frames = Table("frames.parquet", "frame", "t_us", "exposure_us")
    info = Json("info.json", "method", "gnss")


class RigCalibration(Artifact):
    name = "calibration"
    calibration = CalibrationFile("calibration.yaml")
    opencv = File("opencv.yaml")
    kalibr = File("kalibr.yaml")

    def of_side(self, side: str) -> Calibration:
        rig = self.calibration.read()
        return rig.right if side == "right" and rig.right else rig


class Samples(Artifact):
    """The instants of a view, with its own side of the rig's calibration and its clock."""

    table = Table("samples.parquet", "frame", "t_us", "exposure_us")
    calibration = CalibrationFile("calibration.yaml")
    info = Json("info.json", "clock")
