"""What outsiders see of samples whose labels are withheld."""

import pandas as pd

from evmill.outputs.withholding import is_hidden, with_hidden_unlabelled


def test_samples_in_no_split_are_hidden_only_beside_withheld_ones():
    assert is_hidden(pd.Series(["train", None, "test"]), ["test"]).tolist() == [False, True, True]
    assert is_hidden(pd.Series(["train", None, "val"]), ["test"]).tolist() == [False, False, False]


def test_a_hidden_sample_keeps_only_the_flags_of_its_sensors():
    frames = pd.DataFrame({"labelled": True, "flags": ["dark doubtful_label"] * 2})
    public = with_hidden_unlabelled(frames, pd.Series([False, True]))
    assert public["flags"].tolist() == ["dark doubtful_label", "dark"]
