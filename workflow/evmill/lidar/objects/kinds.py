"""The kinds of a sweep's points: ground, still, in doubt, or moving with a known velocity."""

from dataclasses import dataclass

import numpy as np

from evmill.arrays import Array

GROUND, STILL, DOUBTFUL, MOVING = range(4)


@dataclass(frozen=True)
class PointKinds:
    """Each point's kind, and its velocity with that one's standard deviation."""

    kinds: Array
    velocities_m_s: Array
    """In the sweep's axes. It is zero but for MOVING points."""
    errors_m_s: Array

    @staticmethod
    def without_motion(kinds: Array) -> "PointKinds":
        count = len(kinds)
        return PointKinds(kinds.astype(np.uint8), np.zeros((count, 3), np.float32), np.zeros(count, np.float32))
