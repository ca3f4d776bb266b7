"""Artifacts check what is written to them, and answer questions about what they hold."""

import numpy as np
import pytest

from evmill.artifacts.cuts import Trimmed
from evmill.artifacts.dataset import SequenceSplit


def test_a_trim_keeps_its_start_and_not_its_end(tmp_path):
    trim = Trimmed(tmp_path)
    trim.info.write({"start_us": 10, "end_us": 20})
    assert trim.keeps(np.array([9, 10, 19, 20])).tolist() == [False, True, True, False]


def test_a_file_without_its_declared_keys_is_not_written(tmp_path):
    split = SequenceSplit(tmp_path)
    with pytest.raises(ValueError, match="splits.parquet must have t_us, split"):
        split.table.write({"frame": [0]})
    with pytest.raises(ValueError, match="cuts.json must have span_us"):
        split.cuts.write({"at_us": []})
    assert not list(tmp_path.iterdir())
