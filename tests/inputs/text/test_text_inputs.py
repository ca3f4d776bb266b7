"""Text as people save it gives the clean file's result, or a message that names the setting."""

import numpy as np
import pytest

import evmill
from evmill.config.yaml_file import read_mapping
from evmill.errors import EvmillError, Notes
from evmill.inputs.boxes.box_files import read_boxes
from evmill.inputs.lidar.pose_files import read_poses
from evmill.inputs.lidar.sensor_tables import read_sensor_table
from evmill.inputs.text.timestamps import read_times
from support.event_bytes import rows
from support.project import random_events

pytestmark = pytest.mark.filterwarnings("ignore::evmill.EvmillWarning")
EVENTS = random_events(0, 300, span_us=9000, start_us=3811)
TIMES = [1_000_000 + 40_001 * i for i in range(30)]


def lines(table, delimiter=","):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in table)


FORMS = {
    "plain": lambda t: lines(t).encode(),
    "spaces": lambda t: lines(t, "   ").encode(),
    "tabs": lambda t: lines(t, "\t").encode(),
    "bom": lambda t: lines(t).encode("utf-8-sig"),
    "utf-16": lambda t: lines(t, "\t").encode("utf-16"),
    "utf-16 without mark": lambda t: lines(t).encode("utf-16-be"),
    "crlf": lambda t: lines(t).replace("\n", "\r\n").encode(),
    "no last newline": lambda t: lines(t).strip().encode(),
    "decimal commas": lambda t: lines(t, ";").replace(".", ",").encode(),
    "upper case": lambda t: lines(t).upper().encode(),
    "reversed columns": lambda t: lines(row[::-1] for row in t).encode(),
    "quoted": lambda t: lines([f'"{cell}"' for cell in row] for row in t).encode(),
    "title and blanks": lambda t: ("Aufnahme Süd, 3 May\n\n" + lines(t[:3]) + "\n,,,\n" + lines(t[3:]) + "\n\n").encode(
        "cp1252"
    ),
    "commented header": lambda t: ("# " + lines(t, " ")).encode(),
}


@pytest.fixture(params=FORMS)
def saved(request, tmp_path):
    def save(*table):
        (tmp_path / "table.csv").write_bytes(FORMS[request.param](list(table)))
        return tmp_path / "table.csv"

    return save


def events_of(path, **options):
    return np.concatenate(list(evmill.read_events(path, **options)))


@pytest.mark.parametrize(("unit", "spell"), [("s", "{:.6f}"), ("ms", "{:.3f}"), ("us", "{:.0f}"), ("ns", "{:.0f}")])
def test_events(saved, unit, spell):
    factor = {"s": 1e-6, "ms": 1e-3, "us": 1, "ns": 1e3}[unit]
    path = saved(
        [f"time_{unit}", "x", "y", "polarity"],
        *([spell.format(t * factor), x, y, 2 * p - 1] for t, x, y, p in rows(EVENTS)),
    )
    assert np.array_equal(events_of(path), EVENTS.records())


def test_a_blank_column_of_times_is_not_made_up_from_the_index(tmp_path):
    (tmp_path / "times.csv").write_text(lines([["frame", "timestamp_s"], *([i, ""] for i in range(9))]))
    with pytest.raises(EvmillError, match="line 2"):
        read_times(tmp_path / "times.csv", "frames", None, Notes())


def test_frame_times(saved):
    path = saved(["frame", "timestamp_s"], *([i, f"{t / 1e6:.6f}"] for i, t in enumerate(TIMES)))
    assert read_times(path, "frames", None, Notes()).t_us.tolist() == TIMES


def test_a_single_column_of_seconds(saved):
    assert (
        read_times(saved(["time"], *([f"{t / 1e6:.6f}"] for t in TIMES)), "frames", None, Notes()).t_us.tolist()
        == TIMES
    )


def test_poses(saved):
    path = saved(
        ["timestamp", "tx", "ty", "tz", "qx", "qy", "qz", "qw"],
        *([t / 1e6, 0.5 * i, 2, 3, 0, 0, 0.6, 0.8] for i, t in enumerate(TIMES)),
    )
    t_us, poses = read_poses(path, np.array(TIMES), Notes())
    assert t_us.tolist() == TIMES
    assert np.allclose(poses[1], [[0.28, -0.96, 0, 0.5], [0.96, 0.28, 0, 2], [0, 0, 1, 3], [0, 0, 0, 1]])


def test_mot_labels(saved):
    path = saved(
        ["frame", "id", "bb_left", "bb_top", "bb_width", "bb_height", "conf"],
        *([i, 7, 11.5, 21.5, 30.25, 40, 0.5] for i in range(1, 6)),
    )
    assert [box[1:6] for box in read_boxes(path).boxes] == [(i, 7, "-1", (10, 20, 30.25, 40), 0.5) for i in range(5)]


def test_imu_table(saved):
    table = read_sensor_table(saved(["t_ms", "ax"], *([t / 1000, 0.25] for t in TIMES)), "imu", None, Notes())
    assert [column.tolist() for column in table.values()] == [TIMES, [0.25] * 30]


@pytest.mark.parametrize("spell", ["{:d}", "{:d}000", "{:d}e-3", "{:d}e-6"])
def test_an_unstated_frame_unit_follows_from_the_rate_and_is_announced(spell, tmp_path):
    (tmp_path / "t.txt").write_text(lines([spell.format(t)] for t in TIMES))
    notes = Notes()
    assert read_times(tmp_path / "t.txt", "frames", None, notes).t_us.tolist() == TIMES
    assert bool(notes.notices) == (spell != "{:d}")


@pytest.mark.parametrize(("unit", "spell"), [("ms", lambda t: f"{t / 1000:.3f}"), ("ns", lambda t: t * 1000)])
def test_an_ambiguous_event_unit_is_refused_until_it_is_set(unit, spell, tmp_path):
    (tmp_path / "e.txt").write_text(lines(((spell(t), x, y, p) for t, x, y, p in rows(EVENTS)), " "))
    with pytest.raises(EvmillError, match=f"could be in .*{unit}.*time_unit"):
        events_of(tmp_path / "e.txt")
    assert np.array_equal(events_of(tmp_path / "e.txt", time_unit=unit), EVENTS.records())


def test_a_guess_is_never_silent(tmp_path):
    (tmp_path / "e.txt").write_text(lines(((x, y, p, t) for t, x, y, p in rows(EVENTS)), " "))
    with pytest.warns(evmill.EvmillWarning) as caught:
        assert np.array_equal(events_of(tmp_path / "e.txt"), EVENTS.records())
    assert ["read as x, y, p, t" in str(caught[0].message), "read as us" in str(caught[1].message)] == [True, True]


def test_dates_and_exposure_spans(tmp_path):
    (tmp_path / "kitti.txt").write_text("2011-09-26 13:02:25.964389445\n2011-09-26 13:02:26.064785664\n")
    assert read_times(tmp_path / "kitti.txt", "frames", None, Notes()).t_us.tolist() == [
        1317042145964389,
        1317042146064786,
    ]
    (tmp_path / "dsec.txt").write_text(
        "# exposure_start_timestamp_us, exposure_end_timestamp_us\n1000, 3000\n51000, 55000\n"
    )
    times = read_times(tmp_path / "dsec.txt", "frames", None, Notes())
    assert (times.t_us.tolist(), times.exposure_us.tolist()) == ([2000, 53000], [2000, 4000])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0\n40000\n40000\n", "line 3: time goes from 40000 to 40000"),
        ("0\n40000\nabout 9\n120000\n", "line 3"),
        ("4O000\n80000\n120000\n", "line 1"),
        ("1\n2\n3\n", "could be in.*time_unit"),
        ("nothing here\n", "no row of numbers"),
    ],
)
def test_bad_time_lists_name_the_line(text, message, tmp_path):
    (tmp_path / "t.txt").write_text(text)
    with pytest.raises(EvmillError, match=message):
        read_times(tmp_path / "t.txt", "frames", None, Notes())


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
def test_yaml_in_any_unicode(encoding, tmp_path):
    (tmp_path / "a.yaml").write_bytes(
        "rig: 010\r\ntags: {area: Süd, lit: no, at: 12:30}\r\nk: 1e-3\r\n".encode(encoding)
    )
    assert read_mapping(tmp_path / "a.yaml") == {
        "rig": "010",
        "tags": {"area": "Süd", "lit": "no", "at": "12:30"},
        "k": 0.001,
    }


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{i}: &a{i} [*a{i - 1}, *a{i - 1}]\n" for i in range(1, 60))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"a: 1\nb: 2\na: 3\n", "line 3.*given twice"),
        (b"a:\n\tb: 1\n", "line 2.*spaces, not tabs"),
        (b"area: S\xfcd\n", "line 1: not Unicode"),
        (b"a: " + b"[" * 5000, "levels of nesting"),
        (BOMB.encode(), "500,000 values"),
        (b"a: &a [*a]\n", "500,000 values"),
        (b"a: !!python/object/apply:os.getcwd []\n", "not valid YAML"),
        (b"- a\n", "key: value"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_yaml_is_refused(content, message, tmp_path):
    (tmp_path / "a.yaml").write_bytes(content)
    with pytest.raises(EvmillError, match=message):
        read_mapping(tmp_path / "a.yaml")


@pytest.mark.parametrize("cell", ["NaN", "inf", "n/a", "#DIV/0!", "about 1.02"])
@pytest.mark.parametrize("row", ["{},0", "0,{},1.5"])
def test_a_spoilt_first_row_is_no_title(cell, row, tmp_path):
    header, rest = ("time_s,index", "1.06,1\n1.1,2") if row[0] == "{" else ("index,time_s,exposure_ms", "1,1.06,1.5")
    (tmp_path / "t.csv").write_text(f"{header}\n{row.format(cell)}\n{rest}\n", encoding="utf-8")
    with pytest.raises(EvmillError, match="line 2"):
        read_times(tmp_path / "t.csv", "frames", None, Notes())


def test_a_row_of_totals_is_no_frame(tmp_path):
    (tmp_path / "t.csv").write_text("index,time_s,exposure_ms\n0,1.02,1\n1,1.06,1\nTotal,2.08,2\n")
    notes = Notes()
    assert read_times(tmp_path / "t.csv", "frames", None, notes).t_us.tolist() == [1_020_000, 1_060_000]
    assert "Total,2.08,2" in notes.notices[0]


def test_a_sensor_table_keeps_a_first_row_that_has_a_gap(tmp_path):
    (tmp_path / "imu.csv").write_text("t_us,ax,ay\n1000,NaN,2\n2000,1,2\n")
    assert read_sensor_table(tmp_path / "imu.csv", "imu", None, Notes())["t_us"].tolist() == [1000, 2000]


def test_event_times_with_thousands_points_are_refused(tmp_path):
    (tmp_path / "e.csv").write_text("t_us;x;y;p\n1.000;1;2;0\n1.137;3;4;1\n")
    with pytest.raises(EvmillError, match="thousands mark"):
        events_of(tmp_path / "e.csv")
