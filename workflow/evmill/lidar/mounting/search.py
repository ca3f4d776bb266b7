"""Searches for the state at which the cues score highest, and tells how far a score can be trusted."""

from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from evmill.arrays import Array
from evmill.lidar.mounting.cues import UNIT_US, Cues
from evmill.threads import in_threads


class _SearchRound(NamedTuple):
    blur_deg: float
    share: float
    """The share of the probes that is scored."""
    kept: int
    """The number of candidates that go on."""


_GRID_DEG = np.arange(-6, 6.1, 0.75)
"""The pitches and yaws that are tried first. They lie close enough for the first round's blur to bridge."""
_GRID_ROLL_DEG = (-4, -2, 0, 2, 4)
"""The rolls that are tried with each."""
_GRID_US = np.arange(-100_000, 100_001, 20_000)
"""The time offsets that are tried for the best turns."""
_GRID_CANDIDATES = 7
"""This many turns of the grid go on, beside the stated one."""
_ROUNDS = (_SearchRound(0.4, 0.1, 5), _SearchRound(0.2, 0.25, 3), _SearchRound(0.12, 0.6, 3))
"""They go from blurred pictures and few probes to sharp pictures and many."""
_STEPS = np.array([1, 1, 2.5, 3])
"""A roll and a time offset move the pictures less than a pitch or a yaw, so they take longer steps."""
_APART_DEG = 1.0
"""Two turns that lie nearer than this, in those steps, are on the same peak."""


def best_states(cues: Cues, is_timed: bool) -> list[Array]:
    """Gives the best few states that lie apart, the best first. They have a time offset if `is_timed`.

    It leaves the cues with the sharpest pictures.
    """
    coarsest = _ROUNDS[0]
    cues.blur(coarsest.blur_deg)
    grid = [np.array(turn) for turn in product(_GRID_DEG, _GRID_DEG, _GRID_ROLL_DEG)]
    candidates = [np.zeros(3), *_distinct(_ranked(cues, grid, coarsest.share), _GRID_CANDIDATES)]
    if is_timed:
        candidates = [_with_best_offset(cues, turn, coarsest.share) for turn in candidates]

    for blur_deg, share, kept in _ROUNDS:
        cues.blur(blur_deg)
        polished = list(in_threads(partial(polish, cues, share=share), candidates, cues.threads))
        candidates = _distinct(_ranked(cues, polished, share), kept)
    return candidates


def polish(cues: Cues, start: Array, share: float = 1) -> Array:
    """Climbs from a state to the nearest peak of the score."""
    steps = 1.5 * cues.blur_deg * _STEPS[: len(start)]
    simplex = start + steps * np.eye(len(start) + 1, len(start), -1)
    options = {"initial_simplex": simplex, "xatol": cues.blur_deg / 3, "fatol": 2e-3, "maxfev": 80}
    fit = minimize(lambda state: -score_of(cues, state, share), start, method="Nelder-Mead", options=options)
    return np.asarray(fit.x)


def score_of(cues: Cues, state: Array, share: float = 1) -> float:
    """Gives the sum of the cues' correlations."""
    products, expected_squares, seen_squares = cues.moments(state, share).sum(axis=2).T
    return float((products / np.sqrt(expected_squares * seen_squares + 1e-9)).sum())


def lead(cues: Cues, state: Array, other: Array) -> float:
    """Gives by how many standard errors one state scores higher than another."""
    score, influences = _score_and_influences(cues, state)
    other_score, other_influences = _score_and_influences(cues, other)
    error = float(np.linalg.norm(influences - other_influences)) + 1e-3
    return (score - other_score) / error


def standard_errors_deg(cues: Cues, peak: Array) -> Array:
    """Gives a peak's standard error about each axis: how differently the blocks pull, over how sharp the peak is."""
    score = score_of(cues, peak)
    errors_deg = np.zeros(3)
    for axis, step_deg in enumerate(2 * cues.blur_deg * _STEPS[:3]):
        step = step_deg * np.eye(len(peak))[axis]
        above, above_influences = _score_and_influences(cues, peak + step)
        below, below_influences = _score_and_influences(cues, peak - step)
        sharpness = max(2 * score - above - below, 1e-4) / step_deg**2
        slope_error = np.linalg.norm(above_influences - below_influences) / (2 * step_deg)
        errors_deg[axis] = slope_error / sharpness
    return errors_deg


def _score_and_influences(cues: Cues, state: Array) -> tuple[float, Array]:
    """Gives the score, and how much each block of the view raises it. Their spread is the score's error."""
    moments = cues.moments(state)
    totals = moments.sum(axis=2, keepdims=True) + 1e-9
    products, expected_squares, seen_squares = np.moveaxis(moments, 1, 0)
    all_products, all_expected, all_seen = np.moveaxis(totals, 1, 0)

    scale = np.sqrt(all_expected * all_seen)
    shares_of_squares = expected_squares / all_expected + seen_squares / all_seen
    influences = (products - all_products / 2 * shares_of_squares) / scale
    return float((all_products / scale).sum()), influences.sum(axis=0)


def _with_best_offset(cues: Cues, turn: Array, share: float) -> Array:
    """Gives the state that has this turn, and the time offset of the grid that suits it best."""
    states = [np.append(turn, offset_us / UNIT_US) for offset_us in _GRID_US]
    return _ranked(cues, states, share)[0]


def _ranked(cues: Cues, states: list[Array], share: float) -> list[Array]:
    """Sorts states by their score, the highest first."""
    return sorted(states, key=lambda state: -score_of(cues, state, share))


def _distinct(states: list[Array], most: int) -> list[Array]:
    """Gives the first few states whose turns lie apart from those before them."""
    kept: list[Array] = []
    for state in states:
        if len(kept) == most:
            break
        if all(_are_apart(state, other) for other in kept):
            kept.append(state)
    return kept


def _are_apart(state: Array, other: Array) -> bool:
    return bool(np.linalg.norm((state - other)[:3] / _STEPS[:3]) > _APART_DEG)
