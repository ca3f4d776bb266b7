"""Finds the turn and the time offset at which a LiDAR best meets a camera's pictures, and judges the stated ones by it.

Translation stays as given: a drawing has it to a centimetre, and distant edges say almost nothing about it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from evmill.arrays import Array
from evmill.geometry.camera import Camera
from evmill.lidar.mounting.cues import UNIT_US, Cues, Viewpoints
from evmill.lidar.mounting.search import best_states, lead, polish, score_of, standard_errors_deg
from evmill.lidar.mounting.sightings import Sighting

_CONFIRMING_SCORE = 0.25
"""The sum of correlations that confirms a mounting. Somewhere in the search, unrelated pictures reach 0.1 to 0.2."""
_REFUTING_SCORE = 0.3
"""The sum that another turn needs to refute it. It is higher, since a refusal stops the sequence."""
_MENDING_SCORE = 0.45
"""The sum that a turn needs to be applied. Unrelated pictures seldom reach up to 0.4."""
_CLEAR_GAIN = 3.5
"""A state must beat the stated one by this many standard errors, since the search tries many."""
_CLEAR_LEAD = 2.0
"""To be applied, it must beat each of its rivals by this many."""
_MOST_MENDING_DOUBT_DEG = 0.2
"""A turn is applied only if it is known this well."""
_MOST_CONFIRMING_DOUBT_DEG = 0.6
"""A peak that is known less well than this confirms nothing."""
_LEAST_TWIST = 0.05
"""A camera that turns or travels slower than this, in radians or metres a second, shows no time offset."""
_LEAST_MOVING_SIGHTINGS = 3
"""A time offset is looked for only if the camera moves in this many sightings."""


@dataclass(frozen=True)
class Tolerance:
    """The errors that are left as they are. An error in the translation, or a camera's own lag, passes for as much."""

    turn_deg: float = 0.5
    offset_us: int = 25_000


@dataclass(frozen=True)
class MountingFinding:
    """The verdict on a stated mounting, with the correction that was found."""

    end: Literal["holds", "mended", "off", "unchecked"]
    """`off` is clearly wrong, by a turn that is not known well enough to be applied."""
    turn_deg: Array = field(default_factory=lambda: np.zeros(3))
    """The best turn of the points about the LiDAR, as a rotation vector in the camera's axes."""
    offset_us: int = 0
    """The time that is best added to the camera's times on the LiDAR's clock; 0 unless it is clear."""
    doubt_deg: Array = field(default_factory=lambda: np.zeros(3))
    """The turn's standard error about each axis."""
    score: float = 0.0
    """The sum of the cues' correlations at that turn."""


def check_mounting(
    sightings: Sequence[Sighting], camera: Camera, viewpoints: Viewpoints, within: Tolerance, threads: int = 1
) -> MountingFinding:
    """Judges the mounting by which the sightings' points were brought into the camera's frame."""
    if not sightings:
        return MountingFinding("unchecked")
    cues = Cues(sightings, camera, viewpoints, threads)
    if not cues.is_usable:
        return MountingFinding("unchecked")

    moving_sightings = sum(np.abs(sighting.twist).max() > _LEAST_TWIST for sighting in sightings)
    is_timed = moving_sightings >= _LEAST_MOVING_SIGHTINGS
    best, *rivals = best_states(cues, is_timed)
    if is_timed:
        best = _without_unclear_offset(cues, best, within)

    stated = np.append(np.zeros(3), best[3:])
    if np.linalg.norm(best[:3]) <= within.turn_deg:
        return _confirmation(cues, best, _offset_us(best), within)
    if score_of(cues, best) > _REFUTING_SCORE and lead(cues, best, stated) > _CLEAR_GAIN:
        return _refutation(cues, best, rivals)
    return _confirmation(cues, polish(cues, stated), _offset_us(best), within)


def _offset_us(state: Array) -> int:
    return round(float(state[3]) * UNIT_US) if len(state) > 3 else 0


def _without_unclear_offset(cues: Cues, state: Array, within: Tolerance) -> Array:
    """Gives the state if its time offset is large and clearly better than none, and else the best one without any."""
    untimed = polish(cues, state[:3])
    is_large = abs(state[3]) * UNIT_US > within.offset_us
    if is_large and lead(cues, state, untimed) > _CLEAR_GAIN:
        return state
    return np.append(untimed, 0)


def _refutation(cues: Cues, best: Array, rivals: list[Array]) -> MountingFinding:
    """Gives the finding for a state that clearly beats the stated one: mended if it is known well, and else off."""
    score = score_of(cues, best)
    doubt_deg = standard_errors_deg(cues, best)
    is_unique = all(lead(cues, best, rival) > _CLEAR_LEAD for rival in rivals)
    is_known = is_unique and score > _MENDING_SCORE and np.linalg.norm(doubt_deg) <= _MOST_MENDING_DOUBT_DEG
    return MountingFinding("mended" if is_known else "off", best[:3], _offset_us(best), doubt_deg, score)


def _confirmation(cues: Cues, peak: Array, offset_us: int, within: Tolerance) -> MountingFinding:
    """Gives the finding for the peak nearest to the stated mounting, which holds if that is high, sharp and near."""
    score = score_of(cues, peak)
    doubt_deg = standard_errors_deg(cues, peak)
    total_doubt_deg = np.linalg.norm(doubt_deg)
    if score <= _CONFIRMING_SCORE or total_doubt_deg > _MOST_CONFIRMING_DOUBT_DEG:
        return MountingFinding("unchecked", score=score)
    is_near = np.linalg.norm(peak[:3]) <= within.turn_deg + 2 * total_doubt_deg
    return MountingFinding("holds" if is_near else "unchecked", peak[:3], offset_us, doubt_deg, score)
