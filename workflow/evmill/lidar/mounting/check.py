"""Finds the turn and the time offset at which a LiDAR best meets a camera's pictures, and judges the stated ones by it.

Translation stays as given: a drawing has it to a centimetre, and distant edges say almost nothing about it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Literal

import numpy as np
from scipy.optimize import minimize

from evmill.arrays import Array
from evmill.geometry.camera import Camera
from evmill.lidar.mounting.cues import UNIT_US, Cues, Viewpoints
from evmill.lidar.mounting.sightings import Sighting

_SEARCH_DEG = np.arange(-6, 6.1, 0.75)
_SEARCH_ROLL_DEG = (-4, -2, 0, 2, 4)
_SEARCH_US = np.arange(-100_000, 100_001, 20_000)
_ROUNDS = (0.4, 0.1, 5), (0.2, 0.25, 3), (0.12, 0.6, 3)
"""For each round of the search: the blur in degrees, the share of the samples, and the candidates that go on."""
_STEPS = np.array([1, 1, 2.5, 3])
"""A roll and a time offset move the pictures less than a pitch or a yaw, so they take longer steps."""
_APART_DEG = 1.0
_CONFIRMING_SCORE, _REFUTING_SCORE, _MENDING_SCORE = 0.25, 0.3, 0.45
"""Sums of correlations. Somewhere in the search, unrelated pictures mostly reach 0.1 to 0.2, and seldom up to 0.4."""
_CLEAR_GAIN = 3.5
_CLEAR_LEAD = 2.0
"""In standard errors: by how much a state must beat the stated one, and its rivals."""
_MOST_DOUBT_DEG = 0.2
"""A turn is applied only if it is known this well."""
_CONFIRMING_DOUBT_DEG = 0.6
_LEAST_TIMED_SIGHTINGS = 3


@dataclass(frozen=True)
class Tolerance:
    """Smaller errors are left as they are. An error in the translation, or a camera's own lag, passes for as much."""

    turn_deg: float = 0.5
    offset_us: int = 25_000


@dataclass(frozen=True)
class MountingFinding:
    end: Literal["holds", "mended", "off", "unchecked"]
    """`off` is clearly wrong, by a turn that is not known well enough to be applied."""
    turn_deg: Array = field(default_factory=lambda: np.zeros(3))
    """The best turn of the points about the LiDAR, as a rotation vector in the camera's axes."""
    offset_us: int = 0
    """What is best added to the camera's times on the LiDAR's clock; 0 unless it is clear."""
    doubt_deg: Array = field(default_factory=lambda: np.zeros(3))
    """The turn's standard error about each axis."""
    score: float = 0.0


def check_mounting(
    sightings: Sequence[Sighting], camera: Camera, viewpoints: Viewpoints, within: Tolerance
) -> MountingFinding:
    if not sightings or not (cues := Cues(sightings, camera, viewpoints)).is_usable:
        return MountingFinding("unchecked")
    is_timed = sum(np.abs(sighting.twist).max() > 0.05 for sighting in sightings) >= _LEAST_TIMED_SIGHTINGS
    found, *rivals = _search(cues, is_timed)
    offset_us = 0
    if is_timed:
        untimed = _polish(cues, found[:3])
        if abs(found[3]) * UNIT_US > within.offset_us and _lead(cues, found, untimed) > _CLEAR_GAIN:
            offset_us = round(found[3] * UNIT_US)
        else:
            found = np.append(untimed, 0)
    stated = np.append(np.zeros(3), found[3:])
    score = _score(cues, found)
    is_far = np.linalg.norm(found[:3]) > within.turn_deg
    if score > _REFUTING_SCORE and is_far and _lead(cues, found, stated) > _CLEAR_GAIN:
        doubt_deg = _doubt_deg(cues, found)
        is_unique = all(_lead(cues, found, rival) > _CLEAR_LEAD for rival in rivals)
        is_known = is_unique and score > _MENDING_SCORE and np.linalg.norm(doubt_deg) <= _MOST_DOUBT_DEG
        return MountingFinding("mended" if is_known else "off", found[:3], offset_us, doubt_deg, score)
    near = _polish(cues, stated) if is_far else found
    doubt_deg = _doubt_deg(cues, near)
    score = _score(cues, near)
    if score <= _CONFIRMING_SCORE or np.linalg.norm(doubt_deg) > _CONFIRMING_DOUBT_DEG:
        return MountingFinding("unchecked", score=score)
    is_confirmed = np.linalg.norm(near[:3]) <= within.turn_deg + 2 * np.linalg.norm(doubt_deg)
    return MountingFinding("holds" if is_confirmed else "unchecked", near[:3], offset_us, doubt_deg, score)


def _search(cues: Cues, is_timed: bool) -> list[Array]:
    """Goes from a grid of turns, through ever sharper pictures, to the best few states that lie apart."""
    blur_deg, share, _ = _ROUNDS[0]
    cues.blur(blur_deg)
    grid = [np.array(turn) for turn in product(_SEARCH_DEG, _SEARCH_DEG, _SEARCH_ROLL_DEG)]
    candidates = [np.zeros(3), *_distinct(_ranked(cues, grid, share), 7)]
    if is_timed:
        timed = ([np.append(state, t_us / UNIT_US) for t_us in _SEARCH_US] for state in candidates)
        candidates = [_ranked(cues, states, share)[0] for states in timed]
    for blur_deg, share, kept in _ROUNDS:
        cues.blur(blur_deg)
        polished = [_polish(cues, state, share) for state in candidates]
        candidates = _distinct(_ranked(cues, polished, share), kept)
    return candidates


def _ranked(cues: Cues, states: list[Array], share: float) -> list[Array]:
    return sorted(states, key=lambda state: -_score(cues, state, share))


def _distinct(states: list[Array], most: int) -> list[Array]:
    kept: list[Array] = []
    for state in states:
        is_new = all(np.linalg.norm((state - other)[:3] / _STEPS[:3]) > _APART_DEG for other in kept)
        if len(kept) < most and is_new:
            kept.append(state)
    return kept


def _polish(cues: Cues, start: Array, share: float = 1) -> Array:
    steps = 1.5 * cues.blur_deg * _STEPS[: len(start)]
    simplex = start + steps * np.eye(len(start) + 1, len(start), -1)
    options = {"initial_simplex": simplex, "xatol": cues.blur_deg / 3, "fatol": 2e-3, "maxfev": 80}
    fit = minimize(lambda state: -_score(cues, state, share), start, method="Nelder-Mead", options=options)
    return np.asarray(fit.x)


def _score(cues: Cues, state: Array, share: float = 1) -> float:
    """Gives the sum of the cues' correlations."""
    shared, ours, theirs = cues.moments(state, share).sum(axis=2).T
    return float((shared / np.sqrt(ours * theirs + 1e-9)).sum())


def _score_and_influences(cues: Cues, state: Array) -> tuple[float, Array]:
    """Also gives how much each block of the view raises the score, which tells how far the score can be trusted."""
    moments = cues.moments(state)
    shared, ours, theirs = np.moveaxis(moments, 1, 0)
    all_shared, all_ours, all_theirs = np.moveaxis(moments.sum(axis=2, keepdims=True) + 1e-9, 1, 0)
    scale = np.sqrt(all_ours * all_theirs)
    influences = (shared - all_shared / 2 * (ours / all_ours + theirs / all_theirs)) / scale
    return float((all_shared / scale).sum()), influences.sum(axis=0)


def _lead(cues: Cues, state: Array, other: Array) -> float:
    """Gives by how many standard errors one state scores higher than another."""
    score, influences = _score_and_influences(cues, state)
    other_score, other_influences = _score_and_influences(cues, other)
    return (score - other_score) / (float(np.linalg.norm(influences - other_influences)) + 1e-3)


def _doubt_deg(cues: Cues, peak: Array) -> Array:
    """Gives a peak's standard error about each axis: how differently the blocks pull, over how sharp the peak is."""
    score = _score(cues, peak)
    doubts_deg = np.zeros(3)
    for axis, step_deg in enumerate(2 * cues.blur_deg * _STEPS[:3]):
        step = step_deg * np.eye(len(peak))[axis]
        above, above_influences = _score_and_influences(cues, peak + step)
        below, below_influences = _score_and_influences(cues, peak - step)
        sharpness = max(2 * score - above - below, 1e-4) / step_deg**2
        doubts_deg[axis] = np.linalg.norm(above_influences - below_influences) / (2 * step_deg) / sharpness
    return doubts_deg
