"""A publication's CSV files give back the values that were written, without a warning."""

import io

import numpy as np
import pandas as pd
import pytest

from evmill.dataset.exact_csv import read_exact_csv

pytestmark = pytest.mark.filterwarnings("error")


def test_floats_keep_every_bit():
    random = np.random.default_rng(0)
    scattered = random.normal(size=5000) * 10.0 ** random.integers(-300, 300, 5000)
    values = [*scattered.tolist(), 0.1 + 0.2, -0.0, 5e-324, np.inf, -np.inf]
    text = "t_us,value\n" + "".join(f"{row},{value!r}\n" for row, value in enumerate(values))

    table = read_exact_csv(io.BytesIO(text.encode()))

    assert table["value"].to_numpy().tobytes() == np.array(values).tobytes()


def test_texts_whole_numbers_and_blanks_stay_what_they_are():
    text = 't_us,utc,status,note,lat,alt\n1,2024-05-01T12:00:00,0x1F,"two\nlines",48.5,\n2,2024-05-01,0x20,a,None,\n'
    expected = {
        "t_us": [1, 2],
        "utc": ["2024-05-01T12:00:00", "2024-05-01"],
        "status": ["0x1F", "0x20"],
        "note": ["two\nlines", "a"],
        "lat": [48.5, np.nan],
        "alt": [np.nan, np.nan],
    }

    table = read_exact_csv(io.BytesIO(text.encode()))

    pd.testing.assert_frame_equal(table, pd.DataFrame(expected))
    table.loc[0, "lat"] = 0  # the table is the caller's to change


def test_a_table_without_floats():
    assert read_exact_csv(io.BytesIO(b"t_us,fix\n1,rtk\n")).to_dict("list") == {"t_us": [1], "fix": ["rtk"]}
