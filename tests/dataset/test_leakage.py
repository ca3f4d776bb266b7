"""An instant that two sequences share may not be in two splits."""

import numpy as np
import pytest

from evmill.dataset.leakage import refuse_leak
from evmill.dataset.splits import Overlap
from evmill.errors import EvmillError

TABLES = {
    "a": {"t_us": np.array([0, 1_000_000]), "split": np.array(["train", "train"], object)},
    "b": {"t_us": np.array([0]), "split": np.array(["test"], object)},
}


def shared_at(t_us):
    return Overlap(("a", "b"), (np.array([t_us]), np.array([t_us])))


def test_an_instant_in_two_splits_is_refused():
    with pytest.raises(EvmillError, match="in train for one and in test for the other"):
        refuse_leak(shared_at(20_000), TABLES)


def test_an_instant_that_one_sequence_has_in_no_split_is_no_leak():
    refuse_leak(shared_at(1_000_000), TABLES)
