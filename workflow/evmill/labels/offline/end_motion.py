"""Fits the place and the velocity of a track at one of its ends.

The offline labeller measures lengths in sizes. A box's size is the square root of its area.
"""

from dataclasses import dataclass

import numpy as np

from evmill.arrays import Array
from evmill.geometry.boxes import centres
from evmill.labels.offline.candidates import Candidates

END_S = 0.8
"""A track's velocity at its end is fitted over this time, about one stride."""
PLACE_NOISE = 0.12
"""The standard deviation of the place of a detector's boxes, in sizes."""
_SPEED_PRIOR = 2.0
"""The standard deviation of an unknown speed, in sizes a second."""
PRIOR_CERTAINTY = _SPEED_PRIOR**-2
"""The certainty of the guess that an object stands, before anything is measured."""

_MOST_BOXES = 60
"""The fit takes at most this many boxes, which bounds the work at high frame rates."""
_MOST_INDEPENDENT_BOXES = 6
"""A detector errs alike in neighbouring frames, so more boxes than this add no certainty."""


@dataclass(frozen=True)
class EndMotion:
    """A track's box and its motion at one end."""

    centre_px: Array
    sides_px: Array
    velocity_px_s: Array
    certainty: float
    """One over the variance of the velocity in sizes a second. It is 0 for a single box."""


def end_motion(found: Candidates, inward: Array) -> EndMotion:
    """Fits a line through the boxes near one end of a track. `inward` has the track's rows, from that end on."""
    rows = inward[:_MOST_BOXES]
    t_s = found.seconds(rows) - found.seconds(rows[0])
    is_near = np.abs(t_s) <= END_S
    is_near[:2] = True  # a line needs two boxes, however far apart
    rows = rows[is_near]
    t_s = t_s[is_near]

    weights = found.scores[rows] ** 2 * np.exp(-np.abs(t_s) / END_S) + 1e-9
    weights = weights / weights.sum()
    places_px = centres(found.boxes[rows])
    mean_s = weights @ t_s
    mean_place_px = weights @ places_px
    time_variance = weights @ (t_s - mean_s) ** 2
    velocity_px_s = (weights * (t_s - mean_s)) @ (places_px - mean_place_px) / max(time_variance, 1e-12)

    return EndMotion(
        centre_px=mean_place_px - velocity_px_s * mean_s,
        sides_px=weights @ found.boxes[rows, 2:],
        velocity_px_s=velocity_px_s,
        certainty=time_variance * min(len(rows), _MOST_INDEPENDENT_BOXES) / PLACE_NOISE**2 * 4,
    )
