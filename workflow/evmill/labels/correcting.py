"""Applies a review to a sequence's proposed boxes, and puts the result in its final place."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from evmill.arrays import Array
from evmill.inputs.boxes.corrections_file import Correction
from evmill.labels.grid import to_grid
from evmill.labels.placing import BoxPlacer
from evmill.labels.proposals import Proposals
from evmill.labels.reviewing.audit import labels_digest
from evmill.labels.reviewing.corrections import reviewed_regions
from evmill.labels.table import join
from evmill.labels.tracking.tracks import renumbered


@dataclass(frozen=True)
class CorrectedLabels:
    """A sequence's boxes after review."""

    boxes: pd.DataFrame
    """The boxes on the grid, in the order of frames and tracks."""
    ignored: pd.DataFrame
    """The regions that are neither object nor background."""
    for_review: pd.DataFrame
    """The boxes before any correction, each with its place in the frame."""
    digest: str
    """A hash of the labels before any correction."""
    is_reviewed: Array
    """For each sample, whether a reviewer has answered for all of it."""
    is_labelled: Array
    """For each sample, whether the proposals or a reviewer cover it."""
    outside: int
    """The number of boxes that were dropped since they lie outside the grid."""
    masked: int
    """The number that were dropped since they lie under a mask."""


def correct(proposed: Proposals, corrections: dict[int, Correction], placer: BoxPlacer) -> CorrectedLabels:
    """Numbers the proposed tracks, applies the corrections of each frame, and places the boxes on the grid."""
    # The ids are given before the corrections, so that no edit changes another track's id.
    uncorrected = placer.final(proposed.boxes).boxes
    model = renumbered(placer.unmasked(proposed.boxes), first=uncorrected)
    placed = placer.final(placer.corrected(model, corrections))

    # In a frame that was reviewed as a whole, only the reviewer's regions count.
    whole_frames = [frame for frame, correction in corrections.items() if correction.is_whole]
    proposed_regions = proposed.ignored[~proposed.ignored["frame"].isin(whole_frames)]
    drawn_regions = reviewed_regions(corrections, partial(to_grid, placer.calibration))

    frames = placer.samples["frame"]
    is_reviewed = np.isin(frames, whole_frames)
    return CorrectedLabels(
        boxes=placed.boxes.sort_values(["frame", "track_id"], kind="stable", ignore_index=True),
        ignored=placer.final(join([proposed_regions, drawn_regions])).boxes,
        for_review=placer.with_frame_boxes(model),
        digest=labels_digest(uncorrected, frames[proposed.labelled]),
        is_reviewed=is_reviewed,
        is_labelled=proposed.labelled | is_reviewed,
        outside=placed.outside,
        masked=placed.masked + len(proposed.boxes) - len(model),
    )
