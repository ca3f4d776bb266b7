"""What evmill writes in DVC's formats is what DVC itself writes, and the cache survives what users do."""

import errno
import fcntl
import hashlib
import json
import os
from pathlib import Path

import pytest

from evmill.engine.hashes import FileHashes
from evmill.errors import EvmillError
from evmill.tools import dvc, git
from evmill.versioning.sources import State
from evmill.versioning.store.pointers import Out, read_pointer
from evmill.versioning.workspace import Workspace, changing

BIG = bytes(range(256)) * 200
FOLDER = Path("data/raw/gööd (1)")


@pytest.fixture
def workspace(here):
    Path(".dvc").mkdir()
    Path(".dvcignore").write_text("*.tmp\n")
    git("init", "--quiet")
    files = {"a.raw": BIG, "a/b é.png": BIG, "a.b/crlf.txt": b"1\r\n" * 20_000, ".hidden": b"", "x.tmp": b"ignored"}
    for name, data in files.items():
        (FOLDER / name).parent.mkdir(parents=True, exist_ok=True)
        (FOLDER / name).write_bytes(data)
    return Workspace()


def record(workspace):
    workspace.sources.record(workspace.sources.look(str(FOLDER)))
    return workspace.sources.look(str(FOLDER)).recorded


def test_a_pointer_and_its_listing_are_those_of_dvc_add(workspace):
    out, pointer = record(workspace), Path(f"{FOLDER}.dvc")
    ours, listing = pointer.read_bytes(), Path(workspace.dvc.cache().path(out.md5))
    listed = listing.read_bytes()
    pointer.unlink()
    listing.unlink()
    dvc("add", "--no-relink", FOLDER)
    assert (pointer.read_bytes(), listing.read_bytes()) == (ours, listed)


def test_no_two_raw_files_become_one_and_text_stays_writable(workspace):
    record(workspace)
    for name in ("a.raw", "a/b é.png", "a.b/crlf.txt"):
        (FOLDER / name).unlink()
    workspace.sources.fetch(workspace.sources.look(str(FOLDER)))
    assert not (FOLDER / "a.raw").samefile(FOLDER / "a/b é.png")
    text = (FOLDER / "a.b/crlf.txt").stat()
    assert (text.st_nlink, bool(text.st_mode & 0o200)) == (1, True)
    assert workspace.sources.look(str(FOLDER)).state is State.CURRENT


def test_a_file_that_is_also_the_users_original_is_not_linked(workspace):
    (FOLDER / "a/b é.png").unlink()
    os.link(FOLDER / "a.raw", "original.raw")
    record(workspace)
    original = Path("original.raw").stat()
    assert (original.st_nlink, bool(original.st_mode & 0o200)) == (2, True)


def test_a_damaged_cache_entry_is_never_placed(workspace):
    out = record(workspace)
    entry = Path(workspace.dvc.cache().path(workspace.dvc.cache().listing(out)["a.b/crlf.txt"]))
    entry.chmod(0o644)
    entry.write_bytes(b"rot")
    (FOLDER / "a.b/crlf.txt").unlink()
    later = Workspace()
    with pytest.raises(EvmillError, match="Cannot fetch data/raw"):
        later.sources.fetch(later.sources.look(str(FOLDER)))
    assert not entry.exists()
    assert not (FOLDER / "a.b/crlf.txt").exists()


def test_what_people_wrote_into_a_pointer_outlasts_a_new_version(workspace):
    record(workspace)
    pointer = Path(f"{FOLDER}.dvc")
    pointer.write_text(pointer.read_text() + "  desc: The north mast\n")
    (FOLDER / "notes.md").write_text("new")
    assert record(workspace).nfiles == 5
    assert "desc: The north mast" in pointer.read_text()


@pytest.mark.parametrize("text", ["outs: 3", "outs: [{md5: a}]", "{", f"outs: [{{path: ../../../a, md5: {'a' * 32}}}]"])
def test_a_damaged_pointer_names_its_mend(here, text):
    Path("a.dvc").write_text(text)
    with pytest.raises(EvmillError, match="git checkout HEAD"):
        read_pointer(Path("a.dvc"), FileHashes())


@pytest.mark.parametrize("text", [b'[{"md5": "%s", "relpath": "../a"}]' % (b"a" * 32), b'{"relpath": "a"}'])
def test_a_listing_holds_only_files_of_its_folder(workspace, text):
    out, cache = Out("a", f"{hashlib.md5(text).hexdigest()}.dir"), workspace.dvc.cache()
    cache.odb.add_bytes(out.md5, text)
    with pytest.raises(EvmillError, match="cannot be a file in it"):
        cache.listing(out)


def test_a_dvcignore_in_a_folder_above_counts_as_it_does_for_dvc(workspace):
    Path("data/.dvcignore").write_text("*.png\n!x.tmp\n")
    dvc("add", "--no-relink", FOLDER)
    source = Workspace().raw[FOLDER.name]
    assert (source.state, sorted(source.listing)) == (State.CURRENT, [".hidden", "a.b/crlf.txt", "a.raw", "x.tmp"])


def test_a_pointer_from_before_dvc_3_is_read_by_its_own_hash(workspace):
    pointer = Path(f"{FOLDER}.dvc")
    names = {"a.raw": BIG, "a/b é.png": BIG, "a.b/crlf.txt": b"1\n" * 20_000, ".hidden": b""}  # it drops each CR
    listing = [{"md5": hashlib.md5(names[name]).hexdigest(), "relpath": name} for name in sorted(names)]
    md5 = hashlib.md5(json.dumps(listing, sort_keys=True).encode()).hexdigest()
    pointer.write_text(f"outs:\n- md5: {md5}.dir\n  path: {FOLDER.name}\n")
    assert Workspace().raw[FOLDER.name].state is State.CURRENT


@pytest.mark.parametrize("kind", ["copy", "symlink", "hardlink"])
def test_the_cache_type_that_the_user_has_set_is_kept_to(workspace, kind):
    dvc("config", "cache.type", kind)
    record(Workspace())
    (FOLDER / "a.raw").unlink()
    later = Workspace()
    later.sources.fetch(later.raw[FOLDER.name])
    file, source = FOLDER / "a.raw", Workspace().raw[FOLDER.name]
    assert (file.is_symlink(), file.lstat().st_nlink > 1) == (kind == "symlink", kind == "hardlink")
    assert (source.state, source.link) == (State.CURRENT, None)


def test_without_chmod_no_file_is_tied_to_the_cache(workspace, monkeypatch):
    def refuse(*arguments, **options):
        raise PermissionError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr(os, "chmod", refuse)
    out = record(workspace)
    (FOLDER / "a.raw").write_bytes(b"edited")
    cache = workspace.dvc.cache()
    assert all(map(cache.is_intact, cache.listing(out).values()))


def test_without_locks_a_command_says_so(workspace, monkeypatch):
    def refuse(*arguments):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", refuse)
    with pytest.raises(EvmillError, match="file system gives no locks"), changing():
        pass
