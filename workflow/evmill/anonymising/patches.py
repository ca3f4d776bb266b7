"""Chooses where events are shuffled at each time, from the regions that are blurred in the samples before and after."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, pairwise

import numpy as np

from evmill.anonymising.regions import Region
from evmill.anonymising.shuffling import Patch
from evmill.arrays import Array
from evmill.geometry.boxes import areas, centres, clip, corners, from_corners, map_boxes
from evmill.geometry.rig import Calibration

_MOST_MOVE_SIDES = 3
"""Between two samples a region moves by at most this many times its longer side, or it is another one."""
_LEAST_REACH_PERIODS = 2
"""A sample's regions hold for at least this many periods, so that slow frames leave no time between them unknown."""


@dataclass(frozen=True)
class PatchInterval:
    """A stretch of time, and the patches on the grid in which its events are shuffled."""

    start_us: int
    end_us: int
    patches: list[Patch] | None
    """It is None where no sample is near enough to tell."""


def patch_intervals(
    t_us: Array, regions: Iterable[list[Region]], start_us: int, end_us: int, hold_us: float
) -> Iterator[PatchInterval]:
    """Divides all time from `start_us` to `end_us` into intervals. `t_us` and `regions` are those of the samples.

    A sample's regions hold for `hold_us` before and after it. Some intervals are empty.
    """
    period_us = np.median(np.diff(t_us)) if len(t_us) > 1 else 0
    reach_us = int(max(hold_us, _LEAST_REACH_PERIODS * period_us))
    times_us = [min(start_us, int(t_us[0])), *t_us.tolist(), max(end_us, int(t_us[-1]))]
    regions_at_times = chain([None], regions, [None])

    for (before_us, after_us), (before, after) in zip(pairwise(times_us), pairwise(regions_at_times), strict=True):
        patches = _swept_patches(before or [], after or [])
        known_until_us = before_us if before is None else min(before_us + reach_us, after_us)
        known_from_us = after_us if after is None else max(after_us - reach_us, known_until_us)
        yield PatchInterval(before_us, known_until_us, patches)
        if known_until_us < known_from_us:
            yield PatchInterval(known_until_us, known_from_us, None)
        yield PatchInterval(known_from_us, after_us, patches)


def on_event_sensor(patches: list[Patch], calibration: Calibration) -> list[Patch]:
    """Takes patches from the grid to the event camera's raw pixels. One that has no area there is left out."""
    on_grid = np.array([patch.box for patch in patches]).reshape(-1, 4)
    on_sensor = map_boxes(calibration.grid_to_event, on_grid)

    is_lost = ~np.isfinite(on_sensor).all(axis=1)  # the lens model may end beyond the grid
    on_grid[is_lost] = clip(on_grid[is_lost], calibration.grid_size)
    on_sensor[is_lost] = map_boxes(calibration.grid_to_event, on_grid[is_lost])

    scales = np.sqrt(areas(on_sensor) / np.maximum(areas(on_grid), 1))
    mapped = []
    for patch, box, scale in zip(patches, on_sensor, scales, strict=True):
        if scale > 0:
            mapped.append(Patch(box, patch.cell_px * scale))
    return mapped


def _swept_patches(before: Sequence[Region], after: Sequence[Region]) -> list[Patch]:
    """Gives the patches that cover the regions of two samples in a row, and their way from one to the other."""
    patches_by_box = {}
    for regions, others in ((before, after), (after, before)):
        for region in regions:
            partner = _partner(region, others) or region
            box = _box_around(region.box, partner.box)
            patches_by_box[tuple(box)] = Patch(box, max(region.cell_px, partner.cell_px))
    return list(patches_by_box.values())


def _box_around(first: Array, second: Array) -> Array:
    """Gives the smallest box that holds two boxes."""
    spans = corners(np.array([first, second]))
    top_left = spans[:, :2].min(axis=0)
    bottom_right = spans[:, 2:].max(axis=0)
    return from_corners(np.concatenate([top_left, bottom_right]))


def _partner(region: Region, others: Sequence[Region]) -> Region | None:
    """Gives the nearest of another sample's regions of the same kind, or None if it is too far to be the same."""

    def distance_px(other: Region) -> float:
        return float(np.linalg.norm(centres(other.box) - centres(region.box)))

    same_kind = [other for other in others if other.kind == region.kind]
    if not same_kind:
        return None
    nearest = min(same_kind, key=distance_px)
    return nearest if distance_px(nearest) <= _MOST_MOVE_SIDES * region.box[2:].max() else None
