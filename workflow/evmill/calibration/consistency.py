"""Holds one sequence against its rig's calibration: to notice a bumped camera, inverted polarity, or parallax."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from evmill.arrays import Array
from evmill.calibration.evidence.pairs import Evidence
from evmill.calibration.finishing import TargetlessResult
from evmill.calibration.fit.cells import perpendicular
from evmill.calibration.parallax.baseline import is_targetless, parallax_direction
from evmill.calibration.parallax.survey import LEAST_SHIFT_PX, reach_px
from evmill.calibration.targetless import TargetlessOptions, calibrate, realign
from evmill.errors import Notes
from evmill.geometry.orientation import Orientation
from evmill.geometry.rig import Calibration

_OWN_ERRORS = 2
"""The allowed distance is widened by this many times the check's own error, so that noise stops no sequence."""


@dataclass(frozen=True)
class ConsistencyCheck:
    """Checks the sequence of this `name` against a calibration, and tells `notes` how that ends."""

    calibration: Calibration
    max_error_px: float
    corrects_parallax: bool
    one_sensor: bool
    """Its events and frames come from one sensor's file."""
    is_source: bool
    """It is among the sequences that calibrate its rig."""
    name: str
    notes: Notes

    def run(self, evidence: Evidence, readout_us: int) -> dict[str, Any]:
        """Gives the summary that is stored with the sequence's clock.

        It has the `result` in words, and where they apply: the `direction` to look for parallax in, `inverted`, the
        distance `apart_px` between events and frames, and the part `shift_px` of it that will not be corrected.
        """
        calibration = self.calibration
        verdict = calibration.verdict
        rig_direction = parallax_direction(calibration)
        if verdict["source"] == "identity" and self.one_sensor:
            return {"result": "one sensor"}
        if is_targetless(calibration) and self.is_source and len(verdict["sequences"]) == 1:
            return self._conclude("calibrated on it", rig_direction, verdict["polarity_is_inverted"])

        may_shift = self.corrects_parallax and (rig_direction is not None or calibration.event_T_frame is None)
        rolled = evidence.rolled(readout_us, evidence.mapping_of(calibration.base_H_frame))
        result = _realigned(rolled, calibration.base_H_frame, may_shift)
        if result is None:
            self.notes.unchecked(
                "Events and frames show no matching motion, so the calibration and the clock could not be checked. "
                "Unless the scene is still, one of them is wrong: look at the overlay in the report."
            )
            return self._conclude("no matching motion", rig_direction, is_inverted=False)
        return self._compare(result, rig_direction, may_shift)

    def _compare(self, result: TargetlessResult, rig_direction: Array | None, may_shift: bool) -> dict[str, Any]:
        """Judges the distance between the calibration and the mapping that the recording shows."""
        calibration = self.calibration
        own_error_px = max(result.verdict.uncertainty_px, result.verdict.held_out_error_px)
        allowed_px = self.max_error_px + _OWN_ERRORS * own_error_px
        apart_px = result.distance_px(calibration.base_H_frame)

        direction = rig_direction
        if direction is None and may_shift:
            direction = self._own_direction(result, apart_px)

        # What lies along the direction of parallax will be corrected, if the matcher can reach that far.
        is_within_reach = apart_px < reach_px(result.alignment.mapping.event_size)
        if direction is not None and may_shift and is_within_reach:
            shift_px = result.distance_px(calibration.base_H_frame, perpendicular(direction))
            is_unforeseen_parallax = rig_direction is None
        else:
            shift_px = apart_px
            allowed_px += calibration.verdict.get("parallax_at_50_m_px", 0)
            is_unforeseen_parallax = False

        # A calibration without a target would have seen the parallax, so there a large one shows a moved camera.
        fits = shift_px <= allowed_px
        has_moved = is_unforeseen_parallax and is_targetless(calibration) and apart_px > allowed_px
        if not fits or has_moved:
            self._stop(result, apart_px)
        elif is_unforeseen_parallax:
            most_px = max(apart_px, result.verdict.parallax_px)
            self.notes.mended(
                f"{self.name}: its events and frames are {most_px:.1f} px apart under the calibration. That looks like "
                "parallax, and is corrected as such. If the cameras share one viewpoint, check the calibration and "
                "`sync`."
            )

        is_inverted = result.verdict.polarity_is_inverted
        if fits:
            summary = self._conclude("fits", direction, is_inverted)
        else:
            summary = self._conclude("off", None, is_inverted)
            shift_px = apart_px
        return summary | {"shift_px": round(shift_px, 2), "apart_px": round(apart_px, 2)}

    def _own_direction(self, result: TargetlessResult, apart_px: float) -> Array | None:
        """Gives the direction of the parallax that the recording itself shows, if it shows any.

        Things at several depths show it best. A stated homography may also be one for another depth altogether.
        """
        if result.verdict.parallax_direction:
            return np.array(result.verdict.parallax_direction)
        if is_targetless(self.calibration) or apart_px < LEAST_SHIFT_PX:
            return None
        return result.main_direction(self.calibration.base_H_frame)

    def _stop(self, result: TargetlessResult, apart_px: float) -> None:
        """Stops the sequence for not fitting its calibration, and names the likeliest mend."""
        stated_H_found = self.calibration.base_H_frame @ np.linalg.inv(result.alignment.event_H_frame)
        turn = Orientation.nearest(stated_H_found, self.calibration.base_camera.size)
        if turn:
            mend = f". They match once the events are {turn}. State that with `flip` and `turn` under `events`."
        elif is_targetless(self.calibration):
            mend = (
                " of its rig, so a camera has moved or the clock is off. Give it a `rig` of its own in sequence.yaml, "
                "check `sync`, or raise `calibration.max_error_px` in params.yaml."
            )
        else:
            mend = ", so boxes would miss their events. Check it and `sync`, or use `calibration: targetless`."
        fault = f"{self.name}: its events and frames are {apart_px:.1f} px apart under the calibration"
        self.notes.stop("calibration", fault + mend)

    def _conclude(self, result: str, direction: Array | None, is_inverted: bool) -> dict[str, Any]:
        """Gives the summary, with the direction turned onto the grid. Inverted polarity stops the sequence."""
        summary: dict[str, Any] = {"result": result}
        if direction is not None:
            summary["direction"] = (self.calibration.orientation.axes @ direction).round(4).tolist()
        if is_inverted:
            summary["inverted"] = True
            self.notes.stop(
                "polarity",
                f"{self.name}: its events have inverted polarity: they are negative where the frames get brighter. "
                "Turn them round with `events: {polarity: inverted}` in sequence.yaml.",
            )
        return summary


def _realigned(evidence: Evidence, event_H_frame: Array, with_parallax: bool) -> TargetlessResult | None:
    """Gives the mapping that the recording shows, near the given one or else anywhere, or None if it shows none."""
    if len(evidence) < 2 or not evidence.shows_change:
        return None
    options = TargetlessOptions(lenses=(), with_parallax=with_parallax)
    result = realign(evidence, event_H_frame, options)
    if not result.verdict.shows_same_scene:
        result = calibrate(evidence, options=options)
    return result if result.verdict.shows_same_scene else None
