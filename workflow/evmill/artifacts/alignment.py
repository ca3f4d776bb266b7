"""The results that relate a sequence's sensors to each other, in time and in space."""

import hashlib

import numpy as np

from evmill.arrays import Array
from evmill.artifacts.base import Artifact, File
from evmill.artifacts.cuts import MaskFile
from evmill.artifacts.files import CalibrationFile, Json, Table
from evmill.calibration.timing.result import Timing
from evmill.geometry.rig import Calibration
from evmill.geometry.transforms import pixel_grid

_PROBE_STEP_PX = 16
"""The distance between the grid pixels that stand for a whole mapping in its digest. More would only take longer."""


class Synced(Artifact):
    """Holds the frames' times on the event clock, and the clocks that they were converted with."""

    name = "sync"
    is_private = False
    frames = Table("frames.parquet", "frame", "t_us", "exposure_us")
    info = Json("info.json", "method", "gnss")


class RigClock(Artifact):
    """Holds for each side the offset in µs and the drift in ppm that the rig's calibration file states, or None."""

    is_private = False
    info = Json("info.json", "by_side")


class CheckedClock(Artifact):
    """Holds the times of `Synced` once the events have confirmed or corrected them, and the calibration's check."""

    name = "clock"
    is_private = False
    frames = Table("frames.parquet", "frame", "t_us", "exposure_us")
    info = Json("info.json", "method", "gnss", "clock", "check", "readout_us", "error_us")


class RigCalibration(Artifact):
    """Holds a rig's calibration, in evmill's format and in those of OpenCV and Kalibr."""

    name = "calibration"
    is_private = False
    calibration = CalibrationFile("calibration.yaml")
    opencv = File("opencv.yaml")
    kalibr = File("kalibr.yaml")
    timings = Json("timings.json")
    """For each side, the timing that a calibration without a target measured in each of its sequences."""

    def parts(self) -> dict[str, str]:
        lidar_up = RigUpright(self.folder).lidar_up()
        return {"grid": self._grid_digest(), "upright": str(lidar_up)}

    def timing_of(self, side: str, source_number: int | None) -> Timing | None:
        """Gives the timing of one of the sequences that calibrate the rig, if that was measured."""
        timings = self.timings.read()[side] if self.timings.exists() else []
        if source_number is None or source_number >= len(timings):
            return None
        return Timing.from_dict(timings[source_number])

    def of_side(self, side: str) -> Calibration:
        """Gives the calibration of the "left" or the "right" side. A rig with one side gives that for both."""
        rig = self.calibration.read()
        if side == "right" and rig.right:
            return rig.right
        return rig

    def _grid_digest(self) -> str:
        """Hashes both sides' grid sizes, and where their grids' pixels lie on the event sensors."""
        sides = [self.of_side("left"), self.of_side("right")]
        grid_sizes = [side.grid_size for side in sides]
        digest = hashlib.sha256(repr(grid_sizes).encode())
        for side in sides:
            probes = pixel_grid(side.grid_size, _PROBE_STEP_PX)
            digest.update(side.grid_to_event(probes).tobytes())
        return digest.hexdigest()


class RigGrid(RigCalibration):
    """Serves steps that ask only how the event sensor's pixels map to the grid."""

    part = "grid"


class RigUpright(RigCalibration):
    """Serves steps that ask only which way is roughly up."""

    part = "upright"

    def lidar_up(self) -> Array | None:
        """Gives the pictures' upward direction as a unit vector in the LiDAR's axes, or None if that is unknown.

        It is rounded coarsely, so that a small change of the calibration leaves it as it is.
        """
        rig = self.calibration.read()
        grid_camera = rig.grid_camera()
        if grid_camera is None or rig.frame_T_lidar is None:
            return None

        _, grid_T_frame = grid_camera
        grid_T_lidar = grid_T_frame @ rig.frame_T_lidar
        down = grid_T_lidar[1, :3]  # a camera's y axis points down
        coarse_up = np.rint(-2 * down) + 0.0  # adding zero turns -0.0 into 0.0, which has another digest
        return coarse_up / np.linalg.norm(coarse_up)


class Samples(Artifact):
    """Holds the instants of a view's samples, with the view's clock and its own side of the rig's calibration."""

    is_private = False
    table = Table("samples.parquet", "frame", "t_us", "exposure_us")
    calibration = CalibrationFile("calibration.yaml")
    info = Json("info.json", "clock")
    unmasked = MaskFile("unmasked.png")

    def parts(self) -> dict[str, str]:
        frames = self.table.read()["frame"]
        return {"frames": hashlib.sha256(frames.tobytes()).hexdigest()}

    def holes_us(self) -> Array:
        """Gives rows of the start and end of each time in which the event camera sent nothing."""
        holes_us = self.info.read().get("holes_us", [])
        return np.array(holes_us, np.int64).reshape(-1, 2)

    def visible(self) -> Array:
        """Gives a mask on the grid, which is False where the user's mask hides a pixel of either camera."""
        unmasked = self.unmasked.read()
        if unmasked is not None:
            return unmasked
        width, height = self.calibration.read().grid_size
        return np.ones((height, width), bool)


class SampledFrames(Samples):
    """Serves steps that ask only which frames are samples."""

    part = "frames"
