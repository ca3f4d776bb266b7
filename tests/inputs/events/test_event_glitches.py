"""A glitch costs its own events, and whatever else a file holds is used or named."""

import aedat
import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from evmill.arrays import Events
from evmill.errors import EvmillError
from evmill.events.order import Repairs, in_order
from evmill.inputs.events import aedat4
from evmill.inputs.events.event_files import EventFile
from evmill.inputs.events.source import EventOptions, join_columns
from support import event_bytes
from support.event_bytes import WRITERS, aedat4_packet, rows
from support.project import random_events
from support.shared import real

EVENTS = random_events(0, 2000, span_us=200_000, start_us=5000)


def read(path, **options):
    source = EventFile(path, EventOptions(**options))
    return rows(Events.join(list(source))), source.found


@pytest.mark.parametrize("name", ["evt2", "evt3", "dat", "aedat4", "dsec", "npy-xytp", "parquet", "text", "ros2"])
def test_a_stray_place_is_dropped_but_a_wrong_size_is_refused(name, tmp_path):
    stray = Events.of([EVENTS.t[900]], [5], [2000], [1])
    WRITERS[name](tmp_path / "one", Events.join([EVENTS[:900], stray, EVENTS[900:]]))
    events, found = read(tmp_path / "one", size=(64, 48))
    assert (events, found.notes.count("dropped", "events")) == (rows(EVENTS), 1)
    WRITERS[name](tmp_path / "many", Events.of(EVENTS.t, EVENTS.x + 2, EVENTS.y, EVENTS.p))
    with pytest.raises(EvmillError, match="outside the 64x48 sensor; events reach x=65.*keep_good_part"):
        read(tmp_path / "many", size=(64, 48))


@pytest.mark.parametrize("line", ["5,-1,3,1", "5,1.5,3,1", "5,1,3,7", "nan,1,3,1", "5,1,3", "5,1,#N/A,1", "#N/A,1,3,1"])
def test_a_faulty_line_is_dropped(line, tmp_path):
    lines = [",".join(map(str, row)) for row in rows(EVENTS)]
    (tmp_path / "a.csv").write_text("\n".join(["t_us,x,y,p", *lines[:1500], line, *lines[1500:]]))
    events, found = read(tmp_path / "a.csv")
    assert (events, found.notes.count("dropped", "events")) == (rows(EVENTS), 1)


@pytest.mark.parametrize(
    ("header", "line", "unused"),
    [
        ("row,t_us,x,y,p,label\n", "{i},{t},{x},{y},{p},car", ["column label", "column row"]),
        ("x_rect;x;y;host time;t_us;p\n", "{x},5;{x};{y};7;{t};{word}", ["column host time", "column x_rect"]),
        ("", "{i} {t} {x} {y} {p} 0", ["column 1", "column 6"]),
    ],
)
def test_further_columns_are_named(header, line, unused, tmp_path):
    lines = (line.format(i=i, t=t, x=x, y=y, p=p, word=["OFF", "ON"][p]) for i, (t, x, y, p) in enumerate(rows(EVENTS)))
    (tmp_path / "a.csv").write_text(header + "\n".join(lines))
    events, found = read(tmp_path / "a.csv")
    assert (events, sorted(entry.what for entry in found.notes.entries)) == (rows(EVENTS), unused)


@pytest.mark.parametrize(
    "header",
    [
        "t,x@346,y@260,on",
        "# width: 346, height: 260\nt,x,y,p",
        "%geometry:346,260\nt,x,y,p",
        "% evt 3.0\n% geometry 346x260",
    ],
)
def test_a_text_header_states_the_size(header, tmp_path):
    (tmp_path / "a.csv").write_text("\n".join([header, *(",".join(map(str, row)) for row in rows(EVENTS))]))
    events, found = read(tmp_path / "a.csv")
    assert (events, found.size) == (rows(EVENTS), (346, 260))


def test_attributes_metadata_and_extra_arrays_state_the_size(tmp_path):
    columns = {name: getattr(EVENTS, name) for name in "txyp"}
    np.savez(tmp_path / "a.npz", **columns, width=346, height=260, note=np.array("sunny"))
    pq.write_table(pa.table(columns, metadata={"width": "346", "height": "260"}), tmp_path / "a.parquet")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update({f"events/{name}": values for name, values in columns.items()})
        file.attrs["sensor_resolution"] = (260, 346)
    assert [read(tmp_path / f"a.{suffix}")[1].size for suffix in ("npz", "parquet", "h5")] == [(346, 260)] * 3
    assert [entry.what for entry in read(tmp_path / "a.npz")[1].notes.entries] == ["array note"]


@pytest.mark.parametrize(
    ("lines", "size"),
    [
        ("% system_ID 21\n", (640, 480)),
        ("% evt 2.0\n% system_ID 39\n% integrator_name Prophesee\n", (1280, 720)),
        ("% evt 2.0\n% system_ID 21\n% integrator_name Another\n", None),
        ("% evt 2.0\n% system_ID 9999\n", None),
    ],
)
def test_an_old_raw_header_names_its_camera(lines, size, tmp_path):
    event_bytes.evt2(tmp_path / "a.raw", EVENTS)
    words = (tmp_path / "a.raw").read_bytes().partition(b"% end\n")[2]
    (tmp_path / "a.raw").write_bytes(lines.encode() + words)
    events, found = read(tmp_path / "a.raw")
    assert (events, found.size) == (rows(EVENTS), size)


def test_metavision_hdf5_has_triggers(tmp_path):
    with h5py.File(tmp_path / "a.hdf5", "w") as file:
        file.attrs["geometry"] = "64x48"
        file["CD/events"] = EVENTS.records()
        file["EXT_TRIGGER/events"] = np.array([(1, 70, 2), (0, 90, 2)], [("p", "i2"), ("t", "i8"), ("id", "i2")])
    found = read(tmp_path / "a.hdf5")[1]
    assert (found.size, found.triggers[0].tolist()) == ((64, 48), [(70, 2, True), (90, 2, False)])


def test_data_lost_at_a_wrap(tmp_path):
    events = random_events(1, 3000, span_us=9_000_000, start_us=12_000_000)
    events = events[(events.t < 13_000_000) | (events.t > 20_000_000)]
    event_bytes.evt3(tmp_path / "a.raw", events)
    found_events, found = read(tmp_path / "a.raw")
    assert found_events == rows(events) and "data is missing" in found.notes.notices[0]


@pytest.mark.parametrize(("start_us", "stray_us"), [(14_000_000, 400_000), (400_000, 14_000_000), (2**24 - 99_000, 9)])
def test_a_spoilt_time_word_does_not_shift_what_follows(start_us, stray_us, tmp_path):
    events = random_events(2, 2000, span_us=200_000, start_us=start_us)
    event_bytes.evt3(
        tmp_path / "a.raw", Events.join([events[:500], Events.of([stray_us], [1], [1], [1]), events[500:]])
    )
    found_events, found = read(tmp_path / "a.raw")
    assert found_events[:500] + found_events[501:] == rows(events) and not found.notes.notices


@pytest.mark.parametrize("step", [777, 60_000, 10**6])
def test_stray_times_are_dropped_in_any_chunks(step):
    t = 10**9 + 3 * np.arange(400_000)
    strays = {1: -(10**6), 1210: -999_000, 2010: 10**6, 199_999: -(10**9), 399_998: 10**12, 399_999: 10**12}
    strays |= dict.fromkeys(range(149_000, 152_000), 50_000) | dict.fromkeys(range(290_000, 320_000), -(10**7))
    faulty = t.copy()
    faulty[list(strays)] += list(strays.values())
    events, repairs = Events.of(faulty, t % 7, t % 5, t % 2), Repairs()
    chunks = (events[start : start + step] for start in range(0, len(t), step))
    kept = Events.join(list(in_order(chunks, 60_000_000, repairs, is_lenient=True)))
    assert np.array_equal(kept.t, np.delete(t, list(strays)))
    assert repairs == Repairs(stray=len(strays))
    with pytest.raises(EvmillError, match="stray times.*keep_good_part"):
        list(in_order([events], 60_000_000, Repairs()))


def test_a_clock_that_steps_back_is_no_stray():
    t = 10**9 + 100 * np.arange(400_000)
    t[200_000:] -= 50_000
    with pytest.raises(EvmillError, match="event 200,001.*clock was reset"):
        list(in_order([Events.of(t, t % 7, t % 5, t % 2)], 60_000_000, Repairs()))


def test_two_cameras_and_a_further_stream_in_aedat4(tmp_path):
    streams = [("POSE", "tracker", [aedat4_packet("POSE", [(1, 1)])])]
    for number, camera in enumerate(("DVX_1", "DVX_2"), 1):
        content = {"EVTS": EVENTS[: 100 * number], "IMUS": [(7, 25, number, 0, 0)], "TRIG": [(number, 1)]}
        streams += [(kind, camera, [aedat4_packet(kind, elements)]) for kind, elements in content.items()]
    event_bytes.aedat4_streams(tmp_path / "a.aedat4", streams)
    with pytest.raises(EvmillError, match=r"events in 1 \(DVX_1\), 4 \(DVX_2\)"):
        read(tmp_path / "a.aedat4")
    for stream in ("4", "DVX_2"):
        events, found = read(tmp_path / "a.aedat4", stream=stream)
        assert (events, np.concatenate(found.triggers).tolist()) == (rows(EVENTS[:200]), [(2, 0, True)])
        assert join_columns(found.imu)["ax_m_s2"].tolist() == [pytest.approx(19.6133)]


def test_a_damaged_aedat4_packet_costs_only_itself(tmp_path):
    packets = [aedat4_packet("EVTS", EVENTS[start : start + 100]) for start in range(0, 2000, 100)]
    packets[3] = packets[3][:-20]
    event_bytes.aedat4_streams(tmp_path / "a.aedat4", [("EVTS", "DVX", packets)])
    events, found = read(tmp_path / "a.aedat4")
    assert (events, found.notes.count("dropped", "packets")) == (rows(EVENTS[:300]) + rows(EVENTS[400:]), 1)


@pytest.mark.parametrize("name", ["ef-davis346-road/sample.aedat4", "ef-davis346-robot/davis.aedat4"])
def test_aedat4_frames_imu_and_triggers_equal_the_reference_decoder(name):
    packets, found = list(aedat.Decoder(real(name))), read(real(name))[1]
    imu, triggers = (np.concatenate([p[kind] for p in packets if kind in p]) for kind in ("imus", "triggers"))
    assert np.array_equal(np.concatenate(found.triggers)["t_us"], triggers["t"])
    assert np.allclose(join_columns(found.imu)["gz_rad_s"], np.radians(imu["gyroscope_z"]))
    frames = [pixels for _, _, pixels in aedat4.read_frames(real(name), None)]
    assert np.array_equal(frames, [packet["frame"]["pixels"] for packet in packets if "frame" in packet])


def test_inverted_polarity_is_flipped(tmp_path):
    event_bytes.evt2(tmp_path / "a.raw", EVENTS)
    assert read(tmp_path / "a.raw", polarity="inverted")[0] == [(t, x, y, 1 - p) for t, x, y, p in rows(EVENTS)]


def test_an_event_with_several_faults_is_counted_once(tmp_path):
    columns = {name: getattr(EVENTS, name).astype(np.int64) for name in "txyp"}
    for name in "xyp":
        columns[name][900] = -7
    np.savez(tmp_path / "a.npz", **columns)
    events, found = read(tmp_path / "a.npz")
    assert len(events) == len(EVENTS) - 1
    assert found.notes.count("dropped", "events") == 1
