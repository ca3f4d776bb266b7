"""Masks between key frames, and the tracks of events, with a segmenter that fills each box."""

import numpy as np
import pandas as pd

from evmill.geometry.boxes import covered_by
from evmill.labels.masks.carrying import key_rows, masks_of
from evmill.labels.masks.coding import encode
from evmill.labels.masks.event_tracks import event_tracks
from evmill.labels.table import box_table

SIZE = (100, 60)


class FilledBoxes:
    def outlines(self, bgr, boxes):
        return [covered_by(box[None], SIZE) for box in boxes]


def test_a_short_track_between_key_frames_gets_one_of_its_own():
    t_us = 40_000 * np.arange(12)
    assert key_rows(t_us, [np.arange(12)]).tolist() == [0, 5, 10, 11]
    assert key_rows(t_us, [np.arange(12), np.array([6, 7, 8])]).tolist() == [0, 5, 7, 10, 11]


def test_a_pixel_that_two_masks_claim_goes_to_the_nearer_object():
    boxes = box_table(frame=[0, 0], track_id=[1, 2], x=[9.5, 19.5], y=9.5, w=20, h=20, distance_m=[5, 9])
    black = np.zeros((60, 100, 3), np.uint8)
    ((_, masks),) = masks_of(boxes.assign(row=0), np.array([0]), np.array([0]), lambda row: black, FilledBoxes())
    assert {track: mask.sum() for track, mask in masks} == {1: 400, 2: 200}


def test_a_mask_moves_with_its_box_to_the_time_of_an_event():
    """The box covers columns 30 to 39 at 40 ms. At 0.5 px a millisecond, it covers 38 to 47 at 56 ms."""
    samples_us = np.array([0, 40_000, 80_000])
    boxes = box_table(frame=[0, 1, 2], t_us=samples_us, track_id=7, x=[9.5, 29.5, 49.5], y=9.5, w=10, h=10)
    mask = covered_by(np.array([[29.5, 9.5, 10, 10]]), SIZE)
    masks = pd.DataFrame({"t_us": [40_000], "track_id": [7], "rle": [encode(mask)]})
    places = np.array([[32.0, 15], [46, 15]])
    assert event_tracks(np.full(2, 56_000), places, samples_us, boxes, masks, SIZE).tolist() == [-1, 7]
