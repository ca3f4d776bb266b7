"""Puts reviewed boxes in the place of the model's."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from evmill.arrays import Array
from evmill.geometry.boxes import iou
from evmill.inputs.boxes.corrections_file import Correction
from evmill.labels.table import BOX, FRAME_BOX, box_table, join, named, rows_by_frame
from evmill.labels.tracking import assign

SAME_TRACK_IOU = 0.3
_SAME_BOX_IOU = 0.5

Placer = Callable[[str, Array], Array]
"""Takes boxes from the raw pixels of a view to where the model's lie."""


def with_corrections(model: pd.DataFrame, corrections: Mapping[int, Correction], place: Placer) -> pd.DataFrame:
    """The model's boxes that stand, and the reviewer's, which keep their own number as `review_id`."""
    is_replaced = replaced_rows(model, corrections, place)
    corrected = reviewed_boxes(corrections, place)
    ids = _track_ids(corrected, model[is_replaced], model[~is_replaced])
    standing = model[~is_replaced].assign(review_id=-1, firm=False)
    return join([standing, corrected.assign(track_id=ids)])


def replaced_rows(model: pd.DataFrame, corrections: Mapping[int, Correction], place: Placer) -> Array:
    """A frame that was reviewed whole loses all its boxes; any other, those that were deleted or drawn anew."""
    is_replaced, boxes, rows_of = np.zeros(len(model), bool), model[BOX].to_numpy(), rows_by_frame(model)
    for frame in corrections.keys() & rows_of.keys():
        correction, rows = corrections[frame], rows_of[frame]
        if correction.is_whole:
            is_replaced[rows] = True
            continue
        changed = [*correction.removed, *(box.box for box in correction.boxes if not box.ignored)]
        known = place(correction.view, np.array([*changed, *correction.kept]).reshape(-1, 4))
        overlap = np.nan_to_num(iou(boxes[rows], known))
        overlap[:, len(changed) :] *= 1.001  # a box that was drawn exactly over a kept one does not replace it
        for row, column in assign(overlap, _SAME_BOX_IOU):
            is_replaced[rows[row]] = column < len(changed)
    return is_replaced


def reviewed_boxes(corrections: Mapping[int, Correction], place: Placer, ignored: bool = False) -> pd.DataFrame:
    """The objects, or else the `ignored` regions. They lack their times, which the caller knows."""
    entries = [(frame, entry.view, box) for frame, entry in sorted(corrections.items()) for box in entry.boxes]
    entries = [(frame, view, box) for frame, view, box in entries if box.ignored == ignored]
    boxes = [box for _, _, box in entries]
    raw, views = np.array([box.box for box in boxes]).reshape(-1, 4), np.array([view for _, view, _ in entries], str)
    placed = np.empty_like(raw)
    for view in set(views.tolist()):
        placed[views == view] = place(view, raw[views == view])
    ids = np.array([box.track_id for box in boxes], np.int64)
    untracked = ids < 0
    table = box_table(
        frame=[frame for frame, _, _ in entries],
        track_id=np.where(untracked, ids.max(initial=0) + np.cumsum(untracked), ids),
        label=[box.label for box in boxes],
        source="corrected",
        **named(BOX, placed),
        **named(FRAME_BOX, np.where((views == "frame")[:, None], raw, np.nan)),
    )
    stated = np.array([np.nan if box.moving is None else box.moving for box in boxes], np.float64)
    table = table.assign(stated_moving=stated, review_id=ids, firm=np.array([box.firm for box in boxes], bool))
    return table[np.isfinite(placed).all(axis=1)].reset_index(drop=True)


def _track_ids(corrected: pd.DataFrame, replaced: pd.DataFrame, standing: pd.DataFrame) -> Array:
    """The model's ids change with the detector, so each reviewed track takes the id of the model track that it overlaps
    most. That way a track runs on through the frames that nobody reviewed."""
    ours, theirs = corrected["track_id"].to_numpy(), replaced["track_id"].to_numpy()
    our_boxes, their_boxes, their_rows = corrected[BOX].to_numpy(), replaced[BOX].to_numpy(), rows_by_frame(replaced)
    meetings = Counter[tuple[int, int]]()
    for frame, rows in rows_by_frame(corrected).items():
        others = their_rows.get(frame, np.empty(0, int))
        pairs = assign(iou(our_boxes[rows], their_boxes[others]), SAME_TRACK_IOU)
        meetings.update((ours[rows[row]], theirs[others[column]]) for row, column in pairs)
    frames_of, taken = _frames_by_track(corrected), _frames_by_track(standing[standing["track_id"].isin(theirs)])
    firm, held_firmly = set(ours[corrected["firm"].to_numpy()]), set()
    links: dict[int, int] = {}
    for (our_id, their_id), _ in meetings.most_common():
        if our_id in links or frames_of[our_id] & taken[their_id] or (our_id in firm and their_id in held_firmly):
            continue
        links[our_id] = their_id
        taken[their_id] |= frames_of[our_id]
        if our_id in firm:
            held_firmly.add(their_id)
    fresh = max(theirs.max(initial=0), standing["track_id"].to_numpy().max(initial=0)) + 1
    return np.array([links.get(number, fresh + number) for number in ours], np.int64)


def _frames_by_track(table: pd.DataFrame) -> defaultdict[int, set[int]]:
    frames = defaultdict[int, set[int]](set)
    for number, frame in zip(table["track_id"].tolist(), table["frame"].tolist(), strict=True):
        frames[number].add(frame)
    return frames
