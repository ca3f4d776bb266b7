"""Lists raw folders as DVC would and also behind links, and keeps git and plain DVC out of what is not theirs."""

import os
import re
from collections.abc import Iterable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from evmill.errors import EvmillError
from evmill.layout import RAW, write_atomically
from evmill.versioning.store.repository import dvc_folder

_HIDDEN_HEADING = "# evmill keeps the lines below. They hide these pointers from DVC, which would write behind links."


class FoundFile(NamedTuple):
    status: os.stat_result
    is_linked: bool
    """It is reached through a symbolic link, so it is somebody else's file, and may lie on another disk."""


class Walker:
    """Lists the files that are versioned at a path. DVC applies the .dvcignore files."""

    @cached_property
    def _ignore(self) -> Any:
        from dvc.fs import localfs
        from dvc.ignore import DvcIgnoreFilter

        return DvcIgnoreFilter(localfs, str(dvc_folder().parent))

    def files(self, path: str) -> dict[str, FoundFile]:
        """Gives a folder's files by their paths in it, or a single file under the empty name."""
        if not os.path.exists(path):
            return {}
        if not os.path.isdir(path):
            return {"": FoundFile(os.stat(path), is_foreign_link(path))}
        return dict(sorted(self._walk(path, "", os.path.islink(path), {os.path.realpath(path)})))

    def _walk(self, folder: str, prefix: str, is_linked: bool, above: set[str]) -> Iterator[tuple[str, FoundFile]]:
        entries = {entry.name: entry for entry in os.scandir(folder) if not entry.name.startswith(".partial-")}
        folders = [name for name, entry in entries.items() if entry.is_dir()]
        folders, files = self._ignore(folder, folders, list(entries.keys() - set(folders)))
        for entry in map(entries.__getitem__, files):
            if entry.name == ".dvcignore":
                raise EvmillError(f"DVC refuses {entry.path} in a versioned folder. Move its lines to ./.dvcignore.")
            if entry.is_file():
                is_link = entry.is_symlink() and is_foreign_link(entry.path)
                yield prefix + entry.name, FoundFile(entry.stat(), is_linked or is_link)
            elif entry.is_symlink():
                raise EvmillError(
                    f"{entry.path} is a link to {os.readlink(entry.path)}, which is not there. "
                    "Mount its disk, or remove the link."
                )
        for entry in map(entries.__getitem__, folders):
            place = os.path.realpath(entry.path)
            if place in above:
                raise EvmillError(f"{entry.path} is a link to a folder that holds it. Remove the link.")
            yield from self._walk(
                entry.path, f"{prefix}{entry.name}/", is_linked or entry.is_symlink(), above | {place}
            )


def is_foreign_link(path: str | Path) -> bool:
    """Tells whether a path is a symbolic link, other than one that DVC has made into its cache."""
    if not os.path.islink(path):
        return False
    target = Path(os.readlink(path))
    return not re.fullmatch("[0-9a-f]{2}/[0-9a-f]{30}", f"{target.parent.name}/{target.name}")


def first_link(path: str, names: Iterable[str]) -> str | None:
    """Gives the first symbolic link on the way to any of these files of a folder."""
    places = {place for name in names for place in (Path(name), *Path(name).parents)}
    return next((str(path / place) for place in sorted(places) if is_foreign_link(path / place)), None)


def keep_out_of_git(path: Path) -> Path:
    """Has git ignore a path, and returns the .gitignore. One pattern covers data/raw, so that branches merge."""
    lines = ["/*", "!/.gitignore", "!/*.dvc", "!/*.md"] if path.parent == RAW else [f"/{path.name}"]
    ignore = path.with_name(".gitignore")
    present = _lines(ignore)
    if lacking := [line for line in lines if line not in present]:
        write_atomically(ignore, "\n".join(present + lacking) + "\n")
    return ignore


def hide_from_dvc(names: Iterable[str]) -> None:
    """Hides the pointers of just these sequences from plain DVC, in this clone alone.

    `dvc pull` would overwrite the files behind a link, and `dvc commit` would leave them out of the version.
    """
    ignore = RAW / ".dvcignore"
    present = _lines(ignore)
    own = present[: present.index(_HIDDEN_HEADING)] if _HIDDEN_HEADING in present else present
    hidden = [f"/{name}.dvc" for name in sorted(names)]
    lines = [*own, _HIDDEN_HEADING, *hidden] if hidden else own
    if lines and lines != present:
        keep_out_of_git(ignore)
        write_atomically(ignore, "\n".join(lines) + "\n")
    elif present and not lines:
        ignore.unlink()


def _lines(path: Path) -> list[str]:
    return path.read_text(encoding="utf-8").splitlines() if path.exists() else []
