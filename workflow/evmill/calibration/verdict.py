"""Judges an alignment: how well it explains frames that it was not fitted to, where, and how surely."""

from dataclasses import dataclass, replace

import cv2
import numpy as np

from evmill.arrays import Array, Size
from evmill.calibration.bound import bound, covariance, deviations_px
from evmill.calibration.fitting import Alignment, Freedom, vote
from evmill.calibration.mapping import TERMS, Mapping
from evmill.calibration.refine import CellEvidence, Level

_AGREES_CORRELATION = 0.45
_AGREES_PX = 1.5
_WORST_PX = 5.0
_LEAST_TRUSTED_SHARE = 0.2


@dataclass(frozen=True)
class CalibrationVerdict:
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
    """A standard deviation, averaged where events fall."""
    uncertainty_everywhere_px: float
    """The same, averaged over the common view."""
    error_bound_px: float
    """No trusted pixel should be further off. With parallax, this holds across its direction."""
    trusted_share: float
    """Of the common view. The mask leaves out the rest."""
    trusted_outline: list[list[float]] | None
    """None if all is trusted."""
    clock_uncertainty_us: float
    clock_is_unique: bool = True
    polarity_is_inverted: bool = False
    parallax_px: float = 0.0
    """What the mapping leaves on the nearest or the farthest of the things that moved."""
    parallax_direction: list[float] | None = None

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
        limit = f"The limit is `calibration.max_error_px`, {max_error_px:g}"
        if self.held_out_error_px > max_error_px:
            return f"its error on held-out frames is {self.held_out_error_px:.1f} px. {limit}"
        if self.trusted_share < _LEAST_TRUSTED_SHARE:
            return f"its error is known to be within the limit in only {self.trusted_share:.0%} of the image. {limit}"
        return None


@dataclass(frozen=True)
class Fit:
    """An alignment, with what the cells say about it."""

    alignment: Alignment
    freedom: Freedom
    cells: CellEvidence
    centroids: Array
    held_out_error_px: float

    @staticmethod
    def measured(level: Level, alignment: Alignment, freedom: Freedom) -> "Fit":
        sums = alignment.sums(level)
        error_px = _held_out_error_px(level, sums, alignment.mapping, freedom)
        return Fit(alignment, freedom, level.cells(sums), level.centroids(), error_px)


def agreeing(cells: CellEvidence) -> Array:
    return (cells.correlation > _AGREES_CORRELATION) & (cells.misfit_px < _AGREES_PX) & cells.overlap


def agreement(cells: CellEvidence) -> float:
    return float(cells.energy[agreeing(cells)].sum() / (cells.energy.sum() + 1e-12))


def judge(kept: Fit, general: Fit, pairs: int, limit_px: float, rival: Mapping | None = None) -> CalibrationVerdict:
    """`general` is the fit of the most general model, which may be the one that is kept."""
    cells, mapping = general.cells, general.alignment.mapping
    normal = cells.normal
    # A lane on the border of two rows of cells would otherwise seem to give the leverage of their centres.
    terms = covariance(replace(cells, points=general.centroids), mapping, general.freedom)
    spread_px = np.nan_to_num(deviations_px(mapping, terms, cells.points, normal), nan=_WORST_PX)
    trusted = bound(kept.alignment.mapping, mapping, terms, limit_px, normal, rival)
    outline, share, spread = _support(cells, mapping.event_size)
    return CalibrationVerdict(
        model=kept.freedom.name,
        pairs=pairs,
        agreement=round(agreement(cells), 3),
        supported_share=round(share, 3),
        supported_outline=outline.astype(float).round(1).tolist(),
        spread=round(spread, 3),
        held_out_error_px=round(kept.held_out_error_px, 3),
        uncertainty_px=round(float(np.average(spread_px, weights=cells.energy + 1e-12)), 3),
        uncertainty_everywhere_px=round(float(np.average(spread_px, weights=cells.overlap + 1e-9)), 3),
        error_bound_px=round(trusted.worst_px, 3),
        trusted_share=round(trusted.share, 3),
        trusted_outline=None if trusted.outline is None else trusted.outline.tolist(),
        clock_uncertainty_us=round(1000 * float(np.sqrt(terms[TERMS, TERMS])), 1),
    )


def _support(cells: CellEvidence, size: Size) -> tuple[Array, float, float]:
    """The outline of the cells that agree, its share of the common view, and their spread."""
    good = cells.points[agreeing(cells)]
    if len(good) < 3:
        return np.empty((0, 2)), 0.0, 0.0
    half_cell = (cells.points[1, 0] - cells.points[0, 0]) / 2
    corners = good[:, None] + half_cell * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    outline = cv2.convexHull(corners.reshape(-1, 2).astype(np.float32))[:, 0]
    share = min(float(cv2.contourArea(outline) / (cells.overlap.sum() * 4 * half_cell**2)), 1.0)
    return outline, share, float(np.sqrt(max(np.linalg.eigvalsh(np.cov(good.T))[0], 0)) / np.hypot(*size))


def _held_out_error_px(level: Level, sums: Array, mapping: Mapping, freedom: Freedom) -> float:
    if len(sums) < 2:
        return _WORST_PX
    halves, errors_px = [level.cells(sums, slice(first, None, 2)) for first in (0, 1)], []
    for fitted, tested in (halves, halves[::-1]):
        misfits_px = np.minimum(tested.residual_px(vote(fitted, mapping, freedom, 1).moves), _WORST_PX)
        weights = tested.energy * (tested.correlation > _AGREES_CORRELATION)
        errors_px.append(np.average(misfits_px, weights=weights) if weights.any() else _WORST_PX)
    return float(np.mean(errors_px))
