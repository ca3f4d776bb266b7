"""Finds the scale, roll and shift between the cameras from nothing, by correlation summed over many frame pairs.

Scales, rolls and mountings are tried one by one, on the coarse level. For each, an FFT tries all shifts at once.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from math import ceil

import cv2
import numpy as np
from scipy import fft

from evmill.arrays import Array, Size
from evmill.calibration.evidence.pairs import Evidence, smoothed
from evmill.calibration.fit.level import COARSE_SIDE, coarse_sigma_px
from evmill.geometry.transforms import centre, map_points, shifting, similarity

UPRIGHT = (np.eye(3),)
"""The mounting of two cameras that are the same way round."""
TURNED_OR_MIRRORED = (
    np.diag([-1.0, 1, 1]),
    np.diag([1.0, -1, 1]),
    np.diag([-1.0, -1, 1]),
    np.array([[0.0, -1, 0], [1, 0, 0], [0, 0, 1]]),
    np.array([[0.0, 1, 0], [-1, 0, 0], [0, 0, 1]]),
    np.array([[0.0, 1, 0], [1, 0, 0], [0, 0, 1]]),
    np.array([[0.0, -1, 0], [-1, 0, 0], [0, 0, 1]]),
)
"""The other seven. A beam splitter mirrors one camera, and a camera may be mounted on its side or its head."""

_PAIRS = 16
"""The number of pairs that are correlated. The time of the search grows with it."""
_WIDTHS = np.geomspace(0.4, 3.2, 23)
"""The widths of the frame's view that are tried, in widths of the event image. They lie 10% apart."""
_ROLLS_DEG = (-10, -5, 0, 5, 10)
"""The rolls between the cameras that are tried. The fit that follows finds what lies between."""
_OTHER_POLARITY = 0.85
"""The worse polarity's starts are kept too, if its best reaches this share of the best score."""
_OVERLAP_FLOOR = 0.2
"""This share of the greatest energy is added to that of every overlap, so that a sliver does not score well."""
_DISTINCT_SIGMAS = 4
"""Two starts are distinct if they lie this many coarse sigmas apart. Nearer ones would be refined to one fit."""
_DISTINCT_US = 150_000
"""They are also distinct if their clock offsets lie this far apart."""


@dataclass(frozen=True)
class SearchStart:
    """A rough alignment from which a fit can start."""

    score: float
    event_H_frame: Array
    offset_us: float
    is_inverted: bool
    """It fits the events with their polarity turned round."""


def search(
    evidence: Evidence, offsets_us: Sequence[float], mountings: Sequence[Array], count: int
) -> list[SearchStart]:
    """Gives the best distinct similarities, each with one of the clock offsets: up to `count` for each polarity."""
    evidence = evidence.subset(_PAIRS)
    found = sorted(_every_start(evidence, offsets_us, mountings), key=lambda start: -start.score)

    starts = []
    for is_inverted in (False, True):
        alike = [start for start in found if start.is_inverted == is_inverted]
        if alike[0].score >= _OTHER_POLARITY * found[0].score:
            starts += _distinct(alike, evidence, count)
    return starts


def _every_start(evidence: Evidence, offsets_us: Sequence[float], mountings: Sequence[Array]) -> Iterator[SearchStart]:
    """Yields the best shift for each scale, mounting, roll, clock offset and polarity."""
    sigma_px = coarse_sigma_px(evidence)
    stacks = []
    for offset_us in offsets_us:
        sums = evidence.shifted(offset_us).event_sums()
        stack, small_H_event = _smoothed_stack(sums, evidence.event_size, sigma_px)
        stacks.append(stack)
    correlator = _Correlator(_compressed(np.array(stacks)))
    event_H_small = np.linalg.inv(small_H_event)

    shrunk = [_at_most(change, 4 * COARSE_SIDE) for change in evidence.changes]
    origin = np.zeros(2)
    for relative_width in _WIDTHS:
        scale = relative_width * evidence.event_size[0] / evidence.frame_size[0]
        changes, small_H_frame = _smoothed_stack(shrunk, evidence.frame_size, sigma_px / scale)
        changes = _compressed(changes)

        for mounting, roll_deg in product(mountings, _ROLLS_DEG):
            turned_H_frame = small_H_event @ similarity(scale, roll_deg, origin, origin) @ mounting
            turned_H_frame, size = _on_own_canvas(turned_H_frame, evidence.frame_size)
            affine = (turned_H_frame @ np.linalg.inv(small_H_frame))[:2]
            turned = np.stack([cv2.warpAffine(change, affine, size) for change in changes])

            for peak in correlator.peaks(turned):
                event_H_frame = event_H_small @ shifting(*peak.shift_px) @ turned_H_frame
                yield SearchStart(peak.score, event_H_frame, offsets_us[peak.stack], peak.is_inverted)


def _smoothed_stack(images: list[Array], size: Size, sigma_px: float) -> tuple[Array, Array]:
    """Applies `smoothed` to images of one size. Gives them as one array, and their `small_H_full`."""
    stack = []
    for image in images:
        small, small_H_full = smoothed(image, size, sigma_px)
        stack.append(small)
    return np.array(stack), small_H_full


def _on_own_canvas(dst_H_frame: Array, frame_size: Size) -> tuple[Array, Size]:
    """Shifts a homography so that the frame lands in the top left corner. Also gives the size that then holds it."""
    width, height = frame_size
    corners = np.array([[0, 0], [width, 0], [width, height], [0, height]]) - 0.5
    outline = map_points(dst_H_frame, corners)
    across, down = np.ptp(outline, axis=0)
    return shifting(*-outline.min(axis=0)) @ dst_H_frame, (ceil(across), ceil(down))


def _at_most(image: Array, side: int) -> Array:
    """Shrinks an image to a longest side, so that smoothing it for each scale is cheap."""
    scale = min(side / max(image.shape), 1)
    size = round(image.shape[1] * scale), round(image.shape[0] * scale)
    return cv2.resize(image, size, interpolation=cv2.INTER_AREA)


def _compressed(images: Array) -> Array:
    """Lets large values grow only as their square root, so that small far objects count beside a large near one."""
    knee = 0.5 * float(images.std()) + 1e-9
    return images / (knee * np.sqrt(1 + np.abs(images) / knee))


@dataclass(frozen=True)
class _CorrelationPeak:
    """The best shift of the frames' changes onto one stack of the events' pictures."""

    stack: int
    is_inverted: bool
    score: float
    shift_px: Array
    """Its x and y, in the coarse level's pixels."""


class _Correlator:
    """Correlates at every shift, normalised by the energy in the overlap.

    `events` has one stack of pictures for each clock offset: (offsets, pairs, rows, columns).
    """

    def __init__(self, events: Array) -> None:
        self._events = events
        self._spectra: dict[tuple[int, ...], Array] = {}

    def peaks(self, changes: Array) -> Iterator[_CorrelationPeak]:
        """Yields the peak of each stack and each polarity, for changes of shape (pairs, rows, columns)."""
        shape = self._fft_shape(changes)
        event_spectra = self._event_spectra(shape)
        frame_spectra = _spectra(changes, shape).conj()
        frame_energy = _energy_in_overlap(event_spectra[0, _EXTENT] * frame_spectra[_ENERGY], shape)
        centred = (np.array(self._events.shape[2:]) - changes.shape[1:]) / 2

        for stack, spectra in enumerate(event_spectra):
            products = spectra[:_ENERGY] * frame_spectra[:_ENERGY]
            shared = fft.irfft2(products.sum(axis=0), shape)
            event_energy = _energy_in_overlap(spectra[_ENERGY] * frame_spectra[_EXTENT], shape)
            scores = (1 + _OVERLAP_FLOOR) * shared / np.sqrt(event_energy * frame_energy)

            for is_inverted, place in ((False, scores.argmax()), (True, scores.argmin())):
                # The FFT is periodic. The shift meant is the one nearest to that which centres the two pictures.
                peak = np.array(divmod(place, shape[1]))
                shift_px = peak - np.rint((peak - centred) / shape) * shape
                yield _CorrelationPeak(stack, is_inverted, abs(float(scores.flat[place])), shift_px[::-1])

    def _fft_shape(self, changes: Array) -> tuple[int, ...]:
        """Gives a padded shape that is quick to transform. Shifts that leave little overlap wrap, but cannot win."""
        shape = []
        for sides in zip(self._events.shape[2:], changes.shape[1:], strict=True):
            needed = max(sides) + min(sides) // 2
            shape.append(16 * ceil(needed / 16))
        return tuple(shape)

    def _event_spectra(self, shape: tuple[int, ...]) -> Array:
        """Gives the `_spectra` of every stack, and caches those of the three latest shapes."""
        if shape not in self._spectra:
            self._spectra = dict(list(self._spectra.items())[-2:])
            self._spectra[shape] = np.stack([_spectra(stack, shape) for stack in self._events])
        return self._spectra[shape]


_ENERGY = -2
"""The place, among a stack's `_spectra`, of that of its summed squares."""
_EXTENT = -1
"""The place of the spectrum of an image of ones, which marks where the stack's images lie within the padding."""


def _spectra(stack: Array, shape: tuple[int, ...]) -> Array:
    """Gives the spectrum of each image of a stack, then that of their energy, then that of their extent."""
    energy = np.square(stack).sum(axis=0)
    extent = np.ones_like(stack[0])
    return fft.rfft2(np.concatenate([stack, [energy, extent]]), shape)


def _energy_in_overlap(cross_spectrum: Array, shape: tuple[int, ...]) -> Array:
    """Gives one camera's energy within the other's extent at every shift, with the floor added."""
    energy = fft.irfft2(cross_spectrum, shape)
    return energy + _OVERLAP_FLOOR * energy.max() + 1e-9


def _distinct(found: list[SearchStart], evidence: Evidence, count: int) -> list[SearchStart]:
    """Gives the first `count` starts that differ from all that were kept before them."""
    probes = centre(evidence.event_size) * np.array([[0.5, 0.5], [1.5, 0.5], [1, 1.5]])
    least_px = _DISTINCT_SIGMAS * coarse_sigma_px(evidence)

    def differ(a: SearchStart, b: SearchStart) -> bool:
        moves_px = map_points(a.event_H_frame @ np.linalg.inv(b.event_H_frame), probes) - probes
        return np.abs(moves_px).max() > least_px or abs(a.offset_us - b.offset_us) > _DISTINCT_US

    kept: list[SearchStart] = []
    for start in found:
        if all(differ(start, other) for other in kept):
            kept.append(start)
        if len(kept) == count:
            break
    return kept
