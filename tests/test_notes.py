import json

import pytest

from evmill.errors import CheckFailed, Notes


def test_counts_with_one_cause_add_up_in_one_sentence():
    notes = Notes()
    notes.drop("a.raw", 0, "events", "outside the sensor")
    assert notes == Notes()
    notes.drop("a.raw", 1, "events", "outside the sensor")
    assert notes.notices == ["a.raw: dropped 1 event: outside the sensor."]
    notes.repair("a.raw", 2, "events", "out of order", quiet=True)
    notes.drop("a.raw", 1200, "events", "outside the sensor")
    assert notes.notices == ["a.raw: dropped 1,201 events: outside the sensor."]
    assert notes.remarks == ["a.raw: repaired 2 events: out of order."]
    assert (notes.count("dropped"), notes.count("repaired", "events"), notes.count("dropped", "frames")) == (1201, 2, 0)


def test_naming_twice_is_naming_once():
    notes = Notes()
    for _ in range(2):
        notes.leave_out("a.bag", "topic /tf", "evmill reads no transforms", 30)
    notes.merge(notes)
    assert notes.notices == ["a.bag: left out topic /tf (30): evmill reads no transforms."]


def test_notes_come_back_from_json_and_from_stamps_without_entries():
    notes = Notes()
    notes.warn("a guess")
    notes.drop("a", 2, "boxes", "no area")
    back = Notes.from_dict(json.loads(json.dumps(notes.as_dict())) | {"outputs": {}})
    assert back == notes
    back.merge(notes)
    assert back.notices == ["a guess", "a: dropped 4 boxes: no area."]
    assert Notes.from_dict({"warnings": ["old"]}) == Notes(["old"])


def test_only_an_accepted_check_lets_a_sequence_go_on():
    notes = Notes(accepted=["clock"])
    notes.stop("clock", "The clocks disagree.")
    assert notes.ends() == [("accepted", "The clocks disagree.")]
    with pytest.raises(CheckFailed, match="The sizes disagree"):
        notes.stop("size", "The sizes disagree.")
