"""A review applied to proposed boxes, on an event camera whose grid is its raw image."""

import numpy as np

from evmill.artifacts.frame_moves import FrameMoves
from evmill.geometry.camera import Camera
from evmill.geometry.rig import Calibration
from evmill.inputs.boxes.corrections_file import Correction, ReviewedBox
from evmill.labels.correcting import correct
from evmill.labels.placing import BoxPlacer
from evmill.labels.proposals import Proposals
from evmill.labels.table import box_table

SAMPLES = {"frame": np.arange(3), "t_us": np.array([0, 40_000, 80_000])}


def placer():
    """The grid is 100 x 60 px, and a mask hides all from column 70 on."""
    visible = np.ones((60, 100), bool)
    visible[:, 70:] = False
    return BoxPlacer(SAMPLES, Calibration(event_camera=Camera((100, 60))), FrameMoves(None, None), visible)


def cars(frames, x, track_ids=1):
    table = box_table(frame=frames, track_id=track_ids, label="car", x=x, y=10, w=10, h=10)
    return table.assign(stated_moving=np.nan)


def test_only_a_review_of_a_whole_frame_labels_it_and_replaces_its_regions_to_ignore():
    proposed = Proposals(cars([0], 10), np.array([True, False, False]), ignored=cars([0, 1, 2], 40))
    drawn = (ReviewedBox(7, "car", (20, 30, 10, 10)),)
    corrections = {1: Correction(1, "event", drawn), 2: Correction(2, "event", drawn, is_whole=False)}

    corrected = correct(proposed, corrections, placer())
    assert corrected.is_reviewed.tolist() == [False, True, False]
    assert corrected.is_labelled.tolist() == [True, True, False]
    assert corrected.ignored["frame"].tolist() == [0, 2]
    assert corrected.boxes[["t_us", "x"]].to_numpy().tolist() == [[0, 10], [40_000, 20], [80_000, 20]]


def test_boxes_off_the_grid_or_under_the_mask_are_dropped_and_counted():
    boxes = cars([0, 0, 0, 0], x=[10, -50, 80, 85], track_ids=[1, 2, 3, 4])
    corrected = correct(Proposals(boxes, np.ones(3, bool)), {}, placer())
    assert corrected.boxes["x"].tolist() == [10]
    assert (corrected.outside, corrected.masked) == (1, 2)
