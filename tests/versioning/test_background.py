import hashlib
import os

import pytest

from evmill.engine.hashes import FileHashes
from evmill.engine.stamps import write_stamp
from evmill.versioning.background import hashing_results

MADE, EDITED = b"made" * 1_100_000, b"edit" * 1_100_000


@pytest.fixture
def job(here, tmp_path):
    """Its output and its stamp."""
    file, stamp = tmp_path / "large.bin", tmp_path / f"{'0' * 20}.done"
    file.write_bytes(MADE)
    write_stamp(stamp, {"outputs": {file.name: hashlib.sha256(MADE).hexdigest()}})
    while stamp.stat().st_mtime_ns <= file.stat().st_ctime_ns:
        stamp.touch()
    return file, stamp


def edit_unseen(file):
    """It keeps the size and the time of change."""
    before = file.stat()
    file.write_bytes(EDITED)
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))


def hashed_in_background(stamp):
    hashes = FileHashes()
    with hashing_results(hashes) as on_made:
        on_made(stamp)
    return hashes


def test_an_untouched_output_has_both_its_hashes(job):
    file, stamp = job
    expected = {"md5": hashlib.md5(MADE).hexdigest(), "sha256": hashlib.sha256(MADE).hexdigest()}
    assert hashed_in_background(stamp).digests(str(file), ()) == expected


@pytest.mark.parametrize("is_edited_first", [True, False])
def test_an_edited_output_does_not_pass_for_what_its_job_made(job, is_edited_first):
    file, stamp = job
    if is_edited_first:
        edit_unseen(file)
    hashes = hashed_in_background(stamp)
    if not is_edited_first:
        edit_unseen(file)
    assert hashes.of_file(str(file)) == hashlib.sha256(EDITED).hexdigest()
