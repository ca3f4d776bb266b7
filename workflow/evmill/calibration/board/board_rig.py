"""Calibrates every camera of a rig, and the poses between them, from their views of a moving checkerboard."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from evmill.arrays import Size
from evmill.calibration.board.checkerboard import (
    Board,
    Intrinsics,
    Views,
    calibrate_camera,
    calibrate_pair,
    flipped_views,
    mounting_between,
)
from evmill.calibration.mounting import StatedMounting
from evmill.errors import EvmillError
from evmill.geometry.rig import Calibration, homography_at_infinity

_MOST_FOCAL_UNCERTAINTY = 0.02
"""A focal length with a larger standard deviation, as a share of it, is refused. The board was tilted too little."""


@dataclass(frozen=True)
class BoardCalibrator:
    """Fits a rig's cameras to a board. Its errors are clauses, to which the caller adds the rig and the mend."""

    board: Board
    find_views: Callable[[str], dict[str, Views]]
    """Gives the views of the side `left` or `right`, by role: `frame_camera` and `event_camera`."""
    mountings: dict[str, StatedMounting]
    """Each side's, by its name."""
    max_error_px: float
    """The largest reprojection error that is accepted."""
    sequences: list[str]
    """The names of the recordings, for the verdict."""

    def calibrate(self, rig: Calibration) -> Calibration:
        """Gives the rig, of which only the cameras' sizes are used, with all its intrinsics and poses."""
        left, left_lead = self._calibrate_side(rig, "left", lead=None)
        if rig.right is None:
            return left

        right, right_lead = self._calibrate_side(rig.right, "right", lead=left_lead)
        right_T_left, error_px = calibrate_pair(self.board, left_lead, right_lead)
        self._check_error("the two sides", error_px)
        verdict = left.verdict | {"stereo_error_px": round(error_px, 3)}
        return replace(left, right=right, right_T_left=right_T_left, verdict=verdict)

    def _calibrate_side(self, side: Calibration, name: str, lead: Intrinsics | None) -> tuple[Calibration, Intrinsics]:
        """Calibrates one side, and also gives its first camera, which ties it to the other side.

        A board cannot show a mirror. So the rig's first camera mirrors only if its `flip` says so, and each other one
        is held against a `lead` that is already fitted.
        """
        views = self.find_views(name)
        roles = "frame_camera", "event_camera"
        fits = {}
        cameras = {}
        verdict: dict[str, Any] = {"source": "checkerboard", "sequences": self.sequences}
        for role, stated in zip(roles, self.mountings[name].orientations, strict=True):
            camera = getattr(side, role)
            if camera is None:
                continue
            flip = mounting_between(self.board, lead.views, views[role]).flip if lead else stated.flip
            unmirrored = flipped_views(views[role], camera.size, flip)
            fit = self._fit_camera(unmirrored, camera.size, f"the {name} {role.replace('_', ' ')}")

            lead = fits[role] = fit
            cameras[role] = fit.camera.flipped(flip)
            verdict[f"{role}_views"] = len(fit.views)
            verdict[f"{role}_error_px"] = round(fit.error_px, 3)

        side = replace(side, frame_camera=cameras.get("frame_camera"), event_camera=cameras.get("event_camera"))
        if side.frame_camera and side.event_camera:
            event_T_frame, error_px = calibrate_pair(self.board, fits["frame_camera"], fits["event_camera"])
            self._check_error(f"the {name} pair", error_px)
            event_H_frame = homography_at_infinity(side.frame_camera, side.event_camera, event_T_frame)
            side = replace(side, event_T_frame=event_T_frame, event_H_frame=event_H_frame)
            verdict["pair_error_px"] = round(error_px, 3)

        first = fits.get("frame_camera") or fits["event_camera"]
        return replace(side, verdict=verdict), first

    def _fit_camera(self, views: Views, size: Size, subject: str) -> Intrinsics:
        """Fits one camera, which messages call `subject`, and refuses a fit that is unsure or inexact."""
        try:
            fit = calibrate_camera(self.board, views, size)
        except EvmillError as error:
            raise EvmillError(f"for {subject}, {error}") from None
        if fit.focal_uncertainty > _MOST_FOCAL_UNCERTAINTY:
            raise EvmillError(f"the focal length of {subject} is uncertain by {fit.focal_uncertainty:.0%}")
        self._check_error(subject, fit.error_px)
        return fit

    def _check_error(self, subject: str, error_px: float) -> None:
        if error_px > self.max_error_px:
            raise EvmillError(f"the reprojection error of {subject} is {error_px:.1f} px")
