"""Tells where a path can be used for a drive: which sweeps it reaches, which line up by it, and where it breaks."""

from itertools import pairwise

import numpy as np

from evmill.arrays import Array
from evmill.geometry.trajectory import Trajectory
from evmill.lidar.cloud import RawSweep, deskew
from evmill.lidar.poses.agreement import Structure
from evmill.lidar.poses.path import Drive, PathEstimate
from evmill.threads import in_threads

LEAST_AGREEMENT = 0.5
"""Two sweeps line up if this share of the later one's upright points is found in the earlier one."""

_MOST_OVERHANG_PERIODS = 1.05
"""A sweep may lie this many periods past the first or last pose. A path cannot be extrapolated further."""
_MOST_SAMPLED_PAIRS = 12
"""A quick judgement of a path compares no more pairs of sweeps than this."""
_CORE_PERIODS = 0.4
"""A sweep's core reaches this many periods from its middle. Under a half, so that the cores of two never touch."""
_GOOD_SHARE_OF_LIMIT = 0.3
"""Given poses need no adjustment if three quarters of their errors are under this share of the limit."""


def sweeps_with_pose(drive: Drive, path: Trajectory) -> Array:
    """Gives the rows of the sweeps that lie in an unbroken stretch of the path, or just past its ends."""
    nearest_us = drive.middles_us.clip(path.t_us[0], path.t_us[-1])
    is_near = np.abs(nearest_us - drive.middles_us) <= _MOST_OVERHANG_PERIODS * drive.period_us
    return np.flatnonzero(is_near & (drive.stretches(path) >= 0))


def sweep_agreements(drive: Drive, path: Trajectory, threads: int) -> Array:
    """Gives how well each sweep but the first lines up with the one before: from 0 to 1, or NaN if it cannot tell."""
    sweeps = map(drive.read, range(len(drive)))
    structures = in_threads(lambda sweep: _structure(sweep, path), sweeps, threads)
    return np.array([earlier.agreement(later) for earlier, later in pairwise(structures)])


def sampled_agreement(drive: Drive, path: Trajectory) -> float:
    """Gives the mean agreement of a few pairs of sweeps that lie two apart. It is quick enough to compare paths by."""
    rows = np.flatnonzero(path.stretch(drive.middles_us) >= 0)
    pairs = list(zip(rows[:-2], rows[2:], strict=True))
    stride = len(rows) // _MOST_SAMPLED_PAIRS + 1
    agreements = []
    for first, second in pairs[::stride]:
        earlier = _structure(drive.read(first), path)
        later = _structure(drive.read(second), path)
        agreements.append(earlier.agreement(later))
    return float(np.mean(np.nan_to_num(agreements))) if agreements else 0.0


def is_good_enough(estimate: PathEstimate, limit_m: float) -> bool:
    """Tells whether most errors of a path lie well under a limit, and none over it."""
    upper_quartile_m, largest_m = np.percentile(estimate.errors_m, [75, 100])
    return bool(upper_quartile_m <= _GOOD_SHARE_OF_LIMIT * limit_m and largest_m <= limit_m)


def is_improvement(new: PathEstimate, old: PathEstimate, limit_m: float) -> bool:
    """Tells whether a new path has the smaller mean error. Its errors count up to the limit, where it is broken."""
    return bool(np.minimum(new.errors_m, limit_m).mean() < old.errors_m.mean())


def with_breaks(drive: Drive, path: Trajectory, is_poor: Array, is_misaligned: Array) -> Trajectory:
    """Gives the path with breaks across each poor sweep, and between each pair of sweeps that does not line up.

    `is_poor` has a value for each sweep, and `is_misaligned` for each but the first.
    """
    reach_us = int(_CORE_PERIODS * drive.period_us)
    core_starts_us = drive.middles_us - reach_us
    core_ends_us = drive.middles_us + reach_us
    spans_us = list(zip(core_starts_us[is_poor], core_ends_us[is_poor], strict=True))
    spans_us += zip(core_ends_us[:-1][is_misaligned], core_starts_us[1:][is_misaligned], strict=True)

    breaks = path.breaks.copy()
    for start_us, end_us in spans_us:
        pose_before = max(np.searchsorted(path.t_us, start_us, "right") - 1, 0)
        pose_after = np.searchsorted(path.t_us, end_us)
        breaks[pose_before:pose_after] = True
    return Trajectory(path.t_us, path.poses, breaks)


def _structure(sweep: RawSweep, path: Trajectory) -> Structure:
    return Structure(deskew(*sweep, path))
