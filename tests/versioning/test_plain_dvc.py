"""evmill and plain DVC agree on a project's pointers and remotes, and neither loses what the other keeps."""

import fcntl
import hashlib
import os
import shutil
from unittest.mock import patch

import pytest
import yaml

from evmill.project.commands import removing, renaming
from support.team import found
from support.tiny import save_tiny


def on_remote(clone, path):
    md5 = hashlib.md5(path.read_bytes()).hexdigest()
    return clone.root.parent / "storage" / "files" / "md5" / md5[:2] / md5[2:]


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.unlink()
    path.write_bytes(data)


def events_of(clone, name):
    return next((clone.raw / name).glob("events.*"))


def mend(clone, name, seed):
    """Replaces a sequence's events, builds and commits. Returns the new bytes."""
    save_tiny(folder := clone.root.parent / f"mend{seed}", seed)
    path = events_of(clone, name)
    path.unlink()
    shutil.copyfile(folder / path.name, path)
    clone.build()
    clone.commit()
    return path.read_bytes()


def in_cache(clone, content):
    md5 = hashlib.md5(content).hexdigest()
    return (clone.root / ".dvc" / "cache" / "files" / "md5" / md5[:2] / md5[2:]).exists()


@pytest.mark.parametrize("name", ["08", "1e3", "no"])
def test_a_name_that_yaml_could_take_for_a_number_stays_a_name(first, name):
    first.add(name, 3)
    first.share()
    clone = first.colleague("second")
    clone.run("dvc", "pull", f"data/raw/{name}.dvc", f"data/versions/{name}.dvc")
    assert events_of(clone, name).read_bytes() == events_of(first, name).read_bytes()


def test_push_keeps_to_what_pointers_and_own_stages_say(first):
    first.add("east", 3)
    pointer, pipeline = first.raw / "east.dvc", first.root / "dvc.yaml"
    pointer.write_text(pointer.read_text() + "  push: false\n")
    stages = yaml.safe_load(pipeline.read_text())
    outs = ["model.bin", {"logs": {"cache": False}}]
    stages["stages"]["train"] = {"cmd": "mkdir logs && echo 1 > logs/a && echo weights > model.bin", "outs": outs}
    pipeline.write_text(yaml.safe_dump(stages))
    first.run("dvc", "repro", "--single-item", "train")
    first.build()
    first.commit()
    first.evmill("release", "v1.1.0")
    sent = [on_remote(first, path).exists() for path in (events_of(first, "east"), first.root / "model.bin")]
    assert sent == [False, True]


def test_a_folder_that_is_damaged_on_the_remote_is_not_deleted(first):
    flip_a_bit(on_remote(first, events_of(first, "south")))
    assert "no remote holds all of it undamaged" in first.evmill("remove", "south")
    assert events_of(first, "south").exists()


def test_a_release_mends_what_plain_dvc_sent_damaged(first):
    first.add("east", 3)
    first.build()
    first.commit()
    first.run("dvc", "push")
    flip_a_bit(copy := on_remote(first, events_of(first, "east")))
    first.evmill("release", "v1.1.0")
    assert copy.read_bytes() == events_of(first, "east").read_bytes()


def test_plain_dvc_leaves_a_linked_folder_alone(first, tmp_path):
    save_tiny(original := tmp_path / "big" / "east", 3)
    first.evmill("add", "--link", original)
    first.share()
    (original / "notes.md").write_text("Field notes\n")
    first.share()
    first.run("git", "checkout", "--quiet", "HEAD~")
    first.run("dvc", "pull", "--force")
    assert (original / "notes.md").exists()
    assert (first.raw / "east").is_symlink()


@pytest.mark.parametrize("mode", [0o2775, 0o700])
def test_a_remote_stays_as_open_as_its_owner_made_it(tmp_path, mode):
    first, storage = found(tmp_path), tmp_path / "storage"
    storage.mkdir()
    storage.chmod(mode)
    first.add("north")
    first.share()
    folders = [path for path in storage.rglob("*") if path.is_dir()]
    assert storage.stat().st_mode & 0o7777 == mode
    assert mode == 0o700 or all(path.stat().st_mode & 0o020 for path in folders)


def test_gc_frees_only_what_a_remote_has_whole_or_no_commit_names(first):
    released = events_of(first, "north").read_bytes()
    damaged_there = mend(first, "north", 5)
    first.evmill("push")
    flip_a_bit(on_remote(first, events_of(first, "north")))
    unpushed = mend(first, "north", 6)
    first.run("git", "switch", "--quiet", "--create", "side")
    on_a_branch = mend(first, "north", 7)
    first.run("git", "switch", "--quiet", "-")
    first.build()
    current = mend(first, "north", 8)
    first.set(triplets={"rgb_weight": 0.3})
    first.build()
    abandoned = max(first.built.glob("triplets/north/*"), key=os.path.getsize).read_bytes()
    first.run("git", "checkout", "--quiet", "HEAD", "--", ".")
    first.build()
    contents = (released, abandoned, damaged_there, unpushed, on_a_branch, current)
    assert "Would free" in first.evmill("gc", "--dry-run")
    assert all(in_cache(first, content) for content in contents)
    first.evmill("gc")
    assert [in_cache(first, content) for content in contents] == [False, False, True, True, True, True]
    first.run("git", "switch", "--quiet", "side")
    first.evmill("pull", "--raw")
    assert (events_of(first, "north").read_bytes(), first.build()) == (on_a_branch, set())


@pytest.mark.parametrize("step", ["_move_raw", "_move_results", "_move_versions", "_restamp", "restamp"])
@pytest.mark.parametrize("has_raw", [True, False])
def test_a_rename_that_was_cut_short_is_finished_by_the_same_command(first, step, has_raw):
    clone = first if has_raw else first.colleague("second")
    with patch.object(renaming, step, side_effect=KeyboardInterrupt):
        clone.evmill("rename", "south", "west", ok=False)
    assert "Finish it with `evmill rename south west`" in clone.evmill("build", ok=False)
    clone.evmill("rename", "south", "west")
    assert clone.build().isdisjoint({"events/west", "triplets/west", "labels/west"})
    assert clone.open().sequences == ["north", "west"]


def test_a_removal_that_was_cut_short_is_finished_by_the_same_command(first):
    def delete_a_part(folder, ignore_errors):
        if os.path.exists(folder):
            next(folder.glob("events.*")).unlink()
            raise KeyboardInterrupt

    with patch.object(removing.shutil, "rmtree", delete_a_part):
        first.evmill("remove", "south", ok=False)
    first.evmill("remove", "south")
    assert sorted(path.name for path in first.raw.iterdir()) == [".gitignore", "north", "north.dvc"]


@pytest.mark.parametrize(
    "command",
    ["add ..", "remove south", "rename south west", "pull", "push", "gc", "release v2.0.0", "migrate", "init ."],
)
def test_every_command_that_changes_the_project_takes_its_lock(first, command):
    with (first.root / ".evmill" / "lock").open("a") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        assert "Another build of this project is running" in first.evmill(*command.split(), ok=False)
