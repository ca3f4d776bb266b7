"""Every format, on bytes built from its specification."""

import struct
from contextlib import suppress

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import evmill
from evmill.arrays import Events, trigger_table
from evmill.artifacts.storage.columns import new_file
from evmill.artifacts.storage.event_store import EventStore, EventWriter
from evmill.errors import EvmillError
from evmill.inputs.bags import ros_messages
from evmill.inputs.events.event_files import EventFile
from evmill.inputs.events.prophesee.raw_writer import RawWriter
from evmill.inputs.events.source import EventOptions
from support import event_bytes
from support.event_bytes import WRITERS
from support.project import random_events

pytestmark = pytest.mark.filterwarnings("ignore::evmill.EvmillWarning")
EVENTS = random_events(0, 600, span_us=50_000, start_us=5000)


def read_all(path, **options):
    return np.concatenate(list(evmill.read_events(path, **options)))


@pytest.mark.parametrize("name", WRITERS)
def test_a_format_is_told_by_content_and_read_alike_in_any_chunks(name, tmp_path):
    WRITERS[name](tmp_path / "recording", EVENTS)
    for chunk_events in (1, 7, 64, 1 << 20):
        chunks = list(evmill.read_events(tmp_path / "recording", chunk_events=chunk_events))
        assert np.array_equal(np.concatenate(chunks), EVENTS.records())
        assert 0 < min(map(len, chunks)) <= max(map(len, chunks)) <= chunk_events


@pytest.mark.parametrize(
    ("name", "period_us"), [("evt3", 2**24), ("evt2", 2**34), ("evt21", 2**34), ("dat", 2**32), ("aedat2", 2**32)]
)
def test_time_runs_on_across_wraps(name, period_us, tmp_path):
    events = random_events(1, 3000, span_us=40_000_000, start_us=period_us - 3_000_000)
    WRITERS[name](tmp_path / "recording", events)
    for chunk_events in (5, 1 << 20):
        assert np.array_equal(read_all(tmp_path / "recording", chunk_events=chunk_events)["t"], events.t)


@pytest.mark.parametrize("encoding", ["evt2", "evt3"])
def test_triggers_keep_time_channel_and_edge(encoding, tmp_path):
    triggers = trigger_table(np.arange(5000) * 9 + 6000, np.arange(5000) % 3, np.arange(5000) % 2)
    with (tmp_path / "a.raw").open("wb") as file:
        RawWriter(file, encoding, (64, 48)).write(EVENTS, triggers)
    source = EventFile(tmp_path / "a.raw", EventOptions())
    assert np.array_equal(Events.join(list(source)).records(), EVENTS.records())
    assert np.array_equal(np.concatenate(source.found.triggers), triggers)


@pytest.mark.parametrize("chunk_events", [33, 100, 1 << 20])
def test_evt2_runs_of_every_length_end_at_their_own_word(chunk_events, tmp_path):
    words, expected = [], []
    for length in range(100):
        run = [(64 * length + k % 64, k % 64, length % 48, k % 2) for k in range(length)]
        words += [8 << 28 | length, *(p << 28 | (t & 63) << 22 | x << 11 | y for t, x, y, p in run)]
        words += [(10 << 28, 14 << 28, 15 << 28, 8 << 28 | length)[length % 4]]
        expected += run
    (tmp_path / "a.raw").write_bytes(event_bytes.header("EVT2") + np.array(words, "<u4").tobytes())
    source = EventFile(tmp_path / "a.raw", EventOptions(chunk_events=chunk_events))
    assert event_bytes.rows(Events.join(list(source))) == expected
    assert np.concatenate(source.found.triggers).tolist() == [(t_us, 0, False) for t_us in range(0, 6400, 256)]


def test_evt21_trigger_and_full_mask(tmp_path):
    halves = [(0, 8 << 28 | 2), (0xFFFFFFFF, 1 << 28 | 5 << 22 | 32 << 11 | 9), (0, 10 << 28 | 7 << 22 | 3 << 8 | 1)]
    (tmp_path / "a.raw").write_bytes(
        event_bytes.header("EVT21", "% endianness little\n") + np.array(halves, "<u4").tobytes()
    )
    source = EventFile(tmp_path / "a.raw", EventOptions())
    assert event_bytes.rows(Events.join(list(source))) == [(133, x, 9, 1) for x in range(32, 64)]
    assert source.found.triggers[0].tolist() == [(135, 3, True)]


def test_ros_mono_packets():
    packet = ros_messages.EventPacket(
        0, 64, 48, 0, 7_000_000, "mono", memoryview(struct.pack("<Q", 1 << 63 | 9 << 48 | 33 << 32 | 5000))
    )
    assert event_bytes.rows(ros_messages.mono_events(packet)) == [(7005, 33, 9, 1)]


def test_the_dsec_offset_is_added_once_and_exactly(tmp_path):
    events = random_events(2, 100, start_us=36_607_300_656)
    event_bytes.dsec(tmp_path / "events.h5", events, 36_607_300_656)
    assert np.array_equal(read_all(tmp_path / "events.h5")["t"], events.t)


def test_unix_times_one_microsecond_apart_stay_distinct(tmp_path):
    (tmp_path / "a.txt").write_text("".join(f"1589163147.{368868 + i} {5 - i} {i % 2 + 7} {i % 2}\n" for i in range(4)))
    assert read_all(tmp_path / "a.txt")["t"].tolist() == [1589163147368868 + i for i in range(4)]


@pytest.fixture(scope="module")
def intact(tmp_path_factory):
    folder = tmp_path_factory.mktemp("intact")
    for name in set(WRITERS) - {"ros2"}:
        WRITERS[name](folder / name, EVENTS[:120])
    return folder


# HDF5's and Feather's libraries are left out: on damaged metadata they may loop or abort before evmill sees anything.
@pytest.mark.parametrize("name", sorted(set(WRITERS) - {"ros2", "dsec", "cosec", "m3ed", "mvsec", "feather"}))
@given(seed=st.integers(0, 2**32), flips=st.integers(0, 12), kept=st.floats(0.02, 1.5))
def test_damaged_bytes_give_events_or_a_clean_error(intact, name, seed, flips, kept):
    rng, data = np.random.default_rng(seed), bytearray((intact / name).read_bytes())
    for place in rng.integers(0, len(data), flips):
        data[place] = rng.integers(256)
    (intact / "damaged").write_bytes(data[: max(int(kept * len(data)), 1)])
    with suppress(EvmillError):
        for chunk in evmill.read_events(intact / "damaged", size=None if name == "aedat2" else (64, 48)):
            assert chunk["p"].max() <= 1
            assert chunk["x"].max() < (240 if name == "aedat2" else 64)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"#!AER-DAT3.1\r\n", "AEDAT 3.*Convert it"),
        (b"Event Stream\x02\x00", r"Event Stream.*Convert it"),
        (b"\x1f\x8b\x08\x00", "gzip archive.*Unpack"),
        (b"\x89PNG\r\n", "image data, not events"),
        (bytes(range(256)), "no format that evmill knows"),
        (b"\x89HDF\r\n\x1a\n" + bytes(100), "HDF5 file is cut or damaged"),
        (b"% format EVT4;height=1;width=1\n% end\n", "'EVT4'.*metavision_file_to_dat"),
        (b"% evt 2.1\n% end\n", "word order.*evt21-legacy"),
        (b"% evt 2.0\n% geometry 90000x90000\n% end\n" + struct.pack("<2I", 8 << 28, 1), "past the limit of 8192"),
        (b"% evt 2.0\n" + b"% padding\n" * 500_000, "header is over 4 MB"),
        (b"#!AER-DAT4.0\r\n\xff\xff\xff\x7f", "header is damaged"),
        (
            event_bytes.header("EVT2") + struct.pack("<3I", 8 << 28, 5, 2000 << 11),
            r"event 2 lies outside the 64x48.*x=2000",
        ),
        (b"1" * 100_000, "line is over 65,536"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_files_are_named_with_their_mend(content, message, tmp_path):
    (tmp_path / "bad.raw").write_bytes(content)
    with pytest.raises(EvmillError, match=rf"bad\.raw.*{message}"):
        read_all(tmp_path / "bad.raw")


def test_pickled_arrays_are_never_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{"t": 1}], object))
    with pytest.raises(EvmillError, match="Python objects"):
        read_all(tmp_path / "a.npy")


def test_a_missing_hdf5_filter_is_named(tmp_path):
    with h5py.File(tmp_path / "a.hdf5", "w") as file:
        file.create_dataset("CD/events", (10,), EVENTS.records().dtype, compression=36559, allow_unknown_filter=True)
    with pytest.raises(EvmillError, match="filter 36559"):
        read_all(tmp_path / "a.hdf5")


def test_two_streams_need_a_choice(tmp_path):
    event_bytes.m3ed(tmp_path / "a.h5", EVENTS)
    with h5py.File(tmp_path / "a.h5", "a") as file:
        file.update({f"prophesee/right/{name}": getattr(EVENTS[:9], name) for name in "txyp"})
    with pytest.raises(EvmillError, match="/prophesee/left, /prophesee/right.*stream"):
        read_all(tmp_path / "a.h5")
    assert len(read_all(tmp_path / "a.h5", stream="right")) == 9


@pytest.mark.parametrize("span_us", [300_000, 2**33])
def test_the_store_is_in_the_dsec_layout_whatever_the_chunks(span_us, tmp_path):
    events = random_events(3, 150_000, span_us=span_us, start_us=10**15)
    for name, step in (("a.h5", 150_000), ("b.h5", 9973)):
        with new_file(tmp_path / name) as file:
            writer = EventWriter(file)
            for start in range(0, len(events), step):
                writer.append(events[start : start + step])
            writer.finish((64, 48))
        assert np.array_equal(read_all(tmp_path / name), events.records())
    with h5py.File(tmp_path / "b.h5") as file:
        t, index = file["events/t"][:], file["ms_to_idx"][:]
        assert t.dtype == (np.uint32 if span_us < 2**32 else np.int64)
        assert np.array_equal(index, np.searchsorted(t, 1000 * np.arange(len(index))))
        assert index[-1] == len(t)
    start_us, end_us = events.t[[1000, 90_000]]
    assert np.array_equal(
        EventStore(tmp_path / "b.h5").window(start_us, end_us).t, events.t[(events.t >= start_us) & (events.t < end_us)]
    )
