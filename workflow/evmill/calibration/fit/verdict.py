"""Judges an alignment: how well it explains frames that it was not fitted to, where, and how surely."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import cv2
import numpy as np

from evmill.arrays import Array, Size
from evmill.calibration.fit.bound import deviations_px, error_bound, term_covariance
from evmill.calibration.fit.cells import CellEvidence, CellSums
from evmill.calibration.fit.fitting import OFFSET, Alignment, FreeTerms, solve_step
from evmill.calibration.fit.level import DetailLevel
from evmill.calibration.mapping import Mapping
from evmill.geometry.transforms import subdivided

_AGREES_CORRELATION = 0.45
"""A cell's two pictures show the same thing if they correlate better than this."""
_AGREES_PX = 1.5
"""Such a cell agrees with the alignment if its misfit is also less than this."""
_WORST_PX = 5.0
"""An error counts up to this, so that one cell cannot rule a mean. It also stands for one that cannot be measured."""
_LEAST_AGREEMENT = 0.5
"""With a smaller share of the events in agreeing cells, the cameras are not taken to show the same scene."""
_LEAST_SUPPORTED_SHARE = 0.15
"""Agreeing cells must span this share of the common view, or most of the mapping would be extrapolated."""
_LEAST_SPREAD = 0.04
"""They must also spread this far across their main direction, in image diagonals. One line fixes no homography."""
_LEAST_TRUSTED_SHARE = 0.2
"""A calibration that can be trusted in less of the common view is refused, since its mask would leave too little."""


@dataclass(frozen=True)
class CalibrationVerdict:
    """The measures of how good a calibration without a target is. They are stored in the calibration's file."""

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
    """The mapping's standard deviation, averaged where events fall."""
    uncertainty_everywhere_px: float
    """The same, averaged over the common view."""
    error_bound_px: float
    """No trusted pixel should be further off. With parallax, this holds across its direction."""
    trusted_share: float
    """The share of the common view in which that bound holds. The mask leaves out the rest."""
    trusted_outline: list[list[float]] | None
    """The corners of that part, or None if all is trusted."""
    clock_uncertainty_us: float
    clock_is_unique: bool = True
    polarity_is_inverted: bool = False
    parallax_px: float = 0.0
    """The shift that the mapping leaves on the nearest or the farthest of the things that moved."""
    parallax_direction: list[float] | None = None

    @property
    def shows_same_scene(self) -> bool:
        """Tells whether the events and the frames match well enough to be pictures of one scene."""
        return self.agreement >= _LEAST_AGREEMENT and self.pairs >= 2

    def objection(self, max_error_px: float) -> str | None:
        """Says why a calibration must not rest on this alignment, or gives None if it may."""
        if self.pairs < 2:
            return "fewer than two pairs of frames have events between them"
        if not self.shows_same_scene:
            return f"only {self.agreement:.0%} of the events match the frames"
        if not self.clock_is_unique:
            return "more than one clock offset fits the motion"
        if self.supported_share < _LEAST_SUPPORTED_SHARE or self.spread < _LEAST_SPREAD:
            return f"matching motion covers only {self.supported_share:.0%} of the image, or a single line of it"

        limit = f"The limit is `calibration.max_error_px`, {max_error_px:g}"
        if self.held_out_error_px > max_error_px:
            return f"its error on held-out frames is {self.held_out_error_px:.1f} px. {limit}"
        if self.trusted_share < _LEAST_TRUSTED_SHARE:
            return f"its error is known to be within the limit in only {self.trusted_share:.0%} of the image. {limit}"
        return None


@dataclass(frozen=True)
class MeasuredFit:
    """An alignment, with what the cells say about it."""

    alignment: Alignment
    free: FreeTerms
    cells: CellEvidence
    centroids: Array
    """Where in each cell the events lie, in event pixels."""
    held_out_error_px: float

    @staticmethod
    def of(level: DetailLevel, alignment: Alignment, free: FreeTerms) -> "MeasuredFit":
        """Measures an alignment in which the terms `free` were fitted."""
        sums = alignment.sums(level)
        return MeasuredFit(alignment, free, sums.cells(), sums.centroids(), _held_out_error_px(sums, free))


def agreeing(cells: CellEvidence) -> Array:
    """Tells for each cell whether both cameras show the same thing in it, at nearly the same place."""
    is_alike = cells.correlation > _AGREES_CORRELATION
    return is_alike & (cells.misfit_px < _AGREES_PX) & cells.overlap


def judge(
    kept: MeasuredFit, general: MeasuredFit, pairs: int, limit_px: float, rival: Mapping | None = None
) -> CalibrationVerdict:
    """Gives the verdict on the fit `kept`, which is trusted where its error is within `limit_px`.

    `general` is the fit of the most general model, which may be the one that is kept. `rival` is the mapping of another
    clock that may be the true one.
    """
    cells = general.cells
    mapping = general.alignment.mapping
    # A lane on the border of two rows of cells would otherwise seem to give the leverage of their centres.
    covariance = term_covariance(replace(cells, points=general.centroids), mapping, general.free)
    trusted = error_bound(kept.alignment.mapping, mapping, covariance, limit_px, cells.normal, rival)

    by_cell_px = np.nan_to_num(deviations_px(mapping, covariance, cells.points, cells.normal), nan=_WORST_PX)
    at_events_px = float(np.average(by_cell_px, weights=cells.energy + 1e-12))
    everywhere_px = float(np.average(by_cell_px, weights=cells.overlap + 1e-9))
    clock_ms = float(np.sqrt(covariance[OFFSET, OFFSET]))

    agreement = float(cells.energy[agreeing(cells)].sum() / (cells.energy.sum() + 1e-12))
    outline, share, spread = _support(cells, mapping.event_size)
    return CalibrationVerdict(
        model=kept.free.name,
        pairs=pairs,
        agreement=round(agreement, 3),
        supported_share=round(share, 3),
        supported_outline=outline.astype(float).round(1).tolist(),
        spread=round(spread, 3),
        held_out_error_px=round(kept.held_out_error_px, 3),
        uncertainty_px=round(at_events_px, 3),
        uncertainty_everywhere_px=round(everywhere_px, 3),
        error_bound_px=round(trusted.worst_px, 3),
        trusted_share=round(trusted.share, 3),
        trusted_outline=None if trusted.outline is None else trusted.outline.tolist(),
        clock_uncertainty_us=round(1000 * clock_ms, 1),
    )


def with_mapped_outlines(verdict: dict[str, Any], mapping: Callable[[Array], Array]) -> dict[str, Any]:
    """Gives a stored verdict with its outlines taken through a lens. Corners that it cannot map are left out."""
    mapped = dict(verdict)
    for key in ("supported_outline", "trusted_outline"):
        if verdict.get(key):
            points = mapping(subdivided(np.array(verdict[key])))
            is_mapped = np.isfinite(points).all(axis=1)
            mapped[key] = points[is_mapped].round(1).tolist()
    return mapped


def _support(cells: CellEvidence, size: Size) -> tuple[Array, float, float]:
    """Gives the convex outline of the cells that agree, its share of the common view, and their spread."""
    points = cells.points[agreeing(cells)]
    if len(points) < 3:
        return np.empty((0, 2)), 0.0, 0.0

    half_cell_px = (cells.points[1, 0] - cells.points[0, 0]) / 2
    square = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    corners = points[:, None] + half_cell_px * square
    outline = cv2.convexHull(corners.reshape(-1, 2).astype(np.float32))[:, 0]
    common_area = cells.overlap.sum() * 4 * half_cell_px**2
    share = min(float(cv2.contourArea(outline) / common_area), 1.0)

    least_variance = max(np.linalg.eigvalsh(np.cov(points.T))[0], 0)
    spread = float(np.sqrt(least_variance) / np.hypot(*size))
    return outline, share, spread


def _held_out_error_px(sums: CellSums, free: FreeTerms) -> float:
    """Fits one step to every other pair, and gives the mean misfit that it leaves in the rest, both ways round."""
    if len(sums) < 2:
        return _WORST_PX
    even = sums.cells(slice(0, None, 2))
    odd = sums.cells(slice(1, None, 2))

    errors_px = []
    for fitted, tested in ((even, odd), (odd, even)):
        moves = solve_step(fitted, sums.mapping, free, sigma_px=1).moves
        misfits_px = np.minimum(tested.residual_px(moves), _WORST_PX)
        weights = tested.energy * (tested.correlation > _AGREES_CORRELATION)
        errors_px.append(np.average(misfits_px, weights=weights) if weights.any() else _WORST_PX)
    return float(np.mean(errors_px))
