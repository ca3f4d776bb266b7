"""sequences/<name>.yaml lies in git, and wins over the folder's sequence.yaml."""

from pathlib import Path

import pytest

from evmill.errors import EvmillError
from evmill.inputs.recordings.stated import read_stated

FOLDER = Path("data/raw/north")


def stated(tmp_path, monkeypatch, own, decided):
    monkeypatch.chdir(tmp_path)
    FOLDER.mkdir(parents=True)
    Path("sequences").mkdir()
    (FOLDER / "sequence.yaml").write_text(own)
    Path("sequences/north.yaml").write_text(decided)
    return read_stated("north", FOLDER)


def test_nested_keys_win_one_by_one_even_over_a_bare_value(tmp_path, monkeypatch):
    own = "events: a.raw\nsync: trigger\ntags: {time: day, road: wet}\nright: {events: {path: b.raw, size: [4, 4]}}"
    decided = "events: {size: [8, 6]}\nsync:\ntags: {time: night}\nright: {events: c.raw}"
    found = stated(tmp_path, monkeypatch, own, decided)
    manifest = found.validated(found.content)
    assert (manifest.events.path, manifest.events.size) == ("a.raw", (8, 6))
    assert (manifest.right.events.path, manifest.right.events.size) == ("c.raw", (4, 4))
    assert manifest.tags == {"time": "night", "road": "wet"}
    assert manifest.sync.method == "trigger"


def test_an_error_names_the_file_that_holds_the_key(tmp_path, monkeypatch):
    found = stated(tmp_path, monkeypatch, "events: {sise: [8, 6]}", "events: {time_unit: hours}")
    with pytest.raises(EvmillError) as error:
        found.validated(found.content)
    assert "data/raw/north/sequence.yaml: unknown key `events.sise`" in str(error.value)
    assert "sequences/north.yaml: `events.time_unit` is 'hours'" in str(error.value)


def test_only_a_folder_in_the_project_is_described_by_it(tmp_path, monkeypatch):
    stated(tmp_path, monkeypatch, "", "rig: car")
    Path("north").mkdir()
    assert read_stated("north", Path("north")).content == {}
    monkeypatch.chdir("data/raw")
    assert read_stated("north", Path("north")).content == {"rig": "car"}
