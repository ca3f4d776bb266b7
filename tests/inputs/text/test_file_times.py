from pathlib import Path

import numpy as np
import pytest

from evmill.errors import EvmillError, Notes
from evmill.inputs.text.file_times import TimeSource, timed_files
from evmill.inputs.text.timestamps import TimeList, read_times


@pytest.mark.parametrize(("numbers", "rows"), [([5, 6, 7], [5, 6, 7]), ([8, 9, 10], [7, 8, 9])])
def test_an_excerpt_counts_its_list_from_0_unless_its_last_file_would_have_no_line(numbers, rows):
    names = [f"{number}.png" for number in numbers]
    listed = TimeList(np.arange(10) * 40_000)
    timed = timed_files(Path("frames"), names, listed, TimeSource(timestamps=Path("t.txt")), "frames", Notes())
    assert timed.rows.tolist() == rows


def test_two_clocks_side_by_side_are_not_taken_for_exposures(tmp_path):
    path = tmp_path / "times.txt"
    path.write_text("0 900000\n40000 940000\n80000 980000\n")
    with pytest.raises(EvmillError, match="cannot tell which column is the time"):
        read_times(path, "frames", None, Notes())
