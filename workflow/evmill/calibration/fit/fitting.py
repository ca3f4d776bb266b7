"""Fits a mapping and a clock to the cells' misfits, by Gauss-Newton steps with robust weights and a prior.

The prior keeps the fit sane where nothing moves: pixels are nearly square, the cameras look nearly the same way, and a
lens's higher terms are small unless its first is large.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from evmill.arrays import Array
from evmill.calibration.evidence.pairs import Evidence
from evmill.calibration.fit.cells import CellEvidence, CellSums
from evmill.calibration.fit.level import DetailLevel
from evmill.calibration.mapping import EVENT_LENS, FRAME_LENS, HOMOGRAPHY, TERMS, Mapping
from evmill.geometry.transforms import centre, map_points

Model = Literal["fixed", "similarity", "affine", "homography"]
Lenses = tuple[Literal["frame", "event"], ...]

OFFSET = TERMS
"""The place of the clock's offset among a fit's terms. It follows the mapping's, and is in ms like the next two."""
DRIFT = TERMS + 1
"""The place of the clock's drift."""
READOUT = TERMS + 2
"""The place of a rolling shutter's readout time."""
_ALL_TERMS = TERMS + 3
"""The number of a fit's terms."""
_LENS_TERMS = {"frame": FRAME_LENS, "event": EVENT_LENS}

DRIFT_SPAN_US = 10_000_000
"""A drift is fitted only to evidence that lasts longer than this. In less time it adds up to too little to measure."""

_USUAL_READOUT_MS = 30
"""The prior's standard deviation of a step in the readout time: about one period of a video."""
_PINNED = 1e-5
"""A standard deviation so small that the prior holds its term at 0."""
_SHEAR_AND_TILT = {
    "fixed": (0.02, 0.08),
    "similarity": (_PINNED, _PINNED),
    "affine": (0.05, _PINNED),
    "homography": (0.02, 0.08),
}
"""The prior's standard deviations under each model: of the shear, as a share of the scale, and of the tilt, which is
the homography's last row in unit coordinates."""
_LEAST_CELL_VARIANCE = 0.005
"""The least variance of a cell with unit information, in px^2. It keeps near-perfect cells from silencing the prior."""
_MOST_CELL_VARIANCE = 0.1
"""The most such variance, from which a fit also starts. It keeps the prior from silencing cells that are far off."""
_CELLS_PER_ERROR = 4
"""Neighbouring cells share their errors, so that about this many count as one."""
_OUTLIER_SIGMAS = 0.5
"""A cell counts half if the step leaves it this far off, in units of the level's blur."""
_REWEIGHTINGS = 5
"""The number of times that one step is solved, each with the robust weights of the last solution."""
_MS_PER_PX = 8
"""A change of the clock by this many ms counts like a move of one pixel, where a step's length is limited."""
_CONVERGED_SIGMAS = 0.015
"""A fit ends once a step is shorter than this share of the level's blur."""
_LEAST_DETERMINANT = 1e-4
"""A mapping whose determinant in unit coordinates is smaller has collapsed."""
_SIDE_RATIOS = 0.1, 10
"""Each side of the mapped frame must lie between these multiples of the event image's shorter and longer side."""


@dataclass(frozen=True)
class Alignment:
    """A mapping and a clock, which together bring the frames onto the events."""

    mapping: Mapping
    offset_us: float = 0.0
    """The time to add to the evidence's times in the middle of the recording."""
    drift_us: float = 0.0
    """How much more to add at its end, and less at its start."""
    readout_us: float = 0.0
    """How much later a rolling shutter takes a frame's last row than its first."""

    @property
    def event_H_frame(self) -> Array:
        return self.mapping.event_H_frame

    def offsets_us(self, phases: Array) -> Array:
        """Gives what to add to the times at some places in the recording, which run from -1 to 1."""
        return self.offset_us + self.drift_us * phases

    def timed(self, evidence: Evidence) -> Evidence:
        """Gives the evidence with this alignment's clock and shutter applied."""
        shifted = evidence.shifted(self.offsets_us(evidence.phases))
        return shifted.rolled(self.readout_us, self.mapping)

    def sums(self, level: DetailLevel) -> CellSums:
        """Compares the two cameras' pictures under this alignment, pair by pair."""
        return level.sums(self.mapping, self.offsets_us(level.phases), self.readout_us)

    def cells(self, level: DetailLevel) -> CellEvidence:
        """Gives what each cell says about this alignment, over all pairs."""
        return self.sums(level).cells()

    def moved(self, step: Array) -> "Alignment":
        """Gives the alignment after a step in all of a fit's terms."""
        times_us = 1000 * step[TERMS:] + [self.offset_us, self.drift_us, self.readout_us]
        return Alignment(self.mapping.moved(step[:TERMS]), *times_us.tolist())


@dataclass(frozen=True)
class FreeTerms:
    """The terms that a fit may change."""

    model: Model
    clock_terms: int = 0
    """1 for the offset, and 2 for the drift as well."""
    lenses: Lenses = ()
    readout: bool = False
    """A rolling shutter's readout time is fitted too."""

    @property
    def has_time(self) -> bool:
        """Tells whether any part of the clock is fitted."""
        return self.clock_terms > 0 or self.readout

    @property
    def name(self) -> str:
        """Describes the model in words, such as "homography and a lens"."""
        endings = "", " and a lens", " and two lenses"
        return self.model + endings[len(self.lenses)]

    @property
    def indices(self) -> Array:
        """Gives the places of the free terms among all of a fit's terms."""
        parts = []
        if self.model != "fixed":
            parts.append(HOMOGRAPHY)
            parts += [_LENS_TERMS[side] for side in self.lenses]
        parts.append(slice(OFFSET, OFFSET + self.clock_terms))
        if self.readout:
            parts.append(slice(READOUT, READOUT + 1))

        every = np.arange(_ALL_TERMS)
        return np.concatenate([every[part] for part in parts])


@dataclass(frozen=True)
class FitStep:
    """One Gauss-Newton step, and how sure it is."""

    step: Array
    """The change of the mapping's terms, then of the offset, the drift and the readout in milliseconds."""
    moves: Array
    """The change that the step makes to each cell's misfit, as (cells, 4)."""
    sensitivity: Array
    """How the step would follow an error of one pixel in each cell, as (cells, terms, 2)."""
    prior_covariance: Array
    """The covariance of the terms that is due to the prior, where the cells say little."""
    robust_weights: Array
    """Each cell's weight, from 0 for an outlier to 1."""


def refine(level: DetailLevel, alignment: Alignment, free: FreeTerms, rounds: int) -> Alignment:
    """Improves an alignment by at most `rounds` steps. It stops before a step that would make it implausible."""
    for _ in range(rounds):
        cells = alignment.cells(level)
        solved = solve_step(cells, alignment.mapping, free, level.sigma_px)

        # The regression holds for about one sigma, in space or in the few milliseconds that it takes to cross it.
        space_px = cells.mean(np.linalg.norm(solved.moves[:, :2], axis=1))
        time_ms = np.abs(solved.step[TERMS:]) @ [1, 1, 0.5]  # no row moves by more than half of the readout
        sigmas = max(space_px, time_ms / _MS_PER_PX) / level.sigma_px
        moved = alignment.moved(solved.step / max(sigmas, 1))

        if not is_plausible(moved.mapping):
            break
        alignment = moved
        if sigmas < _CONVERGED_SIGMAS:
            break
    return alignment


def solve_step(cells: CellEvidence, mapping: Mapping, free: FreeTerms, sigma_px: float) -> FitStep:
    """Finds the step in the free terms that best removes the cells' misfits, by iteratively reweighted least squares.

    `sigma_px` sets how far off a cell may stay before it counts as an outlier.
    """
    indices = free.indices
    jacobians = _cell_jacobians(cells, mapping)[:, :, indices]
    informed = cells.information @ jacobians
    prior = _prior_information(mapping, free.model)
    free_prior = prior[np.ix_(indices, indices)]
    prior_pull = -(prior[:, :TERMS] @ mapping.terms)[indices]

    robust_weights = np.ones(len(cells.points))
    variance = _MOST_CELL_VARIANCE
    for _ in range(_REWEIGHTINGS):
        weights = (robust_weights / variance)[:, None, None]
        weighted = (jacobians * weights).reshape(4 * len(cells.points), len(indices))
        normal_matrix = weighted.T @ informed.reshape(weighted.shape) + free_prior
        ridge = np.diag(1e-9 * np.diag(normal_matrix) + 1e-9)
        inverse = np.linalg.inv(normal_matrix + ridge)
        solution = inverse @ (weighted.T @ cells.weighted_misfit.ravel() + prior_pull)

        left_px = cells.residual_px(jacobians @ solution)
        robust_weights = 1 / (1 + (left_px / (_OUTLIER_SIGMAS * sigma_px)) ** 2)
        mean_square = np.average(left_px**2, weights=cells.strength * robust_weights + 1e-12)
        variance = np.clip(_CELLS_PER_ERROR * mean_square, _LEAST_CELL_VARIANCE, _MOST_CELL_VARIANCE)

    to_all_terms = np.eye(_ALL_TERMS)[:, indices]
    covariance = to_all_terms @ inverse
    return FitStep(
        step=to_all_terms @ solution,
        moves=jacobians @ solution,
        sensitivity=covariance @ (informed[:, :2] * weights).transpose(0, 2, 1),
        prior_covariance=covariance @ free_prior @ covariance.T,
        robust_weights=robust_weights,
    )


def with_fewer_lenses(alignment: Alignment, cells: CellEvidence, lenses: Lenses) -> Alignment:
    """Gives the alignment with only these lenses that comes nearest to a given one, where the cells measure it."""
    free = FreeTerms("homography", lenses=lenses)
    in_frame = alignment.mapping.to_frame(cells.points)
    mapping = alignment.mapping.without_lenses()
    for _ in range(6):
        misses_px = np.nan_to_num(cells.points - mapping.to_event(in_frame))
        weighted_misfit = np.einsum("cij,cj->ci", cells.information[:, :, :2], misses_px)
        # These misses are exact, so a wide sigma keeps any from counting as an outlier.
        solved = solve_step(replace(cells, weighted_misfit=weighted_misfit), mapping, free, sigma_px=30)
        moved = mapping.moved(solved.step[:TERMS])
        if is_plausible(moved):
            mapping = moved
    return replace(alignment, mapping=mapping)


def is_plausible(mapping: Mapping) -> bool:
    """Tells whether a mapping could be a real rig's. A fit to noise may collapse it, or tip it over the horizon."""
    if not np.isfinite(mapping.terms).all() or abs(mapping.determinant) < _LEAST_DETERMINANT:
        return False

    outline = centre(mapping.frame_size) * np.array([[0, 0], [2, 0], [2, 2], [0, 2], [0, 0]])
    on_events = map_points(mapping.event_H_frame, outline)
    sides_px = np.linalg.norm(np.diff(on_events, axis=0), axis=1)
    least_ratio, most_ratio = _SIDE_RATIOS
    is_long_enough = sides_px > least_ratio * min(mapping.event_size)
    is_short_enough = sides_px < most_ratio * max(mapping.event_size)
    return bool((is_long_enough & is_short_enough).all())


def _cell_jacobians(cells: CellEvidence, mapping: Mapping) -> Array:
    """Gives how each of a fit's terms changes the four parts of each cell's misfit, as (cells, 4, terms)."""
    jacobians = np.zeros((len(cells.points), 4, _ALL_TERMS))
    jacobians[:, :2, :TERMS] = np.nan_to_num(mapping.jacobians(cells.points))
    jacobians[:, 2, OFFSET] = 1
    jacobians[:, 3, DRIFT] = 1
    jacobians[:, 2, READOUT] = cells.row_phases
    return jacobians


def _prior_information(mapping: Mapping, model: Model) -> Array:
    """Gives the inverse covariance of a fit's terms, about a similarity without a lens.

    Each row of `constraints` is a sum of terms that should be 0, divided by its standard deviation.
    """
    shear, tilt = _SHEAR_AND_TILT[model]
    scale = np.sqrt(abs(mapping.determinant))
    handedness = np.sign(mapping.determinant)
    constraints = np.zeros((TERMS - 4, _ALL_TERMS))

    # The linear part [[a, b], [c, d]] of a similarity has a = d and b = -c. A mirrored one has a = -d and b = c.
    shear_deviation = 2 * scale * shear
    constraints[0, [0, 4]] = np.array([1, -handedness]) / shear_deviation
    constraints[1, [1, 3]] = np.array([1, handedness]) / shear_deviation

    deviations = [tilt, tilt]
    for lens in (FRAME_LENS, EVENT_LENS):
        deviations += _lens_deviations(abs(mapping.terms[lens.start]))
    constraints[2:, 6:TERMS] = np.diag(1 / np.array(deviations))

    information = constraints.T @ constraints
    information[READOUT, READOUT] = _USUAL_READOUT_MS**-2
    return information


def _lens_deviations(k1: float) -> list[float]:
    """Gives the prior's standard deviations of k1, k2, p1, p2 and k3, for a lens whose k1 is about this large."""
    k2 = 0.01 + 1.5 * k1**2
    k3 = 0.002 + 4 * k1**3
    tangential = 0.001 + 0.03 * k1
    return [0.12, k2, tangential, tangential, k3]
