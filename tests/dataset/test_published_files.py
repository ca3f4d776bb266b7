"""A publication's files are read where they lie, and only there."""

import io
import tarfile

import pytest

from evmill.dataset.published_files import ArchivedFiles, HubFiles
from evmill.errors import EvmillError


def test_a_listed_path_that_leaves_the_publication_is_refused(tmp_path):
    (tmp_path / "publication").mkdir()
    (tmp_path / "view.json").write_text("{}")
    with pytest.raises(EvmillError, match="lies outside it"):
        HubFiles(tmp_path / "publication", "..").open("labels", "view.json")


def test_a_file_in_an_archive_has_its_own_start_and_end(tmp_path):
    with tarfile.open(tmp_path / "labels.tar", "w") as archive:
        for name, content in {"a/first": b"0123456789", "a/second": b"other"}.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))

    with ArchivedFiles(tmp_path, "a", {"labels": "labels.tar"}).open("labels", "first") as file:
        assert file.read() == b"0123456789"
        assert file.seek(-3, io.SEEK_END) == 7
        assert file.read(100) == b"789"
