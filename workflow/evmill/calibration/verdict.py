"""Judges an alignment: how well it explains frames that it was not fitted to, where, and how surely."""

from dataclasses import dataclass

import cv2
import numpy as np

from evmill.arrays import Array, Size
from evmill.calibration.refine import Cells, Level, corrections, vote

_AGREES_CORRELATION = 0.45
_AGREES_PX = 1.5
_RESAMPLINGS = 24


@dataclass(frozen=True)
class Verdict:
    model: str
    pairs: int
    agreement: float
    """The share of the events, in the view of both cameras, that lie in cells where the two pictures match."""
    supported_share: float
    """The share of the common view inside the outline of those cells."""
    supported_outline: list[list[float]]
    spread: float
    """How far those cells extend across their main direction: a standard deviation, in image diagonals."""
    held_out_error_px: float
    """The mean misfit of cells in each half of the pairs, after fitting to the other half."""
    uncertainty_px: float
    """From resampling the cells, averaged where events fall."""
    uncertainty_everywhere_px: float
    """The same, averaged over the common view."""
    clock_uncertainty_us: float
    clock_is_unique: bool = True

    @property
    def shows_same_scene(self) -> bool:
        return self.agreement >= 0.5 and self.pairs >= 2

    def objection(self, max_error_px: float) -> str | None:
        """Why a calibration must not rest on this alignment."""
        if self.pairs < 2:
            return "fewer than two pairs of frames have events between them"
        if not self.shows_same_scene:
            return f"only {self.agreement:.0%} of the events match the frames"
        if not self.clock_is_unique:
            return "more than one clock offset fits the motion"
        if self.supported_share < 0.15 or self.spread < 0.04:
            return f"matching motion covers only {self.supported_share:.0%} of the image, or a single line of it"
        if max(self.held_out_error_px, 2 * self.uncertainty_px, self.uncertainty_everywhere_px / 2) > max_error_px:
            return (
                f"its error on held-out frames is {self.held_out_error_px:.1f} px, and its uncertainty "
                f"{self.uncertainty_px:.1f} px where things move and {self.uncertainty_everywhere_px:.1f} px overall"
            )
        return None


def agreeing(cells: Cells) -> Array:
    return (cells.correlation > _AGREES_CORRELATION) & (cells.misfit_px < _AGREES_PX) & cells.overlap


def agreement(cells: Cells) -> float:
    return float(cells.energy[agreeing(cells)].sum() / (cells.energy.sum() + 1e-12))


def uncertainties(cells: Cells, size: Size, model: str, clock_terms: int) -> tuple[float, float, float]:
    """In pixels where events fall and over the common view, and in µs for the clock."""
    rng = np.random.default_rng(0)
    # Neighbouring cells see the same objects and share their errors, so they are resampled in blocks.
    blocks = np.unique((cells.points // (max(size) / 8)).astype(int), axis=0, return_inverse=True)[1].ravel()
    draws = rng.exponential(size=(_RESAMPLINGS, blocks.max() + 1))[:, blocks]
    moves = np.array([corrections(cells.points, size, vote(cells, size, model, clock_terms, 1, w)) for w in draws])
    spread_px = np.linalg.norm(moves[..., :2].std(axis=0), axis=1)
    where_events = float(np.average(spread_px, weights=cells.energy + 1e-12))
    return where_events, float(np.average(spread_px, weights=cells.overlap + 1e-9)), 1000 * float(moves[:, 0, 2].std())


def judge(level: Level, sums: Array, model: str, clock_terms: int) -> Verdict:
    cells, size = level.cells(sums), level.size
    good = cells.points[agreeing(cells)]
    outline, share, spread = np.empty((0, 2)), 0.0, 0.0
    if len(good) >= 3:
        half_cell = (cells.points[1, 0] - cells.points[0, 0]) / 2
        corners = good[:, None] + half_cell * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
        outline = cv2.convexHull(corners.reshape(-1, 2).astype(np.float32))[:, 0]
        share = min(cv2.contourArea(outline) / (cells.overlap.sum() * 4 * half_cell**2), 1.0)
        spread = float(np.sqrt(max(np.linalg.eigvalsh(np.cov(good.T))[0], 0)) / np.hypot(*size))
    errors = []
    for held_out in (0, 1) if len(sums) > 1 else ():
        fitted, tested = (level.cells(sums, slice(first, None, 2)) for first in (1 - held_out, held_out))
        moves = corrections(cells.points, size, vote(fitted, size, model, clock_terms, 1))
        weights = tested.energy * (tested.correlation > _AGREES_CORRELATION)
        errors.append(np.average(np.minimum(tested.residual_px(moves), 5), weights=weights) if weights.any() else 5)
    figures = [float(np.mean(errors or [5])), *uncertainties(cells, size, model, clock_terms)]
    summary = (round(agreement(cells), 3), round(float(share), 3), outline.astype(float).round(1).tolist())
    error_px, near_px, overall_px, clock_us = (round(figure, 3) for figure in figures)
    return Verdict(model, len(sums), *summary, round(spread, 3), error_px, near_px, overall_px, clock_us)
