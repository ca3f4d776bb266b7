"""Measures how well each cell of the event image agrees with an alignment.

The event image is cut into square cells. In each, the events' picture is regressed on the warped change of the frames
and on its gradients. That gives the cell's own gain, and its misfit: how far the two pictures lie apart.
"""

from dataclasses import dataclass, replace

import numpy as np

from evmill.arrays import Array
from evmill.calibration.evidence.pairs import Evidence
from evmill.calibration.mapping import Mapping
from evmill.geometry.transforms import map_points, pixel_grid

_EVENTS = 0
"""The place of the events' picture among the five regressors."""
_CHANGE = 1
"""The place of the frames' change. Its gradients in x and y follow, and last the events' rate of change."""

_LEAST_CORRELATION = 0.2
"""A cell whose two pictures correlate less than this shows different things in them, and gets no weight."""
_CORRELATION_RAMP = 0.3
"""A cell's weight rises to its full value over this much further correlation."""
_OWN_NOISE_SHARE = 0.05
"""This share of a cell's energy is added to its noise, so that a near-perfect cell does not outweigh the rest."""
_COMMON_NOISE_SHARE = 0.02
"""This share of the mean energy of all cells is added too, so that a nearly empty cell weighs little."""
_DAMPING = 0.02
"""The share of a cell's strength that damps its misfit. Along a straight edge the misfit would otherwise be noise."""
_PARALLAX_SHARE = 0.9
"""The share of what a cell says along the direction of parallax that is dropped."""


@dataclass(frozen=True)
class CellEvidence:
    """The misfit of each cell of the event image under one alignment, and how surely it is known.

    A misfit has four parts: x and y in pixels, the clock's offset in ms, and its drift in ms per half recording.
    """

    points: Array
    """The cells' centres in event pixels, as (cells, 2)."""
    correlation: Array
    """The correlation of the two cameras' pictures in each cell."""
    energy: Array
    """The sum of squares of the events' picture in each cell, within the frame camera's view."""
    overlap: Array
    """True for each cell that the frame camera sees."""
    information: Array
    """The inverse covariance of each cell's misfit, as (cells, 4, 4)."""
    weighted_misfit: Array
    """Each cell's information times its misfit, as (cells, 4)."""
    row_phases: Array
    """The share of its readout by which a rolling shutter delays each cell, from -0.5 to 0.5."""
    normal: Array | None = None
    """With parallax, a misfit counts only along this unit vector."""

    @property
    def misfit_px(self) -> Array:
        """Gives the length of each cell's misfit, along the directions that it can measure."""
        return self.residual_px(np.zeros((len(self.points), 4)))

    @property
    def strength(self) -> Array:
        """Gives how much each cell says about its place, in 1/px^2."""
        return self.information[:, 0, 0] + self.information[:, 1, 1]

    @property
    def unexplained(self) -> float:
        """Gives the share of the events' picture that the frames do not account for, from 0 to 1."""
        return self.mean(unexplained_share(self.correlation))

    def mean(self, values: Array) -> float:
        """Averages one value for each cell, weighted by the amplitude of the cell's events."""
        return float(np.average(values, weights=np.sqrt(self.energy) + 1e-12))

    def residual_px(self, corrections: Array) -> Array:
        """Gives the length of each cell's misfit that is left after corrections of shape (cells, 4)."""
        corrected = (self.information[:, :2] @ corrections[..., None])[..., 0]
        x, y = (self.weighted_misfit[:, :2] - corrected).T

        # Solves each cell's damped 2x2 system by Cramer's rule.
        damping = _DAMPING * self.strength + 1e-12
        xx = self.information[:, 0, 0] + damping
        yy = self.information[:, 1, 1] + damping
        xy = self.information[:, 0, 1]
        determinants = xx * yy - xy * xy
        misfits = np.array([yy * x - xy * y, xx * y - xy * x]) / determinants

        if self.normal is None:
            return np.hypot(*misfits)
        return np.abs(self.normal @ misfits)

    def across(self, direction: Array) -> "CellEvidence":
        """Drops most of what the cells say along a unit vector, which parallax accounts for."""
        along = self.information[:, :, :2] @ direction
        share = _PARALLAX_SHARE / (along[:, :2] @ direction + 1e-12)
        dropped_information = along[:, :, None] * along[:, None, :] * share[:, None, None]
        dropped_px = self.weighted_misfit[:, :2] @ direction * share
        return replace(
            self,
            information=self.information - dropped_information,
            weighted_misfit=self.weighted_misfit - along * dropped_px[:, None],
            normal=perpendicular(direction),
        )


@dataclass(frozen=True)
class CellSums:
    """The sums that the regression needs, for each pair and each cell, under one alignment."""

    products: Array
    """The sums of products of the five regressors, as (pairs, rows of cells, columns of cells, 5, 5)."""
    cell_side: int
    """The side of a cell, in pixels of the shrunk pictures."""
    event_H_small: Array
    """From the shrunk pictures to event pixels."""
    event_pictures: list[Array]
    seen: Array
    """1 for each pixel of the shrunk pictures that both cameras see, and else 0."""
    overlap: Array
    """True for each cell that the frame camera sees."""
    evidence: Evidence
    mapping: Mapping
    parallax_direction: Array | None

    def __len__(self) -> int:
        return len(self.products)

    def cells(self, pairs: slice = slice(None)) -> CellEvidence:
        """Solves each cell's regression, on all pairs or on some."""
        gram = self._gram_matrices(pairs)
        event_energy = gram[:, _EVENTS, _EVENTS]
        change_energy = gram[:, _CHANGE, _CHANGE] + 1e-12
        shared = gram[:, _EVENTS, _CHANGE]
        correlation = shared / np.sqrt(event_energy * change_energy + 1e-18)
        gain = shared / change_energy

        # Only what the frames' change itself leaves unexplained can tell of a misfit.
        explained = gram[:, :, _CHANGE, None] * gram[:, None, _CHANGE, :]
        rest = gram - explained / change_energy[:, None, None]
        noise = rest[:, _EVENTS, _EVENTS] + _OWN_NOISE_SHARE * event_energy
        noise = noise + _COMMON_NOISE_SHARE * event_energy.mean() + 1e-12
        weight = np.clip((correlation - _LEAST_CORRELATION) / _CORRELATION_RAMP, 0, 1) / noise

        # The gradients are the frames', so they take the gain. The two rates are the events' own.
        ones = np.ones_like(gain)
        factors = np.column_stack([-gain, -gain, -ones, -ones])
        information = rest[:, 2:, 2:] * factors[:, :, None] * factors[:, None, :]
        information = information * weight[:, None, None]
        weighted_misfit = rest[:, 2:, _EVENTS] * factors * weight[:, None]

        points = self._cell_centres()
        row_phases = self.evidence.row_phases(self.mapping, points)
        cells = CellEvidence(points, correlation, event_energy, self.overlap, information, weighted_misfit, row_phases)
        if self.parallax_direction is None:
            return cells
        return cells.across(self.parallax_direction)

    def pair_correlations(self) -> Array:
        """Gives each pair's correlation, as a mean over its cells that is weighted by their events."""
        event_amplitudes = np.sqrt(self.products[..., _EVENTS, _EVENTS])
        change_amplitudes = np.sqrt(self.products[..., _CHANGE, _CHANGE] + 1e-12)
        shared = self.products[..., _EVENTS, _CHANGE] / change_amplitudes
        return shared.sum(axis=(1, 2)) / (event_amplitudes.sum(axis=(1, 2)) + 1e-12)

    def centroids(self) -> Array:
        """Gives where in each cell the events lie, in event pixels, as (cells, 2)."""
        energy = sum(picture**2 for picture in self.event_pictures) * self.seen + 1e-12
        places = pixel_grid(energy.shape[::-1])
        totals = np.dstack([places * energy[..., None], energy])
        for axis in (0, 1):
            cell_starts = np.arange(0, totals.shape[axis], self.cell_side)
            totals = np.add.reduceat(totals, cell_starts, axis)

        centroids = totals[..., :2] / totals[..., 2:]
        return map_points(self.event_H_small, centroids.reshape(-1, 2))

    def _cell_centres(self) -> Array:
        """Gives the middle of each cell in event pixels, as (cells, 2)."""
        rows, columns = self.products.shape[1:3]
        numbers = pixel_grid((columns, rows)).reshape(-1, 2)
        return map_points(self.event_H_small, (numbers + 0.5) * self.cell_side - 0.5)

    def _gram_matrices(self, pairs: slice) -> Array:
        """Adds up the products of some pairs, as (cells, 6, 6).

        The sixth regressor is the events' rate times the pair's phase, which measures drift.
        """
        products = self.products.reshape(len(self), -1, 5, 5)[pairs]
        with_drift = np.tile(np.eye(6, 5), (len(products), 1, 1))
        with_drift[:, 5, 4] = self.evidence.phases[pairs]
        with_drift = with_drift[:, None]
        return (with_drift @ products @ with_drift.transpose(0, 1, 3, 2)).sum(axis=0)


def unexplained_share(correlation: Array) -> Array:
    """Gives the share of the variance that a correlation leaves unexplained. A negative one explains nothing."""
    return 1 - np.maximum(correlation, 0) ** 2


def perpendicular(direction: Array) -> Array:
    """Gives a 2D vector turned by a right angle."""
    return np.array([-direction[1], direction[0]])
