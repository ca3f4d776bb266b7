"""Joins tracks across gaps, by how well the end of one foretells the start of another.

A join's cost is roughly its negative log likelihood. Lengths are in sizes: the square root of a box's area.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace

import numpy as np

from evmill.arrays import Array
from evmill.labels.offline.candidates import Candidates, Track
from evmill.labels.offline.end_motion import END_S, PLACE_NOISE, PRIOR_CERTAINTY, EndMotion, end_motion

VelocityOf = Callable[[int], Array | None]
"""Gives the velocity in pixels a second of the candidate in a row, or None if it cannot be measured."""

_MOST_COST = 8.0
"""At a strictness of 1, two tracks are joined only below this cost."""
_ACCELERATION = 0.35
"""The standard deviation of a slow object's change of speed in a second, in sizes a second."""
_SIZE_NOISE = 0.15
"""The standard deviation of the logarithm of a detected box's height."""
_SIDE_WEIGHTS = (0.4, 1)
"""A change of width counts less than one of height, since a stride or a turn changes the width."""
_COLOUR_COST = 25.0
"""The cost of a join between colours that have nothing in common."""
_UNKNOWN_COLOUR_CHANGE = 0.05
"""Without pictures, the colours are taken to differ by this share."""
_OTHER_CLASS_COST = 2.0
"""The cost of a change of class. It is low, since a detector often confuses similar classes."""
_MEASURED_NOISE = 0.3
"""The standard deviation of a velocity that events measured, in sizes a second."""
_MEASURED_NOISE_SHARE = 0.05
"""That deviation grows by this share of the speed."""
_LOOK_BOXES = 50
"""The colour and the class at a track's end are taken from this many boxes."""
_TRACKS_AT_ONCE = 200
"""The joins of about this many tracks are costed at a time, which bounds the memory."""


@dataclass(frozen=True)
class _Ends:
    """The first or the last moments of some tracks, one row each. The motion is as in `EndMotion`."""

    t_s: Array
    centres_px: Array
    sides_px: Array
    velocities_px_s: Array
    certainties: Array
    colours: Array
    classes: Array

    def __getitem__(self, rows: Array) -> "_Ends":
        return _Ends(*(getattr(self, field.name)[rows] for field in fields(self)))


def joined(
    found: Candidates, tracks: list[Track], gap_s: float, strictness: float = 1, velocity_of: VelocityOf | None = None
) -> list[Track]:
    """Joins the ends of tracks to the starts of others up to `gap_s` later, the cheapest joins first.

    The highest cost is divided by `strictness`. `velocity_of` gives a velocity to the tracks of a single box.
    """
    if len(tracks) < 2:
        return tracks
    tracks = sorted(tracks, key=lambda track: track[0])
    starts = _ends(found, tracks, velocity_of)
    ends = _ends(found, [track[::-1] for track in tracks], velocity_of)

    successors: dict[int, int] = {}
    continuing: set[int] = set()
    for earlier, later in _possible_joins(ends, starts, gap_s, _MOST_COST / strictness):
        if earlier not in successors and later not in continuing:
            successors[earlier] = later
            continuing.add(later)

    chains = []
    for first in range(len(tracks)):
        if first in continuing:
            continue
        chain = [first]
        while chain[-1] in successors:
            chain.append(successors[chain[-1]])
        chains.append(np.concatenate([tracks[index] for index in chain]))
    return chains


def _possible_joins(ends: _Ends, starts: _Ends, gap_s: float, most_cost: float) -> list[list[int]]:
    """Gives the pairs of an earlier and a later track that may be joined, the cheapest first. `starts` rise in time."""
    first_later = np.searchsorted(starts.t_s, ends.t_s, "right")
    end_later = np.searchsorted(starts.t_s, ends.t_s + gap_s, "right")
    later_counts = end_later - first_later

    count = len(ends.t_s)
    parts = []
    for batch in np.array_split(np.arange(count), count // _TRACKS_AT_ONCE + 1):
        earlier = np.repeat(batch, later_counts[batch])
        later = np.concatenate([np.arange(first_later[index], end_later[index]) for index in batch])
        costs = _join_costs(ends[earlier], starts[later])
        parts.append(np.column_stack([costs, earlier, later])[costs < most_cost])

    joins = np.concatenate(parts)
    cheapest_first = np.argsort(joins[:, 0], kind="stable")
    return list(joins[cheapest_first, 1:].astype(int).tolist())


def _ends(found: Candidates, inward_tracks: list[Track], velocity_of: VelocityOf | None) -> _Ends:
    """Describes one end of each track. A track's rows are given from that end on."""
    motions = [_motion(found, track, velocity_of) for track in inward_tracks]
    return _Ends(
        t_s=found.seconds(np.array([track[0] for track in inward_tracks])),
        centres_px=np.array([motion.centre_px for motion in motions]),
        sides_px=np.array([motion.sides_px for motion in motions]),
        velocities_px_s=np.array([motion.velocity_px_s for motion in motions]),
        certainties=np.array([motion.certainty for motion in motions]),
        colours=np.array([_mean_colour(found, track[:_LOOK_BOXES]) for track in inward_tracks]),
        classes=np.array([_voted_class(found, track[:_LOOK_BOXES]) for track in inward_tracks]),
    )


def _motion(found: Candidates, inward: Track, velocity_of: VelocityOf | None) -> EndMotion:
    """Gives the motion at a track's end. A single box has no velocity of its own, and takes a measured one."""
    motion = end_motion(found, inward)
    if velocity_of is None or len(inward) > 1:
        return motion
    velocity_px_s = velocity_of(int(inward[0]))
    if velocity_px_s is None:
        return motion
    size_px = np.sqrt(motion.sides_px.prod())
    deviation = _MEASURED_NOISE + _MEASURED_NOISE_SHARE * np.linalg.norm(velocity_px_s) / size_px
    return replace(motion, velocity_px_s=velocity_px_s, certainty=1 / deviation**2)


def _mean_colour(found: Candidates, rows: Array) -> Array:
    """Gives the mean of some candidates' colour vectors as a unit vector. Confident boxes weigh most."""
    total = found.scores[rows] ** 2 @ found.colours[rows].astype(np.float32)
    return np.asarray(total / max(np.linalg.norm(total), 1e-9), np.float32)


def _voted_class(found: Candidates, rows: Array) -> int:
    """Gives the class whose scores have the highest sum among some candidates."""
    return int(np.bincount(found.classes[rows], found.scores[rows]).argmax())


def _join_costs(old: _Ends, new: _Ends) -> Array:
    """Gives the cost of each old track going on as the new track in the same row."""
    gap_s = new.t_s - old.t_s
    return np.asarray(
        _motion_costs(old, new, gap_s)
        + _size_costs(old, new, gap_s)
        + _colour_costs(old, new)
        + _OTHER_CLASS_COST * (old.classes != new.classes)
    )


def _motion_costs(old: _Ends, new: _Ends, gap_s: Array) -> Array:
    """Gives the cost of missing the place that the velocities foretell, and of the change of velocity."""
    size_px = (old.sides_px.prod(axis=1) * new.sides_px.prod(axis=1)) ** 0.25
    certainty = old.certainties + new.certainties + PRIOR_CERTAINTY
    weighted_sum = old.certainties[:, None] * old.velocities_px_s + new.certainties[:, None] * new.velocities_px_s
    velocity_px_s = weighted_sum / certainty[:, None]

    # A fast object changes its speed more than a slow one.
    speed = np.linalg.norm(velocity_px_s, axis=1) / size_px
    drift_variance = (_ACCELERATION * (1 + 0.5 * speed)) ** 2 * (gap_s + END_S)

    miss_px = new.centres_px - old.centres_px - velocity_px_s * gap_s[:, None]
    miss = np.linalg.norm(miss_px, axis=1) / size_px
    miss_variance = PLACE_NOISE**2 + gap_s**2 * (1 / certainty + drift_variance / 4)
    place_cost = miss**2 / miss_variance / 2 + np.log(miss_variance / PLACE_NOISE**2) / 2

    turn = np.linalg.norm(new.velocities_px_s - old.velocities_px_s, axis=1) / size_px
    turn_variance = 1 / (old.certainties + 1e-9) + 1 / (new.certainties + 1e-9) + drift_variance
    return np.asarray(place_cost + _heavy_tailed_cost(turn**2 / turn_variance))


def _size_costs(old: _Ends, new: _Ends, gap_s: Array) -> Array:
    """Gives the cost of the change of width and height. A longer gap allows more."""
    deviation = _SIZE_NOISE * np.sqrt(1 + gap_s)
    growth = np.log(new.sides_px / old.sides_px) / deviation[:, None] * _SIDE_WEIGHTS
    return _heavy_tailed_cost((growth**2).sum(axis=1))


def _colour_costs(old: _Ends, new: _Ends) -> Array:
    """Gives the cost of the change of colour."""
    has_colours = old.colours.any(axis=1) & new.colours.any(axis=1)
    change = 1 - (old.colours * new.colours).sum(axis=1)
    return _COLOUR_COST * np.where(has_colours, change, _UNKNOWN_COLOUR_CHANGE)


def _heavy_tailed_cost(squared_sigmas: Array) -> Array:
    """Gives a Gaussian's cost for a small deviation, and far less for a large one, which alone should bar no join."""
    return np.asarray(2 * np.log1p(squared_sigmas / 4))
