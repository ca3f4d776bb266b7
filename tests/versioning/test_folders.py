"""A raw folder is edited, behind git, missing or damaged, and a build does the safe thing for each."""

import os
import shutil

import numpy as np
import pytest

from evmill.engine import trees
from support.project import random_events


def mend(clone, weather):
    clone.describe("north", tags={"weather": weather})


def check(clone):
    clone.evmill("status", "--check", ok=None)
    return clone.status


def test_an_edit_is_recorded_and_a_clone_that_is_behind_takes_it(first, second):
    second.run("dvc", "pull")
    assert check(first) == 0
    mend(first, "rain")
    assert (check(first), "data/raw/north was edited here" in first.stdout) == (1, True)
    first.share()
    second.merge()
    assert (check(second), "data/raw/north is behind git" in second.stdout) == (1, True)
    second.build()
    assert second.open().sequence("north").tags == {"weather": "rain"}
    assert "rain" in (second.raw / "north" / "sequence.yaml").read_text()
    assert second.run("git", "status", "--porcelain") == ""


@pytest.mark.parametrize("remembers", [True, False])
def test_an_edit_of_an_old_copy_is_never_recorded_over_a_mend(first, second, remembers):
    second.evmill("pull", "--raw")
    (second.raw / "north" / "notes.md").write_text("mine")
    if not remembers:
        shutil.rmtree(second.root / ".evmill")
    mend(first, "rain")
    first.share()
    second.merge()
    assert check(second) == 2
    assert "evmill pull north --raw --force" in second.evmill("build", ok=False)
    assert second.run("git", "status", "--porcelain") == ""
    assert "neither the version in git" in second.evmill("pull", "north", "--raw", ok=False)
    second.evmill("pull", "north", "--raw", "--force")
    assert [path.read_text() for path in second.raw.glob(".set-aside/*/north/notes.md")] == ["mine"]
    second.build()
    assert second.open().sequence("north").tags == {"weather": "rain"}
    assert second.run("git", "status", "--porcelain") == ""


def test_an_old_copy_stays_as_it_is_while_the_mend_is_not_pushed(first, second):
    second.evmill("pull", "--raw")
    mend(first, "rain")
    first.build()
    first.commit()
    first.run("git", "push", "--quiet", "origin", "HEAD")
    second.merge()
    assert "Whoever made it must run `evmill push`" in second.evmill("build", ok=False)
    assert "day" in (second.raw / "north" / "sequence.yaml").read_text()
    assert second.run("git", "status", "--porcelain") == ""
    first.evmill("push")
    second.build()
    assert second.files() == first.files()


def test_two_mends_of_one_folder_name_the_next_command(first, second):
    second.evmill("pull", "--raw")
    mend(first, "rain")
    first.share()
    mend(second, "fog")
    second.build()
    second.commit()
    second.merge(ok=False)
    assert "git checkout --ours data/raw/north.dvc" in second.evmill("build", ok=False)
    second.run("git", "checkout", "--theirs", "data/raw/north.dvc")
    second.build()
    assert second.open().sequence("north").tags == {"weather": "rain"}
    second.commit()
    second.run("git", "checkout", "--quiet", "HEAD^1")
    second.build()
    assert second.open().sequence("north").tags == {"weather": "fog"}, "the other side is still in the cache"


def test_a_missing_folder_stays_in_the_dataset(first):
    files = first.files()
    shutil.rmtree(first.raw / "north")
    assert (check(first), "data/raw/north is missing" in first.stdout) == (1, True)
    assert (first.build(), first.files()) == (set(), files)
    assert check(first) == 0
    first.evmill("pull", "north", "--raw")
    assert "no faults" in first.evmill("verify")


def test_a_damaged_file_is_not_recorded_and_reaches_neither_cache_nor_remote(first):
    path = first.raw / "north" / "events.npy"
    sound, status = path.read_bytes(), path.stat()
    path.chmod(0o644)
    path.write_bytes(sound[:-1] + b"\x07")
    path.chmod(0o444)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert (check(first), "data/raw/north is damaged" in first.stdout) == (2, True)
    first.evmill("build", ok=False)
    first.evmill("push")
    assert first.run("git", "status", "--porcelain") == ""
    first.evmill("pull", "north", "--raw", "--force")
    assert path.read_bytes() == sound
    first.build()
    assert "no faults" in first.evmill("verify")


def test_a_forced_edit_in_place_cannot_pass_for_the_earlier_version(first):
    path = first.raw / "north" / "events.npy"
    sound = path.read_bytes()
    assert (path.stat().st_nlink, path.stat().st_mode & 0o222) == (2, 0)
    path.chmod(0o644)
    np.save(path, random_events(3, size=(96, 64), span_us=240_000).records())
    first.build()
    assert "changed in place" in first.printed
    first.commit()
    first.run("git", "checkout", "--quiet", "v1.0.0")
    first.build()
    assert path.read_bytes() == sound == (first.root.parent / "recordings/first/north/events.npy").read_bytes()


def test_a_folder_that_another_clone_removed_is_left_out_and_left_alone(first, second):
    second.evmill("remove", "south")
    second.share()
    first.merge()
    for _ in range(2):
        first.build()
        assert "data/raw/south is no part of the project" in first.printed
        assert first.open().sequences == ["north"]
        assert first.run("git", "status", "--porcelain") == ""
        shutil.rmtree(first.root / ".evmill")
    first.evmill("add", "data/raw/south")
    first.build()
    assert first.open().sequences == ["north", "south"]


def test_corrections_of_a_folder_that_was_renamed_by_hand_are_named(first):
    first.correct("north", 2, 30)
    (first.raw / "north").rename(first.raw / "east")
    (first.raw / "north.dvc").unlink()
    assert "corrections/north.json holds the corrections of north" in first.evmill("status")


def test_a_remembered_idle_build_misses_no_change(first, monkeypatch):
    monkeypatch.setattr(trees, "SETTLED_NS", 0)

    def is_planned():
        return "data/build/dataset" in first.evmill("build")

    changes = [
        lambda: first.decide("north", "tags: {weather: rain}"),
        lambda: first.set(dataset={"name": "Another"}),
        lambda: (first.raw / "north" / "frames" / "notes.md").write_text("new"),
        lambda: (first.built / "labels" / "south" / "boxes.parquet").unlink(),
        lambda: first.correct("south", 1, 30),
    ]
    for change in changes:
        first.build()
        assert not is_planned()
        change()
        assert is_planned()
