"""Clones that hold only a part of the project."""

import shlex
import shutil
from contextlib import chdir
from pathlib import Path

import pytest

import evmill
from evmill.versioning.workspace import Workspace
from support.project import Project
from support.shared import ROOT
from support.team import found
from support.tiny import save_tiny


def bulk(clone, name):
    patterns = (f"raw/{name}/*", f"build/events/{name}/events.h5", f"build/triplets/{name}/triplets.parquet")
    return [path for pattern in patterns for path in (clone.root / "data").glob(pattern)]


def test_two_fresh_clones_add_merge_and_release_without_bulk(first, second, tmp_path, monkeypatch):
    third = first.colleague("third")
    second.add("east", 5)
    second.share()
    assert second.run("git", "diff", "--name-status", "HEAD~1").split()[::2] == ["A"] * 4, "no shared file changes"
    third.add("west", 6)
    third.build()
    third.commit()
    splits = second.splits() | third.splits()
    third.merge()
    assert {folder.partition("/")[0] for folder in third.build() if "east" not in folder} == {
        "dataset",
        "exports",
        "report",
    }
    third.commit()
    third.evmill("release", "v1.1.0")
    assert not [path for name in ("north", "south", "east") for path in bulk(third, name)]
    assert "not fetched" in third.evmill("verify")
    monkeypatch.setenv("EVMILL_CACHE", str(tmp_path / "cache"))
    released = evmill.open_dataset(third.root, rev="v1.1.0")
    assert dict(zip(released.splits["sequence"], released.splits["split"], strict=True)) == splits
    assert (released.sequence("east")[1].rgb == second.open().sequence("east")[1].rgb).all()
    third.evmill("pull", "--raw")
    assert third.files() == third.from_scratch(tmp_path / "scratch")


def test_pull_takes_one_sequence_or_all_and_dvc_agrees(first, second):
    second.evmill("pull", "north")
    assert (len(bulk(second, "north")), bulk(second, "south")) == (2, [])
    assert (second.open().sequence("north")[0].rgb == first.open().sequence("north")[0].rgb).all()
    second.evmill("pull", "--raw")
    assert (second.files(), second.build()) == (first.files(), set())
    assert second.run("dvc", "status", "--json").strip() == '{"build": ["always changed"]}'
    assert "no sequence nort" in second.evmill("pull", "nort", ok=False)


def test_tags_splits_and_exports_change_without_raw_data(first, second):
    for clone in (first, second):
        clone.decide("north", "tags: {weather: rain}")
        clone.set(splits={"sequences": {"south": "test"}}, exports=["yolo", "mot"], dataset={"license": "MIT"})
        clone.build()
        clone.commit()
    assert second.open().sequence("north").tags == {"time": "day", "weather": "rain"}
    assert not list(second.raw.glob("*/*"))
    assert first.run("git", "rev-parse", "HEAD^{tree}") == second.run("git", "rev-parse", "HEAD^{tree}")


@pytest.mark.parametrize("change", ["setting", "offset"])
def test_what_needs_raw_data_says_so_and_loses_no_record(second, change):
    second.build()
    if change == "setting":
        second.set(triplets={"rgb_weight": 0.7})
    else:
        second.decide("north", "sync: {offset_us: 1000}")
    assert "evmill pull north --raw" in second.evmill("build", ok=False)
    assert "data/" not in second.run("git", "status", "--porcelain")
    second.evmill("pull", "--raw")
    second.build()


def test_a_new_sequence_takes_its_rigs_calibration_without_the_rigs_recording(tmp_path):
    first = found(tmp_path)
    first.add("north", rig="mast")
    first.share()
    second = first.colleague("second")
    save_tiny(second.raw / "south", 1, 6, rig="mast")
    (second.raw / "south" / "calibration.yaml").unlink()
    second.build()
    assert not bulk(second, "north")
    assert [path.name for path in second.built.glob("calibration/*")] == ["mast"]
    assert "north calibrates the rig mast" in second.evmill("remove", "north", ok=False)


def test_a_conflict_in_built_data_is_mended_by_building(first, second):
    second.evmill("pull", "--raw")
    t_us = second.correct("north", 2, 30)
    second.share()
    first.set(triplets={"rgb_weight": 0.7})
    first.build()
    first.commit()
    assert "data/versions/north.dvc" in first.merge(ok=False)
    first.build()
    first.run("git", "commit", "--quiet", "--no-edit")
    assert set(first.open().sequence("north").boxes.query("source == 'corrected'")["t_us"]) == {t_us}
    assert first.files() == first.from_scratch(first.root.with_name("scratch"))


def test_a_conflict_in_settings_names_the_next_command(first, second):
    for clone, text in ((first, "tags: {a: b}\n"), (second, "tags: {a: c}\n")):
        clone.decide("north", text)
        clone.commit()
    first.run("git", "push", "--quiet", "origin", "HEAD")
    second.merge(ok=False)
    assert "git could not merge sequences/north.yaml" in second.evmill("build", ok=False)


@pytest.mark.parametrize("leaves_folder", [False, True])
def test_an_unmounted_remote_is_not_started_anew(first, second, leaves_folder):
    storage = first.root.with_name("storage")
    storage.rename(storage.with_name("unmounted"))
    if leaves_folder:
        storage.mkdir()
    assert "Mount its disk" in second.evmill("pull", ok=False)
    assert "mount it" in second.evmill("push", ok=False)
    assert "Nothing was tagged" in first.evmill("release", "v1.0.1", ok=False)
    assert not list(storage.glob("*"))
    first.evmill("push", "--new-remote")
    second.evmill("pull")
    assert second.files() == first.files()


def test_a_release_sees_what_the_remote_has_lost_or_cut_short(first, second):
    second.build()
    entries = (first.root.with_name("storage") / "files").rglob("*")
    size = (first.raw / "north" / "events.npy").stat().st_size
    entry = next(path for path in entries if path.is_file() and path.stat().st_size == size)
    for spoil in (lambda: entry.write_bytes(b"cut"), entry.unlink):
        entry.chmod(0o644)
        spoil()
        assert "The remote lacks some of data/raw/" in second.evmill("release", "v1.0.1", ok=False)
        first.evmill("push")
        assert entry.stat().st_size == size
    second.evmill("release", "v1.0.1")


def test_raw_data_goes_to_a_remote_of_its_own(tmp_path):
    first = found(tmp_path)
    first.add("north")
    first.run("dvc", "remote", "add", "raw", tmp_path / "private")
    first.share()
    first.evmill("release", "v1.0.0")
    first.run("git", "push", "--quiet", "--follow-tags", "origin", "HEAD")
    raw = {path.read_bytes() for path in (first.raw / "north").rglob("*") if path.is_file()}
    public, private = (
        {path.read_bytes() for path in (tmp_path / name).rglob("*") if path.is_file()}
        for name in ("storage", "private")
    )
    assert raw <= private
    assert not raw & public
    shutil.move(tmp_path / "private", tmp_path / "locked")
    outsider = first.colleague("outsider")
    outsider.evmill("pull")
    assert outsider.files() == first.files()


def test_raw_data_on_another_disk_is_never_copied_or_changed(first, tmp_path):
    save_tiny(tmp_path / "disk" / "east", 4, 6)
    events = tmp_path / "disk" / "east" / "events.npy"
    before = events.stat()
    first.evmill("add", "--link", events.parent)
    first.share()
    assert (events.stat().st_nlink, events.stat().st_ctime_ns) == (1, before.st_ctime_ns)
    cached = (path for path in (first.root / ".dvc" / "cache").rglob("*") if path.is_file())
    assert events.read_bytes() not in {path.read_bytes() for path in cached}
    second = first.colleague("second")
    (tmp_path / "other").mkdir()
    second.evmill("pull", "east", "--raw", "--to", tmp_path / "other")
    assert (second.raw / "east" / "events.npy").resolve() == tmp_path / "other" / "east" / "events.npy"
    assert second.evmill("status").count("data/raw") == 0
    (tmp_path / "disk").rename(tmp_path / "unmounted")
    assert first.build() == set()
    assert "east" in first.open().sequences


def test_the_commands_of_the_guide(first, second, tmp_path):
    """With the real Snakemake, in a clone that has fetched nothing."""
    section = (ROOT / "docs" / "teams.md").read_text().partition("There they add a sequence")[2]
    section = section.replace("v1.0.0", "v1.1.0")  # this team has released before
    save_tiny(tmp_path / "recordings" / "east", 5, 6)
    first.add("west", 6)
    first.share()
    real = Project(second.root)
    for line in section.split("```")[1].splitlines()[1:]:
        real.run(*shlex.split(line.replace("/mnt", str(tmp_path))))
    assert real.open().sequences == ["east", "north", "south", "west"]
    assert real.run("git", "describe").strip() == "v1.1.0"
    assert not bulk(real, "west")


def test_weights_are_fetched_and_an_old_copy_is_never_recorded(first, second):
    weights = first.root / "weights" / "net.pt"
    weights.parent.mkdir()
    for content in (b"one", b"two"):
        weights.write_bytes(content)
        with chdir(first.root):
            sources = Workspace().sources
            sources.record(sources.look("weights/net.pt"))
        first.share()
        second.merge()
        with chdir(second.root):
            Workspace().need_file(Path("weights/net.pt"), may_fetch=True)
        assert (second.root / "weights" / "net.pt").read_bytes() == content
