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
_RAW_GITIGNORE = ["/*", "!/.gitignore", "!/*.dvc", "!/*.md"]
"""The lines that cover all of data/raw. With a line for each sequence, two branches' additions would conflict."""


class FoundFile(NamedTuple):
    """One file of a versioned folder."""

    status: os.stat_result
    is_linked: bool
    """It is reached through a symbolic link, so it is somebody else's file, and may lie on another disk."""


class Walker:
    """Lists the files that are versioned at a path. DVC applies the .dvcignore files."""

    @cached_property
    def _without_ignored(self) -> Any:
        """Gives DVC's filter, which takes a folder with its subfolders' and files' names, and drops ignored names."""
        from dvc.fs import localfs
        from dvc.ignore import DvcIgnoreFilter

        return DvcIgnoreFilter(localfs, str(dvc_folder().parent))

    def files(self, path: str) -> dict[str, FoundFile]:
        """Gives a folder's files by their paths in it, or a single file under the empty name."""
        if not os.path.exists(path):
            return {}
        if not os.path.isdir(path):
            return {"": FoundFile(os.stat(path), is_foreign_link(path))}
        found = self._walk(path, prefix="", is_linked=os.path.islink(path), above={os.path.realpath(path)})
        return dict(sorted(found))

    def _walk(self, folder: str, prefix: str, is_linked: bool, above: set[str]) -> Iterator[tuple[str, FoundFile]]:
        """Yields the files below a folder, with `prefix` before their names. `above` has the real paths walked into."""
        entries = {entry.name: entry for entry in os.scandir(folder) if not entry.name.startswith(".partial-")}
        subfolders = [name for name, entry in entries.items() if entry.is_dir()]
        files = list(entries.keys() - set(subfolders))
        subfolders, files = self._without_ignored(folder, subfolders, files)

        for name in files:
            entry = entries[name]
            if name == ".dvcignore":
                raise EvmillError(f"DVC refuses {entry.path} in a versioned folder. Move its lines to ./.dvcignore.")
            if entry.is_file():
                is_link = entry.is_symlink() and is_foreign_link(entry.path)
                yield prefix + name, FoundFile(entry.stat(), is_linked or is_link)
            elif entry.is_symlink():
                raise EvmillError(
                    f"{entry.path} is a link to {os.readlink(entry.path)}, which is not there. "
                    "Mount its disk, or remove the link."
                )

        for name in subfolders:
            entry = entries[name]
            real_path = os.path.realpath(entry.path)
            if real_path in above:
                raise EvmillError(f"{entry.path} is a link to a folder that holds it. Remove the link.")
            is_behind_link = is_linked or entry.is_symlink()
            yield from self._walk(entry.path, f"{prefix}{name}/", is_behind_link, above | {real_path})


def is_foreign_link(path: str | Path) -> bool:
    """Tells whether a path is a symbolic link, other than one that DVC has made into its cache."""
    if not os.path.islink(path):
        return False
    target = Path(os.readlink(path))
    return not re.fullmatch("[0-9a-f]{2}/[0-9a-f]{30}", f"{target.parent.name}/{target.name}")


def first_link(folder: str, names: Iterable[str]) -> str | None:
    """Gives the first symbolic link on the way to any of these files of a folder, or None."""
    on_the_way: set[Path] = set()
    for name in names:
        on_the_way.add(Path(name))
        on_the_way.update(Path(name).parents)

    for path in sorted(on_the_way):
        if is_foreign_link(folder / path):
            return str(folder / path)
    return None


def keep_out_of_git(path: Path) -> Path:
    """Has git ignore a path, by the .gitignore beside it, and returns that file."""
    wanted = _RAW_GITIGNORE if path.parent == RAW else [f"/{path.name}"]
    ignore_file = path.with_name(".gitignore")
    present = _read_lines(ignore_file)
    lacking = [line for line in wanted if line not in present]
    if lacking:
        write_atomically(ignore_file, "\n".join(present + lacking) + "\n")
    return ignore_file


def hide_from_dvc(names: Iterable[str]) -> None:
    """Hides the pointers of just these sequences from plain DVC, in this clone alone.

    `dvc pull` would overwrite the files behind a link, and `dvc commit` would leave them out of the version.
    """
    ignore_file = RAW / ".dvcignore"
    present = _read_lines(ignore_file)
    users_lines = present
    if _HIDDEN_HEADING in present:
        users_lines = present[: present.index(_HIDDEN_HEADING)]

    hidden = [f"/{name}.dvc" for name in sorted(names)]
    lines = [*users_lines, _HIDDEN_HEADING, *hidden] if hidden else users_lines
    if lines and lines != present:
        keep_out_of_git(ignore_file)
        write_atomically(ignore_file, "\n".join(lines) + "\n")
    elif present and not lines:
        ignore_file.unlink()


def _read_lines(path: Path) -> list[str]:
    return path.read_text(encoding="utf-8").splitlines() if path.exists() else []
