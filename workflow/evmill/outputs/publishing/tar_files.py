"""Writes tar files whose bytes depend on nothing but the names and the contents of their members."""

import io
import tarfile
from pathlib import Path


def new_tar(path: Path) -> tarfile.TarFile:
    return tarfile.TarFile(path, "w", format=tarfile.PAX_FORMAT)


def add_to_tar(archive: tarfile.TarFile, name: str, content: bytes | Path) -> None:
    """Adds a member with no time and no owner, from its bytes or from a file."""
    member = tarfile.TarInfo(name)
    if isinstance(content, Path):
        member.size = content.stat().st_size
        with content.open("rb") as source:
            archive.addfile(member, source)
    else:
        member.size = len(content)
        archive.addfile(member, io.BytesIO(content))
    archive.members.clear()  # type: ignore[attr-defined]  # only a reader needs this list, which would fill the memory
