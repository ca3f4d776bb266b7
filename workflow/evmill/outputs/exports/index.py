"""What an export's files that span sequences are made from: each view's summary, and the dataset's splits."""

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

Summary = dict[str, Any]


@dataclass(frozen=True)
class Index:
    classes: list[str]
    splits: pd.DataFrame
    """sequence, frame and split."""
    folders: Mapping[str, Path]
    """Of each view's own files, by its name."""

    @cached_property
    def summaries(self) -> dict[str, Summary]:
        """A view that the export leaves out has none."""
        paths = {name: self.folders[name] / SUMMARY for name in sorted(self.folders)}
        return {name: read_json(path) for name, path in paths.items() if path.exists()}

    def split_images(self) -> Iterator[tuple[str, Summary, str, list[int]]]:
        """For summaries by `View.summary`: each view and split, with the positions of its images in the summary."""
        rows_of = self.splits.groupby("sequence").indices
        frames, splits = self.splits["frame"].to_numpy(), self.splits["split"].to_numpy(object)
        for name, summary in self.summaries.items():
            left = name.partition("@")[0]
            if left in rows_of and left in self.summaries:
                samples, samples_us = self.summaries[left]["samples"], self.summaries[left]["samples_us"]
                split_of = dict(zip(frames[rows_of[left]].tolist(), splits[rows_of[left]], strict=True))
                rows = rows_at(np.array(summary["image_samples_us"], np.int64), np.array(samples_us), samples_us)
                found = [split_of.get(samples[row]) if row >= 0 else None for row in rows.tolist()]
                for split in sorted(set(filter(None, found))):
                    yield name, summary, split, [place for place, own in enumerate(found) if own == split]
