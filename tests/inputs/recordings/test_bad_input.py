"""One build with many faulty sequences: each gets its message, and the good one is still built."""

import hashlib

import cv2
import numpy as np
import pytest

import evmill
from evmill.arrays import Events
from support import event_bytes
from support.project import Project, random_events, save_events
from support.tiny import save_tiny

MESSAGES = {
    "cut": "events.raw is cut or damaged after 500 good events",
    "no-size": "gives no sensor size, and events reach x=63, y=47.\n"
    "Add `events: {size: [width, height]}` to data/raw/no-size/sequence.yaml",
    "outside": "lies outside the 32x48 sensor; events reach x=63",
    "backwards": "at event 10,001, time goes from",
    "absurd": "max_gap_s",
    "apart": "clocks do not overlap: events run from 0.000 to 0.480 s, and frames from 36,607.000",
    "bad-frame": "frames: 3.jpg is cut, damaged",
    "counts": "has 11 frames, but data/raw/counts/frames.txt has 12 times",
    "no-triggers": "events.npy holds no triggers, but sequence.yaml asks for `sync: trigger`",
    "typo": "unknown key `tag`. Did you mean `tags`?",
    "archive": "events.gz is a gzip archive",
    "twelve-bit": "frames: {bit_depth: 12}",
    "it's $(here)": "cannot be the name of a sequence",
}


@pytest.fixture(scope="module")
def failed(tmp_path_factory):
    project = Project.create(
        tmp_path_factory.mktemp("bad") / "project",
        exports=[],
        labels={"detector": "none"},
        event_images={"windows_ms": []},
    )
    raw, events = project.raw, random_events(1)
    save_events(raw / "gööd (1), a+b=c", random_events(0))
    for name in ("cut", "no-size", "archive", "twelve-bit", "it's $(here)"):
        (raw / name).mkdir()
    event_bytes.evt2(raw / "cut" / "events.raw", events[:501])
    (raw / "cut" / "events.raw").write_bytes((raw / "cut" / "events.raw").read_bytes()[:-2])
    np.save(raw / "no-size" / "events.npy", events.records())
    save_events(raw / "outside", events, size=(32, 48))
    save_events(raw / "backwards", Events.join([events[10_000:], events[:10_000]]))
    save_events(raw / "absurd", Events.join([events, random_events(2, start_us=10**15)]))
    for seed, name in enumerate(("apart", "bad-frame", "counts", "no-triggers", "typo")):
        save_tiny(raw / name, seed, **{"no-triggers": {"sync": "trigger"}, "typo": {"tag": {}}}.get(name, {}))
    np.savetxt(raw / "apart" / "frames.txt", 36_607_000_000 + 40_000 * np.arange(12), fmt="%d")
    for name in ("3.jpg", "4.jpg", "5.jpg"):
        (raw / "bad-frame" / "frames" / name).write_bytes(b"\xff\xd8\xff\xe0")
    (raw / "counts" / "frames" / "11.jpg").unlink()
    (raw / "archive" / "events.gz").write_bytes(b"\x1f\x8b\x08")
    for stem in ("1000000", "1040000"):
        cv2.imwrite(str(raw / "twelve-bit" / f"{stem}.png"), np.full((8, 8), 4000, np.uint16))
    (raw / "twelve-bit" / "sequence.yaml").write_text("frames: {bit_depth: 10}")
    project.raw_before = digest(raw)
    project.build(ok=False)
    return project


def digest(folder):
    return {
        path: hashlib.sha256(path.read_bytes()).digest()
        for path in folder.rglob("*")
        if path.is_file() and path.parent != folder
    }


@pytest.mark.parametrize("name", MESSAGES)
def test_the_cause_is_in_the_terminal_and_in_the_dataset(failed, name):
    assert MESSAGES[name] in failed.printed
    with pytest.warns(evmill.EvmillWarning, match="incomplete"):
        assert MESSAGES[name] in failed.open().missing[name]


@pytest.mark.filterwarnings("ignore::evmill.EvmillWarning")
def test_the_good_sequence_alone_is_built_and_recorded_and_no_raw_file_changes(failed):
    dataset = failed.open()
    assert dataset.sequences == ["gööd (1), a+b=c"]
    assert not dataset.sequence(dataset.sequences[0])[0].labelled
    assert "is missing from this dataset" in (failed.built / "report" / "report.html").read_text()
    assert [path.stem for path in failed.root.glob("data/versions/*.dvc")] == dataset.sequences
    assert digest(failed.raw) == failed.raw_before


def test_plain_snakemake_shows_the_cause_and_the_setting_mends_it(project):
    project.set(exports=[], labels={"detector": "none"}, event_images={"windows_ms": []})
    (project.raw / "cut é").mkdir()
    path = project.raw / "cut é" / "events.raw"
    event_bytes.evt2(path, random_events(0))
    path.write_bytes(path.read_bytes()[:-2])
    assert "keep_good_part: true" in project.run("snakemake", "--cores", "1", ok=False)
    project.describe("cut é", events={"keep_good_part": True})
    project.build()
    assert "after 19,999 good events" in project.printed
