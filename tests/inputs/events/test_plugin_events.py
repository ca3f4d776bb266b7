import numpy as np
import pytest

import evmill
from evmill.engine.hashes import FileHashes
from evmill.inputs.recordings.discovery import discover_recording
from evmill.plugins import READERS


@pytest.fixture
def path(tmp_path):
    (tmp_path / "take.LAB").write_bytes(b"\x1f\x8b\x00\x01")
    return tmp_path / "take.LAB"


def test_a_file_with_the_suffix_is_found_and_read(path, monkeypatch):
    monkeypatch.setitem(READERS, ".lab", lambda path: ((8, 6), [([5, 9], [1, 7], [2, 5], [-1, 1])]))
    assert discover_recording("a", path.parent, FileHashes()).manifest.events.path == "take.LAB"
    assert np.concatenate(list(evmill.read_events(path))).tolist() == [(5, 1, 2, 0), (9, 7, 5, 1)]


def failing(path):
    yield [1], [1], [1], [1]
    raise KeyError("header")


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (((8, 6), [([5, 6], [9, 9], [2, 2], [1, 1])]), "outside the 8x6 sensor"),
        (((8, 6), [([0.5], [1], [2], [1])]), "no whole microseconds"),
        (((8, 6), [([5], [1], [2])]), "four number arrays"),
        (("big", []), "as the sensor's size"),
        (None, "must return the sensor's size and the chunks"),
        (((8, 6), failing(None)), r"test_plugin_events.py, line \d+: KeyError: 'header'"),
    ],
)
def test_a_faulty_reader_gets_a_message(path, monkeypatch, result, message):
    monkeypatch.setitem(READERS, ".lab", lambda path: result)
    with pytest.raises(evmill.EvmillError, match=message):
        list(evmill.read_events(path))
