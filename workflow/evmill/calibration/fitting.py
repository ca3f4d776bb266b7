"""Cells vote on a mapping and a clock, with robust weights, against a prior of what rigs are like.

The prior keeps the fit sane where nothing moves: pixels are nearly square, the cameras look nearly the same way, and a
lens's higher terms are small unless its first is large.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from evmill.arrays import Array
from evmill.calibration.evidence import Evidence
from evmill.calibration.mapping import EVENT_LENS, FRAME_LENS, HOMOGRAPHY, TERMS, Mapping
from evmill.calibration.refine import CellEvidence, Level
from evmill.geometry.transforms import centre, map_points

Model = Literal["fixed", "similarity", "affine", "homography"]
Lenses = tuple[Literal["frame", "event"], ...]
_LENS_TERMS = {"frame": FRAME_LENS, "event": EVENT_LENS}

OFFSET, DRIFT, READOUT, _ALL_TERMS = range(TERMS, TERMS + 4)

_USUAL_READOUT_MS = 30
_PINNED = 1e-5
_SHEAR_AND_TILT = {"similarity": (_PINNED, _PINNED), "affine": (0.05, _PINNED)}
_FREE_SHEAR_AND_TILT = 0.02, 0.08
_CELL_VARIANCES = 0.005, 0.1
"""The range for the misfit of a cell with unit information, in square pixels. It weighs the cells against the prior."""


@dataclass(frozen=True)
class Alignment:
    mapping: Mapping
    offset_us: float = 0.0
    """To add to the evidence's times, in the middle of the recording."""
    drift_us: float = 0.0
    """More to add at its end, and less at its start."""
    readout_us: float = 0.0
    """How much later a rolling shutter takes a frame's last row than its first."""

    @property
    def event_H_frame(self) -> Array:
        return self.mapping.event_H_frame

    def offsets_us(self, phases: Array) -> Array:
        return self.offset_us + self.drift_us * phases

    def sums(self, level: Level) -> Array:
        return level.sums(self.mapping, self.offsets_us(level.phases), self.readout_us)

    def timed(self, evidence: Evidence) -> Evidence:
        """Gives the evidence with this alignment's clock and shutter applied."""
        return evidence.shifted(self.offsets_us(evidence.phases)).rolled(self.readout_us, self.mapping)

    def cells(self, level: Level) -> CellEvidence:
        return level.cells(self.sums(level))


@dataclass(frozen=True)
class Freedom:
    """What a fit may change."""

    model: Model
    clock_terms: int = 0
    """1 for the offset, and 2 for the drift as well."""
    lenses: Lenses = ()
    readout: bool = False
    """That of a rolling shutter."""

    @property
    def has_time(self) -> bool:
        return self.clock_terms > 0 or self.readout

    @property
    def name(self) -> str:
        return self.model + ("", " and a lens", " and two lenses")[len(self.lenses)]

    @property
    def free(self) -> Array:
        """Indices among the mapping's terms, the offset, the drift and the readout."""
        parts = [] if self.model == "fixed" else [HOMOGRAPHY, *(_LENS_TERMS[side] for side in self.lenses)]
        parts += [slice(OFFSET, OFFSET + self.clock_terms), slice(READOUT, READOUT + self.readout)]
        return np.concatenate([np.arange(_ALL_TERMS)[part] for part in parts])


@dataclass(frozen=True)
class Vote:
    step: Array
    """For the mapping's terms, then for the offset, the drift and the readout in milliseconds."""
    moves: Array
    """(cells, 4): what the step does in each cell."""
    gains: Array
    """(cells, terms, 2): how the step would follow an error of one pixel in each cell."""
    doubt: Array
    """The covariance that is due to the prior, where the cells say little."""
    trust: Array


def vote(cells: CellEvidence, mapping: Mapping, freedom: Freedom, sigma_px: float) -> Vote:
    free = freedom.free
    every = np.zeros((len(cells.points), 4, _ALL_TERMS))
    every[:, :2, :TERMS] = np.nan_to_num(mapping.jacobians(cells.points))
    every[:, 2:, OFFSET:READOUT] = np.eye(2)
    every[:, 2, READOUT] = cells.row_phases
    jacobians, prior = every[:, :, free], _prior(mapping, freedom.model)
    precision, pull = prior[np.ix_(free, free)], -(prior[:, :TERMS] @ mapping.terms)[free]
    informed, trust, variance = cells.information @ jacobians, np.ones(len(cells.points)), _CELL_VARIANCES[1]
    for _ in range(5):
        weights = (trust / variance)[:, None, None]
        weighted = (jacobians * weights).reshape(4 * len(trust), len(free))
        normal = weighted.T @ informed.reshape(weighted.shape) + precision
        inverse = np.linalg.inv(normal + np.diag(1e-9 * np.diag(normal) + 1e-9))
        solution = inverse @ (weighted.T @ cells.pull.ravel() + pull)
        left_px = cells.residual_px(jacobians @ solution)
        trust = 1 / (1 + (left_px / (0.5 * sigma_px)) ** 2)
        # Neighbouring cells share their errors, so that about four of them count as one.
        variance = np.clip(4 * np.average(left_px**2, weights=cells.strength * trust + 1e-12), *_CELL_VARIANCES)
    spread = np.eye(_ALL_TERMS)[:, free] @ inverse
    gains = spread @ (informed[:, :2] * weights).transpose(0, 2, 1)
    step = np.eye(_ALL_TERMS)[:, free] @ solution
    return Vote(step, jacobians @ solution, gains, spread @ precision @ spread.T, trust)


def settle(level: Level, alignment: Alignment, freedom: Freedom, rounds: int) -> Alignment:
    for _ in range(rounds):
        cells = alignment.cells(level)
        result = vote(cells, alignment.mapping, freedom, level.sigma_px)
        moves_px = np.linalg.norm(result.moves[:, :2], axis=1)
        step_px = float(np.average(moves_px, weights=np.sqrt(cells.energy) + 1e-12))
        # The regression holds for about one sigma, in space or in the few milliseconds that it takes to cross it.
        reach = max(step_px, np.abs(result.step[TERMS:]) @ [1, 1, 0.5] / 8) / level.sigma_px
        step = result.step / max(reach, 1)
        moved = alignment.mapping.moved(step[:TERMS])
        if not is_plausible(moved):
            break
        times_us = 1000 * step[TERMS:] + [alignment.offset_us, alignment.drift_us, alignment.readout_us]
        alignment = Alignment(moved, *times_us.tolist())
        if reach < 0.015:
            break
    return alignment


def simplified(alignment: Alignment, cells: CellEvidence, lenses: Lenses) -> Alignment:
    """The mapping with only these lenses that comes nearest to an alignment, where the cells measure it."""
    full, freedom = alignment.mapping, Freedom("homography", 0, lenses)
    plain, targets = Mapping.of(full.event_H_frame, full.frame_size, full.event_size), full.to_frame(cells.points)
    for _ in range(6):
        misses = np.nan_to_num(cells.points - plain.to_event(targets))
        wishes = replace(cells, pull=np.einsum("cij,cj->ci", cells.information[:, :, :2], misses))
        moved = plain.moved(vote(wishes, plain, freedom, 30).step[:TERMS])
        plain = moved if is_plausible(moved) else plain
    return replace(alignment, mapping=plain)


def is_plausible(mapping: Mapping) -> bool:
    """A fit to noise may collapse the frame, or tip it over the horizon."""
    a, b, _, c, d = mapping.terms[:5]
    if not np.isfinite(mapping.terms).all() or abs(a * d - b * c) < 1e-4:
        return False
    corners = centre(mapping.frame_size) * np.array([[0, 0], [2, 0], [2, 2], [0, 2], [0, 0]])
    sides = np.linalg.norm(np.diff(map_points(mapping.event_H_frame, corners), axis=0), axis=1)
    return bool(((sides > 0.1 * min(mapping.event_size)) & (sides < 10 * max(mapping.event_size))).all())


def _prior(mapping: Mapping, model: Model) -> Array:
    """The inverse covariance of the terms, about a similarity without a lens."""
    a, b, _, c, d = mapping.terms[:5]
    scale, handedness = np.sqrt(abs(a * d - b * c)), np.sign(a * d - b * c)
    shear, tilt = _SHEAR_AND_TILT.get(model, _FREE_SHEAR_AND_TILT)
    rows = np.zeros((TERMS - 4, _ALL_TERMS))
    rows[0, [0, 4]] = np.array([1, -handedness]) / (2 * scale * shear)
    rows[1, [1, 3]] = np.array([1, handedness]) / (2 * scale * shear)
    widths = [tilt, tilt]
    for k1 in np.abs(mapping.terms[[FRAME_LENS.start, EVENT_LENS.start]]):
        off_centre = 0.001 + 0.03 * k1
        widths += [0.12, 0.01 + 1.5 * k1**2, off_centre, off_centre, 0.002 + 4 * k1**3]
    rows[2:, 6:TERMS] = np.diag(1 / np.array(widths))
    precision = rows.T @ rows
    precision[READOUT, READOUT] = _USUAL_READOUT_MS**-2
    return precision
