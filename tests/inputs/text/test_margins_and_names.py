"""What stands around a table's rows, and what the names of files and keys spell."""

from pathlib import Path

import pytest

from evmill.config.manifest import Manifest
from evmill.config.splits import Splits
from evmill.config.yaml_file import read_mapping, write_mapping
from evmill.errors import EvmillError, Notes
from evmill.inputs.text.file_names import spelled_times
from evmill.inputs.text.lines import find_layout, lines_of, number_column, rows_of
from evmill.inputs.text.timestamps import read_times

ROWS = "20,1,2,1\n30,3,4,0\n40,5,6,1\n"


def first_column(tmp_path, text, notes):
    (tmp_path / "a.csv").write_text(text)
    path = tmp_path / "a.csv"
    layout = find_layout(path, notes=notes)
    rows = list(rows_of(path, layout, list(lines_of(path))[layout.first_line :], layout.first_line))
    columns = [number_column(path, rows, place) for place in range(layout.width)]
    return columns[0].tolist()


@pytest.mark.parametrize("header", ["", "t,x,y,p\n"])
@pytest.mark.parametrize(
    "first", ["10,1,2", "10", "1O,1,2,1", "10,?,?,1", "10,1,2,1,10,1,2,1", "\0\0\0,1,2,1", "10,1,,"]
)
def test_a_damaged_first_row_is_refused_like_any_other(header, first, tmp_path):
    with pytest.raises(EvmillError, match=f"line {2 if header else 1}"):
        first_column(tmp_path, f"{header}{first}\n{ROWS}", Notes())


@pytest.mark.parametrize(
    ("text", "named"),
    [
        (f"Drive 3 of 2024\nt,x,y,p\n{ROWS}", "Drive 3"),
        (f"width,346\nheight,260\nt,x,y,p\n{ROWS}", "width,346"),
        (f"2024-05-17\n{ROWS}", "2024-05-17"),
        (f"t,x,y,p\n{ROWS}Total,9,12,2\nMean,3,4,0.67\n", "Mean,3"),
        (f"{ROWS}\nRecording stopped after 3 events\n", "Recording stopped"),
    ],
)
def test_titles_and_totals_are_named(text, named, tmp_path):
    notes = Notes()
    assert first_column(tmp_path, text, notes) == [20, 30, 40]
    assert any(named in entry.sentence for entry in notes.entries)


def test_joined_logs_repeat_their_header(tmp_path):
    assert first_column(tmp_path, f"t,x,y,p\n{ROWS}t,x,y,p\n50,1,1,1\n", Notes()) == [20, 30, 40, 50]


@pytest.mark.parametrize(
    ("text", "t_us"),
    [
        ("n;time_us\n0;960.000\n1;1.000.000\n2;1.040.000\n", [960_000, 1_000_000, 1_040_000]),
        ('n,time_us\n0,"960,000"\n1,"1,000,000"\n', [960_000, 1_000_000]),
        ("n,time\n-,ms\n0,1000\n1,2000\n", [1_000_000, 2_000_000]),
        ("n,time_s\n0,\uff11.\uff15\n1,2\n", [1_500_000, 2_000_000]),
        ("1970-01-01T02:00:01.5+02:00\n02.01.1970 00:00:00,25\n", [1_500_000, 86_400_250_000]),
        ("time_s,status\n0.5,ok\n1,late\n", [500_000, 1_000_000]),
    ],
)
def test_time_lists(text, t_us, tmp_path):
    (tmp_path / "t.csv").write_text(text, encoding="utf-8")
    assert read_times(tmp_path / "t.csv", "frames", None, Notes()).t_us.tolist() == t_us


@pytest.mark.parametrize(
    "name",
    [
        "2024-05-17_13-02-25.{ms:03d}",
        "cam2_20240517T130225_{ms:03d}000",
        "20240517-130225.{ms:03d}000",
        "1715950945_{ms:03d}000000",
        "1715950945.{ms:03d}",
        "1715950945{ms:03d}",
        "1715950945{ms:03d}0000",
        "cam0_{i:04d}_1715950945{ms:03d}000",
        "n015-2018-07-24-11-22-45+0800__CAM__1715950945{ms:03d}000",
    ],
)
def test_times_in_names(name):
    names = [name.format(i=i, ms=40 * i) + ".png" for i in range(5)]
    t_us = spelled_times(Path("frames"), names, "frames", None, Notes())
    assert t_us.tolist() == [1715950945_000000 + 40_000 * i for i in range(5)]


@pytest.mark.parametrize("name", ["{:06d}", "cam2_{}", "20240517_130225_{:03d}", "1715950945_{:06d}"])
def test_names_that_only_count(name):
    assert spelled_times(Path("frames"), [f"{name.format(i)}.png" for i in range(5)], "frames", None, Notes()) is None


@pytest.mark.parametrize("name", ["2024_05_17", "1.10", "1e3", "+7", "007", "0x1F", "2024-05-17", "12", "no"])
def test_yaml_names_stay_names(name, tmp_path):
    path = tmp_path / "a.yaml"
    path.write_text(
        f"splits: {{sequences: {{{name}: test}}}}\nown: {{tags: {{at: {name}}}, sync: {{offset_us: 1_000}}}}"
    )
    for _ in range(2):
        content = read_mapping(path)
        manifest = Manifest.model_validate(content["own"])
        assert Splits.model_validate(content["splits"]).sequences == {name: "test"}
        assert (manifest.tags, repr(manifest.sync.offset_us), str(manifest.sync.offset_us)) == (
            {"at": name},
            "1000",
            "1000",
        )
        write_mapping(path, content)
