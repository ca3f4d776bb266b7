"""From candidates to tracks: safe steps first, then joins across gaps, then weak boxes. A track is its rising rows."""

from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np

from evmill.arrays import Array
from evmill.geometry.boxes import areas, centres, iou
from evmill.labels.offline.candidates import Candidates

Track = Array
Hint = Callable[[int], Array | None]
"""A candidate's velocity in pixels a second, if it can be measured."""

_SAFE_IOU = 0.45
_SAFE_MARGIN = 0.2
"""Boxes of neighbouring frames are surely one object at that IoU, if every other partner's is this much lower."""
_SAFE_LOG_SIZE = 0.25
"""The logarithm of their sizes must not differ by more, or one is a part of the other."""
_END_S = 0.8
"""A track's speed at its end is fitted over this time, about one stride."""
_PLACE_NOISE = 0.12
_SIZE_NOISE = 0.15
"""How a detector's boxes scatter. Lengths are in units of the box's size, the root of its area."""
_SPEED_PRIOR = 2.0
_ACCELERATION = 0.35
"""The standard deviations of an unknown speed, in sizes a second, and of its change in a second."""
_COLOUR_WEIGHT = 25.0
_OTHER_CLASS_COST = 2.0
_MOST_COST = 8.0
"""The cost of a join adds its surprise in motion, a change of colour times its weight, and a change of class."""
_WEAK_IOU = 0.55
_WEAK_PATIENCE_S = 0.25
"""A track goes on through weak boxes that overlap its forecast this much, until there is none for this long."""


def tracklets(found: Candidates, usable: Array) -> list[Track]:
    """Links boxes of neighbouring frames only where neither has another likely partner."""
    tracks: list[list[int]] = []
    alive: list[list[int]] = []
    for step in range(len(found.times_us)):
        rows = found.rows_at(step)
        rows = rows[usable[rows]]
        partners = dict(_safe_pairs(found, alive, rows)) if alive and len(rows) else {}
        onward = []
        for column, row in enumerate(rows.tolist()):
            if column in partners:
                track = alive[partners[column]]
            else:
                tracks.append(track := [])
            track.append(row)
            onward.append(track)
        alive = onward
    return [np.array(track) for track in tracks]


def _safe_pairs(found: Candidates, alive: list[list[int]], rows: Array) -> list[tuple[int, int]]:
    last, earlier = np.array([track[-1] for track in alive]), np.array([track[-4:][0] for track in alive])
    span_s = np.maximum(found.seconds(last) - found.seconds(earlier), 1e-6)
    onward = (found.seconds(rows[0]) - found.seconds(last)) / span_s
    expected = found.boxes[last].copy()
    expected[:, :2] += onward[:, None] * (centres(found.boxes[last]) - centres(found.boxes[earlier]))
    overlap = np.pad(iou(expected, found.boxes[rows]), ((0, 1), (0, 1)))
    rival = np.maximum(np.sort(overlap, axis=0)[-2], np.sort(overlap, axis=1)[:, -2:-1])
    is_safe = ((overlap >= _SAFE_IOU) & (overlap - rival >= _SAFE_MARGIN))[:-1, :-1]
    is_safe &= np.abs(np.log(expected[:, 3:] / found.boxes[rows, 3])) < _SAFE_LOG_SIZE
    return [(column, row) for row, column in np.argwhere(is_safe).tolist()]


@dataclass(frozen=True)
class _Ends:
    """The first or the last moments of some tracks, one row each."""

    t_s: Array
    centre: Array
    sides: Array
    velocity: Array
    certainty: Array
    """One over the velocity's variance, in sizes a second."""
    colour: Array
    kind: Array

    def __getitem__(self, rows: Array) -> "_Ends":
        return _Ends(*(getattr(self, field.name)[rows] for field in fields(self)))


def _motion(found: Candidates, inward: Track) -> tuple[Array, Array, Array, float]:
    """Centre, sides, velocity and its certainty at the first of these rows, from a line through the nearest ones."""
    rows = inward[:60]
    t_s = found.seconds(rows) - found.seconds(rows[0])
    is_near = (np.abs(t_s) <= _END_S) | (np.arange(len(rows)) < 2)
    rows, t_s = rows[is_near], t_s[is_near]
    weights = found.scores[rows] ** 2 * np.exp(-np.abs(t_s) / _END_S) + 1e-9
    weights, places = weights / weights.sum(), centres(found.boxes[rows])
    mean_s, mean_place = weights @ t_s, weights @ places
    spread = weights @ (t_s - mean_s) ** 2
    velocity = (weights * (t_s - mean_s)) @ (places - mean_place) / max(spread, 1e-12)
    # A detector errs alike in neighbouring frames, so more of them tell little more.
    certainty = spread * min(len(rows), 6) / _PLACE_NOISE**2 * 4
    return mean_place - velocity * mean_s, weights @ found.boxes[rows, 2:], velocity, certainty


def _ends(found: Candidates, tracks: list[Track], hint: Hint | None) -> _Ends:
    """Each track is given from the end in question inwards."""
    rows = []
    for track in tracks:
        centre, sides, velocity, certainty = _motion(found, track)
        if hint and len(track) == 1 and (measured := hint(int(track[0]))) is not None:
            velocity, certainty = measured, 1 / (0.3 + 0.05 * np.linalg.norm(measured) / np.sqrt(sides.prod())) ** 2
        near = track[:50]
        colour = found.scores[near] ** 2 @ found.colours[near].astype(np.float32)
        colour = (colour / max(np.linalg.norm(colour), 1e-9)).astype(np.float32)
        kind = np.bincount(found.classes[near], found.scores[near]).argmax()
        rows.append((found.seconds(track[0]), centre, sides, velocity, certainty, colour, kind))
    return _Ends(*map(np.array, zip(*rows, strict=True)))


def _join_costs(old: _Ends, new: _Ends) -> Array:
    """How unlikely it is that each old track goes on as its new one: a negative log likelihood, roughly."""
    gap_s, size = new.t_s - old.t_s, (old.sides.prod(axis=1) * new.sides.prod(axis=1)) ** 0.25
    certainty = old.certainty + new.certainty + _SPEED_PRIOR**-2
    velocity = (old.certainty[:, None] * old.velocity + new.certainty[:, None] * new.velocity) / certainty[:, None]
    speed = np.linalg.norm(velocity, axis=1) / size
    drift = (_ACCELERATION * (1 + 0.5 * speed)) ** 2 * (gap_s + _END_S)
    place_variance = _PLACE_NOISE**2 + gap_s**2 * (1 / certainty + drift / 4)
    miss = np.linalg.norm(new.centre - old.centre - velocity * gap_s[:, None], axis=1) / size
    turn = np.linalg.norm(new.velocity - old.velocity, axis=1) / size
    turn_variance = 1 / (old.certainty + 1e-9) + 1 / (new.certainty + 1e-9) + drift
    growth = np.log(new.sides / old.sides) / (_SIZE_NOISE * np.sqrt(1 + gap_s))[:, None] * [0.4, 1]
    has_colour = old.colour.any(axis=1) & new.colour.any(axis=1)
    colour = np.where(has_colour, 1 - (old.colour * new.colour).sum(axis=1), 0.05)
    return np.asarray(
        miss**2 / place_variance / 2
        + np.log(place_variance / _PLACE_NOISE**2) / 2
        + 2 * np.log1p(turn**2 / turn_variance / 4)
        + 2 * np.log1p((growth**2).sum(axis=1) / 4)
        + _COLOUR_WEIGHT * colour
        + _OTHER_CLASS_COST * (old.kind != new.kind)
    )


def joined(found: Candidates, tracks: list[Track], gap_s: float, strictness: float, hint: Hint | None) -> list[Track]:
    """Joins ends to beginnings up to `gap_s` later, the likeliest first."""
    if len(tracks) < 2:
        return tracks
    tracks = sorted(tracks, key=lambda track: track[0])
    firsts, lasts = _ends(found, tracks, hint), _ends(found, [track[::-1] for track in tracks], hint)
    starts, stops = (np.searchsorted(firsts.t_s, lasts.t_s + later_s, "right") for later_s in (0, gap_s))
    offers = []
    for olds in np.array_split(np.arange(len(tracks)), len(tracks) // 200 + 1):  # in parts, to bound the memory
        old = np.repeat(olds, (stops - starts)[olds])
        new = np.concatenate([np.arange(starts[index], stops[index]) for index in olds])
        costs = _join_costs(lasts[old], firsts[new])
        offers.append(np.column_stack([costs, old, new])[costs < _MOST_COST / strictness])
    ranked = np.concatenate(offers)
    following: dict[int, int] = {}
    followers: set[int] = set()
    for earlier, later in ranked[np.argsort(ranked[:, 0], kind="stable"), 1:].astype(int).tolist():
        if earlier not in following and later not in followers:
            following[earlier] = later
            followers.add(later)
    chains = [[index] for index in range(len(tracks)) if index not in followers]
    for chain in chains:
        while chain[-1] in following:
            chain.append(following[chain[-1]])
    return [np.concatenate([tracks[index] for index in chain]) for chain in chains]


def extended(found: Candidates, tracks: list[Track]) -> list[Track]:
    """Gives each track the free boxes that lie on its way: in its gaps, before it and after it. The best go first."""
    is_free = np.ones(len(found.scores), bool)
    for track in tracks:
        is_free[track] = False
    tracks = sorted(tracks, key=lambda track: -found.scores[track].sum())
    tracks = [_filled(found, track, is_free) for track in tracks]
    return [_grown(found, _grown(found, track, -1, is_free)[::-1], 1, is_free)[::-1] for track in tracks]


def _filled(found: Candidates, track: Track, is_free: Array) -> Track:
    steps, taken = found.step[track], []
    for gap in np.flatnonzero(np.diff(steps) > 1):
        before, after = found.boxes[track[gap : gap + 2]]
        for step in range(steps[gap] + 1, steps[gap + 1]):
            share = (step - steps[gap]) / (steps[gap + 1] - steps[gap])
            taken += _take(found, step, before + share * (after - before), is_free)
    return np.sort(np.concatenate([track, np.array(taken, int)]))


def _grown(found: Candidates, inward: Track, direction: int, is_free: Array) -> Track:
    step, missed = int(found.step[inward[0]]) + direction, 0
    centre, sides, velocity, certainty = _motion(found, inward)
    while 0 <= step < len(found.times_us):
        later_s = (found.times_us[step] - found.times_us[found.step[inward[0]]]) / 1e6
        if missed and abs(later_s) > _WEAK_PATIENCE_S:
            break
        place = centre + velocity * later_s * certainty / (certainty + _SPEED_PRIOR**-2)
        missed += 1
        if taken := _take(found, step, np.concatenate([place - sides / 2, sides]), is_free):
            inward, missed = np.concatenate([taken, inward]), 0
            centre, sides, velocity, certainty = _motion(found, inward)
        step += direction
    return inward


def _take(found: Candidates, step: int, expected: Array, is_free: Array) -> list[int]:
    """The free box that fits best, if any does, and is not just another view of a box that is taken."""
    rows = found.rows_at(step)
    free, others = rows[is_free[rows]], rows[~is_free[rows]]
    if not len(free) or areas(expected) <= 0:
        return []
    fit = iou(expected[None], found.boxes[free])[0]
    fit[fit < iou(found.boxes[free], found.boxes[others]).max(axis=1, initial=0)] = 0
    if fit.max() < _WEAK_IOU:
        return []
    is_free[free[fit.argmax()]] = False
    return [int(free[fit.argmax()])]
