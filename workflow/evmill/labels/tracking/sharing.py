"""Keeps an object from being a label in two splits of one sequence."""

from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from evmill.arrays import Array
from evmill.geometry.boxes import iou
from evmill.labels.table import BOX

_SAME_PLACE_IOU = 0.7
"""Two standing boxes of one class that overlap this much are taken for one object."""
_ENDING_US = 2_000_000
"""A split's last stretch of this length shows which objects stand where when it ends."""


def boxes_to_withhold(boxes: pd.DataFrame, splits: Array) -> Array:
    """Tells for each box whether its object is a label in another split: the one in which it has the most boxes.

    `splits` has the split of each box, or "" for a box that is in none.
    """
    table = boxes.assign(split=splits).reset_index(drop=True)
    table["object"] = _object_numbers(table)
    is_in_split = table["split"] != ""

    counts = table[is_in_split].groupby(["object", "split"], sort=False).size().reset_index(name="count")
    largest = counts.sort_values("count", ascending=False, kind="stable").drop_duplicates("object")
    home_split = table["object"].map(largest.set_index("object")["split"])
    return np.asarray(is_in_split & (table["split"] != home_split))


def _object_numbers(table: pd.DataFrame) -> Array:
    """Numbers the object of each box. Tracks that stand at one place in two splits are one object, lost in between."""
    tracks, track_ids = pd.factorize(table["track_id"])
    is_standing = ~table["moving"] & (table["split"] != "")
    standing = table.assign(track=tracks)[is_standing]
    blocks = [block for _, block in standing.groupby("split", sort=False)]

    links = [np.empty((0, 2), np.int64)]
    for earlier, later in pairwise(blocks):
        is_near_end = earlier["t_us"] >= earlier["t_us"].max() - _ENDING_US
        at_end = earlier[is_near_end].drop_duplicates("track", keep="last")
        links.append(_tracks_at_same_place(at_end, later.drop_duplicates("track")))
        # The object may also have been lost and found again within the earlier split.
        links.append(_tracks_at_same_place(at_end, earlier.drop_duplicates("track", keep="last")))

    pairs = np.concatenate(links)
    graph = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(track_ids), len(track_ids)))
    _, object_of_track = connected_components(graph, directed=False)
    return np.asarray(object_of_track[tracks])


def _tracks_at_same_place(first: pd.DataFrame, second: pd.DataFrame) -> Array:
    """Gives the pairs of tracks, one from each table, whose boxes have one class and one place. Its shape is (n, 2)."""
    is_same_place = iou(first[BOX].to_numpy(), second[BOX].to_numpy()) >= _SAME_PLACE_IOU
    is_same_class = first["label"].to_numpy()[:, None] == second["label"].to_numpy()
    first_rows, second_rows = np.nonzero(is_same_place & is_same_class)
    return np.column_stack([first["track"].to_numpy()[first_rows], second["track"].to_numpy()[second_rows]])
