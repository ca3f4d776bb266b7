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
_EDGE_US = 2_000_000
"""A split's last stretch of this length shows which objects stand where when it ends."""


def boxes_to_withhold(boxes: pd.DataFrame, splits: Array) -> Array:
    """Gives True for each box whose object has more boxes in another split. `splits` has each box's, or ""."""
    table = boxes.assign(split=splits).reset_index(drop=True)
    table["object"] = _objects(table)
    in_splits = table[table["split"] != ""]
    counts = in_splits.groupby(["object", "split"], sort=False).size().reset_index(name="count")
    homes = counts.sort_values("count", ascending=False, kind="stable").drop_duplicates("object")
    home = table["object"].map(homes.set_index("object")["split"])
    return np.asarray((table["split"] != "") & (table["split"] != home))


def _objects(table: pd.DataFrame) -> Array:
    """Numbers the object of each box. Tracks that stand at one place in two splits are one object, lost in between."""
    tracks, ids = pd.factorize(table["track_id"])
    standing = table.assign(track=tracks)[~table["moving"] & (table["split"] != "")]
    blocks = [block for _, block in standing.groupby("split", sort=False)]
    links = [np.empty((0, 2), np.int64)]
    for earlier, later in pairwise(blocks):
        last = earlier[earlier["t_us"] >= earlier["t_us"].max() - _EDGE_US].drop_duplicates("track", keep="last")
        for first in (later.drop_duplicates("track"), earlier.drop_duplicates("track", keep="last")):
            is_same = iou(last[BOX].to_numpy(), first[BOX].to_numpy()) >= _SAME_PLACE_IOU
            is_same &= last["label"].to_numpy()[:, None] == first["label"].to_numpy()
            ours, theirs = np.nonzero(is_same)
            links.append(np.column_stack([last["track"].to_numpy()[ours], first["track"].to_numpy()[theirs]]))
    pairs = np.concatenate(links)
    graph = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(ids), len(ids)))
    return np.asarray(connected_components(graph, directed=False)[1][tracks])
