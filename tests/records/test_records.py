"""What evmill writes in DVC's formats is what DVC itself writes, and the cache survives what users do."""

import os
from pathlib import Path

import pytest

from evmill.engine.digests import Digests
from evmill.errors import EvmillError
from evmill.records.holdings import Holdings
from evmill.records.pointers import parse_listing, read_pointer
from evmill.records.sources import State
from evmill.tools import dvc, git

BIG = bytes(range(256)) * 200
FOLDER = Path("data/raw/gööd (1)")


@pytest.fixture
def holdings(here):
    Path(".dvc").mkdir()
    Path(".dvcignore").write_text("*.tmp\n")
    git("init", "--quiet")
    files = {"a.raw": BIG, "a/b é.png": BIG, "a.b/crlf.txt": b"1\r\n" * 20_000, ".hidden": b"", "x.tmp": b"ignored"}
    for name, data in files.items():
        (FOLDER / name).parent.mkdir(parents=True, exist_ok=True)
        (FOLDER / name).write_bytes(data)
    return Holdings(Digests())


def record(holdings):
    return holdings.sources.record(holdings.sources.look(str(FOLDER)))


def test_a_pointer_and_its_listing_are_those_of_dvc_add(holdings):
    out, pointer = record(holdings), Path(f"{FOLDER}.dvc")
    ours, listing = pointer.read_bytes(), Path(holdings.cache.path(out.md5))
    listed = listing.read_bytes()
    pointer.unlink()
    listing.unlink()
    dvc("add", "--no-relink", FOLDER)
    assert (pointer.read_bytes(), listing.read_bytes()) == (ours, listed)


def test_no_two_raw_files_become_one_and_text_stays_writable(holdings):
    record(holdings)
    for name in ("a.raw", "a/b é.png", "a.b/crlf.txt"):
        (FOLDER / name).unlink()
    holdings.sources.fetch(holdings.sources.look(str(FOLDER)))
    assert not (FOLDER / "a.raw").samefile(FOLDER / "a/b é.png")
    text = (FOLDER / "a.b/crlf.txt").stat()
    assert (text.st_nlink, bool(text.st_mode & 0o200)) == (1, True)
    assert holdings.sources.look(str(FOLDER)).state is State.CURRENT


def test_a_file_that_is_also_the_users_original_is_not_linked(holdings):
    (FOLDER / "a/b é.png").unlink()
    os.link(FOLDER / "a.raw", "original.raw")
    record(holdings)
    original = Path("original.raw").stat()
    assert (original.st_nlink, bool(original.st_mode & 0o200)) == (2, True)


def test_a_damaged_cache_entry_is_never_placed(holdings):
    out = record(holdings)
    entry = Path(holdings.cache.path(holdings.cache.listing(out)["a.b/crlf.txt"]))
    entry.chmod(0o644)
    entry.write_bytes(b"rot")
    (FOLDER / "a.b/crlf.txt").unlink()
    later = Holdings(Digests())
    with pytest.raises(EvmillError, match="Cannot fetch data/raw"):
        later.sources.fetch(later.sources.look(str(FOLDER)))
    assert not entry.exists()
    assert not (FOLDER / "a.b/crlf.txt").exists()


def test_what_people_wrote_into_a_pointer_outlasts_a_new_version(holdings):
    record(holdings)
    pointer = Path(f"{FOLDER}.dvc")
    pointer.write_text(pointer.read_text() + "  desc: The north mast\n")
    (FOLDER / "notes.md").write_text("new")
    assert record(holdings).nfiles == 5
    assert "desc: The north mast" in pointer.read_text()


@pytest.mark.parametrize(
    "text", ["outs: 3", "outs: [{path: a}]", "{", f"outs: [{{path: ../../../a, md5: {'a' * 32}}}]"]
)
def test_a_damaged_pointer_names_its_mend(here, text):
    Path("a.dvc").write_text(text)
    with pytest.raises(EvmillError, match="git checkout HEAD"):
        read_pointer(Path("a.dvc"))


def test_a_listing_cannot_lead_out_of_its_folder():
    with pytest.raises(EvmillError, match="cannot be a file in it"):
        parse_listing(b'[{"md5": "%s", "relpath": "../a"}]' % (b"a" * 32))
