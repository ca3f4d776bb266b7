"""Scores depth and flow over the pixels that both the truth and the result label."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from evmill.arrays import Array
from evmill.errors import EvmillError
from evmill.inputs.lidar.dense_maps import KITTI_FLOW_SCALE
from evmill.outputs.evaluation.map_pairs import MapReader, pairs_by_name, submitted_files, submitted_pairs
from evmill.outputs.evaluation.scored_samples import ScoredSamples, open_truth

_RANGES_M = (10, 20, 30)
"""The mean absolute error is also given for the pixels up to each of these true depths."""
_CLOSE_SHARE = 0.05
"""A depth counts for `within_5_percent` if its error is at most this share of the true depth."""
_OUTLIER_PX = 3
"""KITTI takes a flow for an outlier if its error exceeds this and `_OUTLIER_SHARE`."""
_OUTLIER_SHARE = 0.05
"""The share of the true flow's length that an outlier's error exceeds."""


@dataclass
class _PixelMean:
    """Adds up a value of each pixel, map by map."""

    total: Any = 0
    pixels: int = 0

    def add(self, values: Array) -> None:
        self.total += values.sum()
        self.pixels += len(values)

    @property
    def mean(self) -> float | None:
        return float(self.total / self.pixels) if self.pixels else None


def paired_maps(
    kind: str,
    truth: Path,
    result: Path,
    scale: int = KITTI_FLOW_SCALE,
    split: str | None = None,
    rev: str | None = None,
) -> Iterator[tuple[Array, Array]]:
    """Gives each true map with the result's, one pair at a time.

    `kind` is `depth` or `flow`, `scale` is a flow PNG's steps a pixel, and `rev` names a release of the truth.
    """
    reader = MapReader(kind, scale)
    dataset = open_truth(truth, split, rev)
    if not dataset:
        if split:
            raise EvmillError("--split needs a project or a publication as the truth.")
        return pairs_by_name(kind, reader.maps_at(truth), reader.maps_at(result), truth, result)

    scored = ScoredSamples(dataset, split)
    if files := submitted_files(scored, result):
        return submitted_pairs(reader, scored, result, files)
    return pairs_by_name(kind, reader.maps_in(dataset, split), reader.maps_at(result), truth, result)


def depth_scores(pairs: Iterable[tuple[Array, Array]]) -> dict[str, Any]:
    """Gives the errors of depth maps in metres, from pairs of truth and result that have NaN for no label."""
    absolute = _PixelMean()
    squared = _PixelMean()
    relative = _PixelMean()
    close = _PixelMean()
    absolute_up_to = {range_m: _PixelMean() for range_m in _RANGES_M}
    true_pixels = 0

    for truth, result in pairs:
        is_known = np.isfinite(truth)
        is_in_both = is_known & np.isfinite(result)
        true_m = truth[is_in_both].astype(np.float64)
        error_m = np.abs(result[is_in_both] - true_m)

        true_pixels += int(is_known.sum())
        absolute.add(error_m)
        squared.add(np.square(error_m))
        relative.add(error_m / true_m)
        close.add(error_m <= _CLOSE_SHARE * true_m)
        for range_m, near in absolute_up_to.items():
            near.add(error_m[true_m <= range_m])

    coverage = _coverage(absolute.pixels, true_pixels)
    return {
        **{f"mae_{range_m}m": near.mean for range_m, near in absolute_up_to.items()},
        "mae": absolute.mean,
        "abs_rel": relative.mean,
        "within_5_percent": close.mean,
        **coverage,
        "rmse": float(np.sqrt(squared.total / squared.pixels)),
    }


def flow_scores(pairs: Iterable[tuple[Array, Array]]) -> dict[str, Any]:
    """Gives the end-point error in pixels and KITTI's outlier rate, from pairs of truth and result flow."""
    end_point = _PixelMean()
    outliers = _PixelMean()
    true_pixels = 0

    for truth, result in pairs:
        is_known = np.isfinite(truth).all(axis=-1)
        is_in_both = is_known & np.isfinite(result).all(axis=-1)
        true_px = truth[is_in_both]
        error_px = np.linalg.norm(result[is_in_both].astype(np.float64) - true_px, axis=-1)
        length_px = np.linalg.norm(true_px, axis=-1)

        true_pixels += int(is_known.sum())
        end_point.add(error_px)
        outliers.add((error_px > _OUTLIER_PX) & (error_px > _OUTLIER_SHARE * length_px))

    coverage = _coverage(end_point.pixels, true_pixels)
    return {"epe": end_point.mean, "outlier_rate": outliers.mean, **coverage}


def _coverage(scored_pixels: int, true_pixels: int) -> dict[str, Any]:
    """Gives the number of scored pixels and their share of the true ones, and refuses a comparison of none."""
    if not scored_pixels:
        raise EvmillError("No pixel has a label on both sides.")
    return {"pixels": scored_pixels, "coverage": scored_pixels / true_pixels}
