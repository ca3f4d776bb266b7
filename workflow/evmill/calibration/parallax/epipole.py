"""Finds the direction of parallax in a recording: the one along which the misfits of all cells in all pairs lie."""

from dataclasses import dataclass

import numpy as np

from evmill.arrays import Array
from evmill.calibration.fit.fitting import Alignment
from evmill.calibration.fit.level import DetailLevel
from evmill.calibration.mapping import HOMOGRAPHY, Mapping

_LEAST_CORRELATION = 0.5
"""A cell counts in a pair only if its two pictures correlate better than this."""
_LEAST_STRENGTH = 1e-3
"""It must also say more than this about its place, in 1/px^2."""
_DAMPING = 0.01
"""The share of a cell's strength that damps its misfit. Along a straight edge the misfit would otherwise be noise."""
_OUTLIER_PX = 0.15
"""A misfit this far across the direction counts half, so that a few false matches cannot turn it."""


@dataclass(frozen=True)
class _CellMisfits:
    """The misfit of each sure cell in each pair, one row for each."""

    misfits_px: Array
    """Its x and y, as (rows, 2)."""
    covariances: Array
    """Their covariance at unit strength, as (rows, 2, 2). Only a corner shows a direction; an edge slides along any."""
    jacobians: Array
    """How the homography's terms move the cell, as (rows, 2, 8)."""

    def cost(self, angle_rad: float) -> float:
        """Gives a robust sum of the misfits across a direction.

        A homography that was fitted through parallax is itself a little off across it, so each direction gets its own
        correction of the homography first.
        """
        normal = np.array([-np.sin(angle_rad), np.cos(angle_rad)])
        scale = 1 / np.sqrt(self.covariances @ normal @ normal)
        design = normal @ self.jacobians * scale[:, None]
        across = self.misfits_px @ normal * scale

        left = across
        for _ in range(3):
            weighted = design.T / (1 + (left / _OUTLIER_PX) ** 2)
            correction = np.linalg.solve(weighted @ design + np.eye(8), weighted @ across)
            left = across - design @ correction
        return float(np.log1p((left / _OUTLIER_PX) ** 2).sum())


def find_epipole(level: DetailLevel, mapping: Mapping) -> Array:
    """Gives the direction of parallax in the event image, to a degree, as the point at infinity (x, y, 0)."""
    cost = _cell_misfits(level, mapping).cost
    rough_rad = min(np.radians(np.arange(-90, 90, 10)), key=cost)
    angle_rad = min(rough_rad + np.radians(np.arange(-7, 8)), key=cost)
    return np.array([np.cos(angle_rad), np.sin(angle_rad), 0])


def _cell_misfits(level: DetailLevel, mapping: Mapping) -> _CellMisfits:
    """Measures each pair by itself, since the things in a cell lie at another depth in each."""
    sums = Alignment(mapping).sums(level)
    by_pair_sure = []
    by_pair_information = []
    by_pair_misfit = []
    for pair in range(len(sums)):
        cells = sums.cells(slice(pair, pair + 1))
        by_pair_sure.append((cells.correlation > _LEAST_CORRELATION) & (cells.strength > _LEAST_STRENGTH))
        by_pair_information.append(cells.information[:, :2, :2])
        by_pair_misfit.append(cells.weighted_misfit[:, :2])

    is_sure = np.array(by_pair_sure)
    information = np.array(by_pair_information)[is_sure]
    weighted_misfit = np.array(by_pair_misfit)[is_sure]
    _, cell_numbers = np.nonzero(is_sure)
    jacobians = np.nan_to_num(mapping.jacobians(cells.points))

    strength = np.trace(information, axis1=1, axis2=2)[:, None, None] + 1e-12
    damped = information + _DAMPING * strength * np.eye(2)
    return _CellMisfits(
        misfits_px=np.linalg.solve(damped, weighted_misfit[..., None])[..., 0],
        covariances=np.linalg.inv(damped / strength),
        jacobians=jacobians[cell_numbers, :, HOMOGRAPHY],
    )
