"""The event images of back-to-back windows, with their labels."""

from dataclasses import dataclass

import pandas as pd

from evmill.arrays import Array
from evmill.artifacts.storage.tables import ImageCells
from evmill.dataset.sample import decoded


@dataclass(frozen=True)
class Windows:
    """Gives event images like a list. In its tables, `frame` is the window's index and `t_us` its middle."""

    stored: ImageCells
    frames: pd.DataFrame
    boxes: pd.DataFrame
    ignored: pd.DataFrame
    """The regions to ignore of each window's nearest sample."""

    def __len__(self) -> int:
        return len(self.stored)

    def __getitem__(self, index: int) -> Array:
        row = range(len(self))[index]  # as in a list, it may count from the end or raise IndexError
        return decoded(self.stored.cell(row, "image"))


def without_withheld(boxes: pd.DataFrame, windows: pd.DataFrame, withheld: pd.DataFrame) -> pd.DataFrame:
    """Drops the windows' boxes whose object is withheld in the window's nearest sample."""
    sample_frames = windows["sample"].to_numpy()[boxes["frame"]]
    box_keys = pd.MultiIndex.from_arrays([sample_frames, boxes["track_id"]])
    withheld_keys = pd.MultiIndex.from_frame(withheld[["frame", "track_id"]])
    return boxes[~box_keys.isin(withheld_keys)].reset_index(drop=True)


def ignored_in_windows(ignored: pd.DataFrame, windows: pd.DataFrame) -> pd.DataFrame:
    """Gives each window the regions to ignore of its nearest sample, under the window's own `frame` and `t_us`."""
    by_sample = ignored.drop(columns="t_us").rename(columns={"frame": "sample"})
    joined = windows[["frame", "t_us", "sample"]].merge(by_sample, on="sample")
    return joined.drop(columns="sample")
