"""Finds the scale, roll and shift between the cameras from nothing, by correlation summed over many frame pairs."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any, NamedTuple

import cv2
import numpy as np
from scipy import fft

from evmill.arrays import Array
from evmill.calibration.evidence import Evidence, smoothed
from evmill.geometry.transforms import centre, map_points, shifting, similarity

UPRIGHT = (np.eye(3),)
TURNED_OR_MIRRORED = (
    np.diag([-1.0, 1, 1]),
    np.diag([1.0, -1, 1]),
    np.diag([-1.0, -1, 1]),
    np.array([[0.0, -1, 0], [1, 0, 0], [0, 0, 1]]),
    np.array([[0.0, 1, 0], [-1, 0, 0], [0, 0, 1]]),
    np.array([[0.0, 1, 0], [1, 0, 0], [0, 0, 1]]),
    np.array([[0.0, -1, 0], [-1, 0, 0], [0, 0, 1]]),
)
"""A beam splitter mirrors one camera, and a camera may be mounted on its side or its head."""

_SIDE = 64
_PAIRS = 16
_WIDTHS = np.geomspace(0.4, 3.2, 23)  # of the frame, in event image widths
_OTHER_POLARITY = 0.85  # of the best score
_ROLLS_DEG = (-10, -5, 0, 5, 10)


def coarse_sigma_px(evidence: Evidence) -> float:
    return 1.2 * max(evidence.event_size) / _SIDE


class Start(NamedTuple):
    score: float
    event_H_frame: Array
    offset_us: float
    is_inverted: bool
    """It fits the events with their polarity turned round."""


def search(evidence: Evidence, offsets_us: Sequence[float], mountings: Sequence[Array], count: int) -> list[Start]:
    """The best distinct similarities, each with the best of the clock offsets."""
    evidence, sigma_px = evidence.subset(_PAIRS), coarse_sigma_px(evidence)
    stacks = []
    for offset_us in offsets_us:
        sums = [smoothed(image, evidence.event_size, sigma_px) for image in evidence.shifted(offset_us).event_sums()]
        stacks.append([image for image, _ in sums])
    correlator, small_H_event = _Correlator(_levelled(stacks)), sums[0][1]
    event_H_small = np.linalg.inv(small_H_event)
    halved = [_at_most(change, 4 * _SIDE) for change in evidence.changes]
    width, height = evidence.frame_size
    frame_corners = np.array([[0, 0], [width, 0], [width, height], [0, height]]) - 0.5
    found = []
    for relative_width in _WIDTHS:
        scale = relative_width * evidence.event_size[0] / width
        smooth_changes = [smoothed(change, evidence.frame_size, sigma_px / scale) for change in halved]
        changes, small_H_frame = _levelled([image for image, _ in smooth_changes]), smooth_changes[0][1]
        for mounting, roll_deg in product(mountings, _ROLLS_DEG):
            turned_H_frame = small_H_event @ similarity(scale, roll_deg, np.zeros(2), np.zeros(2)) @ mounting
            outline = map_points(turned_H_frame, frame_corners)
            turned_H_frame = shifting(*-outline.min(axis=0)) @ turned_H_frame
            size = tuple(np.ceil(np.ptp(outline, axis=0)).astype(int).tolist())
            warp = (turned_H_frame @ np.linalg.inv(small_H_frame))[:2]
            turned = np.stack([cv2.warpAffine(change, warp, size) for change in changes])
            for clock, is_inverted, score, shift in correlator.best_shifts(turned):
                event_H_frame = event_H_small @ shifting(*shift) @ turned_H_frame
                found.append(Start(score, event_H_frame, offsets_us[clock], is_inverted))
    found.sort(key=lambda start: -start.score)
    starts = []
    for is_inverted in (False, True):
        alike = [start for start in found if start.is_inverted == is_inverted]
        if alike[0].score >= _OTHER_POLARITY * found[0].score:
            starts += _distinct(alike, evidence, count)
    return starts


def _at_most(image: Array, side: int) -> Array:
    scale = min(side / max(image.shape), 1)
    return cv2.resize(
        image, (round(image.shape[1] * scale), round(image.shape[0] * scale)), interpolation=cv2.INTER_AREA
    )


def _levelled(images: list[Any]) -> Array:
    """Square roots, so that small far objects count beside a large near one."""
    stack = np.array(images)
    knee = 0.5 * float(stack.std()) + 1e-9
    return stack / (knee * np.sqrt(1 + np.abs(stack) / knee))


class _Correlator:
    """Correlation at every shift, normalised by the energy in the overlap. `events` has one stack per clock offset."""

    def __init__(self, events: Array) -> None:
        self._events = events
        self._spectra: dict[tuple[int, ...], Array] = {}

    def best_shifts(self, changes: Array) -> Iterator[tuple[int, bool, float, Array]]:
        """For each stack and each polarity: the stack's index, whether it is inverted, the score and the shift."""
        # Shifts that leave little overlap may wrap round; they cannot win.
        sides = zip(self._events.shape[2:], changes.shape[1:], strict=True)
        shape = tuple(-(-(max(a, b) + min(a, b) // 2) // 16) * 16 for a, b in sides)
        if shape not in self._spectra:
            self._spectra = dict(list(self._spectra.items())[-2:])
            self._spectra[shape] = np.stack([_spectrum(stack, shape) for stack in self._events])
        theirs = _spectrum(changes, shape).conj()
        frame_energy = _padded(fft.irfft2(self._spectra[shape][0, -1] * theirs[-2], shape))
        centred = (np.array(self._events.shape[2:]) - changes.shape[1:]) / 2
        for clock, ours in enumerate(self._spectra[shape]):
            shared = fft.irfft2((ours[:-2] * theirs[:-2]).sum(axis=0), shape)
            scores = 1.2 * shared / np.sqrt(_padded(fft.irfft2(ours[-2] * theirs[-1], shape)) * frame_energy)
            for is_inverted, place in ((False, scores.argmax()), (True, scores.argmin())):
                peak = np.array(divmod(place, shape[1]))
                shift = peak - np.rint((peak - centred) / shape) * shape
                yield clock, is_inverted, abs(float(scores.flat[place])), shift[::-1]


def _spectrum(stack: Array, shape: tuple[int, ...]) -> Array:
    """Of each image, then of their energy, then of their extent."""
    return fft.rfft2(np.concatenate([stack, [np.square(stack).sum(axis=0), np.ones_like(stack[0])]]), shape)


def _padded(energy: Array) -> Array:
    """Keeps a sliver of overlap from scoring well."""
    return energy + 0.2 * energy.max() + 1e-9


def _distinct(found: list[Start], evidence: Evidence, count: int) -> list[Start]:
    probes = centre(evidence.event_size) * np.array([[0.5, 0.5], [1.5, 0.5], [1, 1.5]])

    def differ(a: Start, b: Start) -> bool:
        moves = map_points(a.event_H_frame @ np.linalg.inv(b.event_H_frame), probes) - probes
        return np.abs(moves).max() > 4 * coarse_sigma_px(evidence) or abs(a.offset_us - b.offset_us) > 150_000

    kept: list[Start] = []
    for start in found:
        if all(differ(start, other) for other in kept):
            kept.append(start)
        if len(kept) == count:
            break
    return kept
