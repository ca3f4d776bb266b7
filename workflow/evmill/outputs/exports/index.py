"""Gives what an export's files that span sequences are made from: each view's summary, and the dataset's splits."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from evmill.dataset.splits import rows_at
from evmill.json_files import read_json
from evmill.outputs.exports.writers import SUMMARY
from evmill.outputs.view_names import sequence_of

ExportSummary = dict[str, Any]
"""The facts on one view that a format's `write_sequence` passes to its `write_index`. They are stored as JSON."""


@dataclass(frozen=True)
class SplitImages:
    """Names the exported images of one view that lie in one split."""

    view: str
    split: str
    summary: ExportSummary
    positions: list[int]
    """The positions of those images in the summary's lists."""

    @property
    def frames(self) -> list[int]:
        return [self.summary["frames"][position] for position in self.positions]


@dataclass(frozen=True)
class Index:
    """Holds the dataset's classes and splits, and finds the summary of each exported view."""

    classes: list[str]
    splits: pd.DataFrame
    """The table has the columns `sequence`, `frame` and `split`."""
    folders: Mapping[str, Path]
    """The folder of each view's own files, by the view's name."""

    @cached_property
    def summaries(self) -> dict[str, ExportSummary]:
        """Reads the views' summaries, in the order of their names. A view that the export leaves out has none."""
        paths = {name: self.folders[name] / SUMMARY for name in sorted(self.folders)}
        return {name: read_json(path) for name, path in paths.items() if path.exists()}

    def split_images(self) -> Iterator[SplitImages]:
        """Divides each view's images among the splits. The summaries must be those of `ExportView.summary`."""
        rows_of = self.splits.groupby("sequence").indices
        frames = self.splits["frame"].to_numpy()
        splits = self.splits["split"].to_numpy(object)

        for view, summary in self.summaries.items():
            sequence = sequence_of(view)
            if sequence not in rows_of or sequence not in self.summaries:
                continue
            rows = rows_of[sequence]
            split_of_frame = dict(zip(frames[rows].tolist(), splits[rows], strict=True))
            by_split = _positions_by_split(summary, self.summaries[sequence], split_of_frame)
            for split, positions in sorted(by_split.items()):
                yield SplitImages(view, split, summary, positions)


def _positions_by_split(
    summary: ExportSummary, left: ExportSummary, split_of_frame: dict[int, str]
) -> dict[str, list[int]]:
    """Puts each of a view's images into the split of the left view's sample of the same instant."""
    images_us = np.array(summary["image_samples_us"], np.int64)
    rows = rows_at(images_us, np.array(left["samples_us"]), left["samples_us"])

    positions: dict[str, list[int]] = {}
    for position, row in enumerate(rows.tolist()):
        split = split_of_frame.get(left["samples"][row]) if row >= 0 else None
        if split:
            positions.setdefault(split, []).append(position)
    return positions
