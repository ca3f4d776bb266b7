"""Refines the rotation and the time offset between a LiDAR and a camera, by aligning its edges with frames and events.

Translation stays as given: a drawing has it to a centimetre, and distant edges say almost nothing about it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import cv2
import numpy as np
from scipy.optimize import minimize

from evmill.arrays import Array
from evmill.geometry.transforms import rigid
from evmill.lidar.edges import UNIT_US, Edges, Sighting

_LEAST_GAIN = 1.05
_LEAST_TURN_GAIN = 1.25
"""An error in the translation also passes for a small turn, so a guess that fits nearly as well is kept."""
_LEAST_LEAD = 1.1
_LEAST_SCORE = 0.1
_SEARCH_DEG = np.arange(-3, 3.1, 0.75)
_SEARCH_US = np.arange(-60_000, 60_001, 20_000)
_BLURS_DEG = 0.4, 0.2, 0.1
_APART_DEG = 0.7
_LEAST_TIMED_SIGHTINGS = 3


@dataclass(frozen=True)
class Refinement:
    turn: Array
    """4x4, to apply to points in the camera's frame; the identity if the guess was kept."""
    angle_deg: float
    offset_us: int
    """To add to the camera's times on the LiDAR's clock; 0 if they were kept."""
    score_before: float
    score_after: float


def refine(sightings: Sequence[Sighting], K: Array) -> Refinement:
    """A change is made only if no other turn fits nearly as well, and if both halves of the points ask for it."""
    edges = Edges(sightings, K)
    if not edges.is_usable:
        return Refinement(np.eye(4), 0, 0, 0, 0)
    is_timed = sum(np.abs(sighting.twist).max() > 0.05 for sighting in sightings) >= _LEAST_TIMED_SIGHTINGS
    found, *rivals = _search(edges, is_timed)
    best = np.zeros(3)
    if edges.score(found) > max([_LEAST_SCORE, *(_LEAST_LEAD * edges.score(rival) for rival in rivals)]):
        turned = _polish(edges, found[:3])
        gains = edges.score(turned) > _LEAST_TURN_GAIN * edges.score(best)
        if gains and _is_confirmed(edges, turned, best, slice(0, 3)):
            best = turned
        if is_timed and _is_confirmed(edges, found, turned, slice(3, 4)):
            best = found
    return Refinement(
        rigid(cv2.Rodrigues(np.radians(best[:3]))[0]),
        round(float(np.linalg.norm(best[:3])), 3),
        round(float(best[3:].sum()) * UNIT_US),
        round(edges.score(np.zeros(3)), 4),
        round(edges.score(best), 4),
    )


def _is_confirmed(edges: Edges, state: Array, without: Array, changed: slice) -> bool:
    for half in (False, True):
        doubt = np.linalg.norm((_polish(edges, state, half) - state)[changed])
        gains = edges.score(state, half) > _LEAST_GAIN * max(edges.score(without, half), 0)
        if not gains or doubt > 0.5 * np.linalg.norm(state[changed]):
            return False
    return True


def _search(edges: Edges, is_timed: bool) -> list[Array]:
    """From a grid of turns, through ever sharper images, to the best few that lie apart."""
    edges.blur(_BLURS_DEG[0])
    grid = sorted(map(np.array, product(_SEARCH_DEG, repeat=3)), key=lambda state: -edges.score(state, None, 3))
    candidates = [np.zeros(3), *_distinct(grid, 1.2, 9)]
    if is_timed:
        timed = ([np.append(state, offset_us / UNIT_US) for offset_us in _SEARCH_US] for state in candidates)
        candidates = [max(states, key=lambda state: edges.score(state, None, 3)) for states in timed]
    for blur_deg, stride, kept in zip(_BLURS_DEG, (3, 2, 1), (6, 3, 3), strict=True):
        edges.blur(blur_deg)
        polished = [_polish(edges, state, None, stride) for state in candidates]
        candidates = _distinct(sorted(polished, key=lambda state: -edges.score(state)), _APART_DEG, kept)
    return candidates


def _distinct(states: list[Array], apart_deg: float, most: int) -> list[Array]:
    kept: list[Array] = []
    for state in states:
        if len(kept) < most and all(np.linalg.norm((state - other)[:3]) > apart_deg for other in kept):
            kept.append(state)
    return kept


def _polish(edges: Edges, start: Array, half: bool | None = None, stride: int = 1) -> Array:
    simplex = start + 1.5 * edges.blur_deg * np.eye(len(start) + 1, len(start), -1)
    options = {"initial_simplex": simplex, "xatol": edges.blur_deg / 5, "fatol": 1e-3, "maxfev": 120}
    fit = minimize(lambda state: -edges.score(state, half, stride), start, method="Nelder-Mead", options=options)
    return np.asarray(fit.x)
