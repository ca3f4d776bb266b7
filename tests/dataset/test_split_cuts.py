"""The cuts that keep a sequence's division when its samples change."""

import numpy as np

from evmill.dataset.split_cuts import cuts_of, split_at

FRACTIONS = {"train": 0.5, "val": 0, "test": 0.5}
T_US = 1000 * np.arange(10)
SPLITS = ["train"] * 4 + [""] * 2 + ["test"] * 4


def test_a_cut_lies_in_the_middle_of_its_gap():
    assert cuts_of(T_US, np.array(SPLITS, object), FRACTIONS, 3000) == [4500]


def test_a_trimmed_sequence_keeps_its_splits_and_its_gap():
    assert split_at(T_US[2:], [4500], FRACTIONS, 3000).tolist() == SPLITS[2:]
