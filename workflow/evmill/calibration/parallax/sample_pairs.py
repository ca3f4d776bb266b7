"""Compares the change between two samples' frames with the events between them, to measure each sample's parallax."""

from collections.abc import Callable, Iterator
from itertools import chain, pairwise, repeat

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.calibration.evidence.event_sums import EventSums
from evmill.calibration.evidence.pairs import compress, log_changes
from evmill.calibration.parallax.fields import Matcher
from evmill.geometry.parallax import Field
from evmill.geometry.rig import Calibration
from evmill.geometry.transforms import pixel_grid
from evmill.threads import in_threads

_MOST_PERIODS = 2.5
"""Neighbouring samples are compared only if they lie less than this many usual intervals apart."""
_KNEE_EVENTS = 3
"""Sums of more events a pixel than this are compressed, so that a few strong edges do not outvote the rest."""
_OUTSIDE_PX = -10
"""A pixel of the grid that has no place on the event sensor is read from here, where there are no events."""


class SamplePairs:
    """Compares the two cameras of a view over pairs of its samples.

    `frames_at` gives the grey frames on the grid for rising rows of the samples. `visible` is the mask of the grid
    that both cameras show. With `is_inverted`, an ON event means that the frame gets darker.
    """

    def __init__(
        self,
        matcher: Matcher,
        calibration: Calibration,
        t_us: Array,
        frames_at: Callable[[Array], Iterator[Array]],
        sums: EventSums,
        visible: Array,
        is_inverted: bool,
        threads: int,
    ) -> None:
        self.matcher = matcher
        self.t_us = t_us
        self._frames_at = frames_at
        self._sums = sums
        self._visible = visible
        self._sign = -1 if is_inverted else 1
        self._threads = threads
        on_sensor = calibration.grid_to_event(pixel_grid(calibration.grid_size))
        self._on_sensor = np.nan_to_num(on_sensor, nan=_OUTSIDE_PX).astype(np.float32)

    def fields_of(self, pairs: Array) -> list[Field]:
        """Gives the shifts that each pair shows by itself. `pairs` is (N, 2), with rows of the samples."""
        return [self.matcher.field(products) for products in self._products(pairs)]

    def field_of_each_sample(
        self, expected_px: Array, from_depth_px: Iterator[Array] | None, depth_weight: float
    ) -> Iterator[Field]:
        """Gives each sample's shifts, from the pairs on both sides of it and from the shifts that its depth implies.

        `expected_px` holds where neither says anything.
        """

        def field(evidence: tuple[Array, Array | None]) -> Field:
            products, shift_px = evidence
            return self.matcher.field(products, expected_px, shift_px, depth_weight)

        shifts_px: Iterator[Array | None] = repeat(None, len(self.t_us))
        if from_depth_px is not None:
            shifts_px = from_depth_px
        return in_threads(field, zip(self._products_around_samples(), shifts_px, strict=True), self._threads)

    def _products_around_samples(self) -> Iterator[Array]:
        """Gives for each sample the products of the pair before it and of the pair after it, added up."""
        nothing = self.matcher.no_products()
        for before, after in pairwise(chain([nothing], self._products_of_neighbours(nothing), [nothing])):
            yield before + after

    def _products_of_neighbours(self, nothing: Array) -> Iterator[Array]:
        """Gives the products of each sample with the next, or `nothing` where they lie too far apart."""
        intervals_us = np.diff(self.t_us)
        if not len(intervals_us):
            return
        is_close = intervals_us < _MOST_PERIODS * np.median(intervals_us)
        firsts = np.flatnonzero(is_close)
        products = self._products(np.column_stack([firsts, firsts + 1]))
        for is_compared in is_close:
            yield next(products) if is_compared else nothing

    def _products(self, pairs: Array) -> Iterator[Array]:
        """Gives `Matcher.products` for each pair."""
        frames = self._frames_at(np.unique(pairs))
        changes = log_changes(frames, pairs, max(self.matcher.size), self._visible)
        spans_us = self.t_us[pairs].tolist()
        return in_threads(lambda pair: self._compare(*pair), zip(spans_us, changes, strict=True), self._threads)

    def _compare(self, span_us: list[int], change: Array) -> Array:
        start_us, end_us = span_us
        sums = self._sums.between(start_us, end_us, True)  # without the sensor's lag, which would look like a shift
        on_grid = cv2.remap(sums, self._on_sensor, None, cv2.INTER_LINEAR)
        events = compress(on_grid, _KNEE_EVENTS) * self._visible
        return self.matcher.products(events, self._sign * change)
