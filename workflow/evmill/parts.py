"""Finds the files of a sensor's stream, whose `path` setting names a file, a folder, a pattern or a list."""

import glob
import os
import re
from collections import Counter
from collections.abc import Collection
from pathlib import Path
from typing import Any

from evmill.layout import is_junk

_SETTINGS_SUFFIXES = (".yaml", ".yml", ".dvc")
"""Such files lie beside a stream's parts, and never count as its commonest kind."""


class Parts(tuple[Path, ...]):
    """The files that a pattern or a list names, in their order. Messages name the first one for all."""

    def __str__(self) -> str:
        return f"{self[0]} and its further parts"

    @classmethod
    def __get_pydantic_core_schema__(cls, _: Any, handler: Any) -> Any:
        """Lets pydantic read a field of this type as a tuple of paths."""
        from pydantic_core import core_schema

        return core_schema.no_info_after_validator_function(cls, handler(tuple[Path, ...]))


Located = Path | Parts
"""Where a stream lies: in a file, in a folder, or in chosen files."""


def locate(folder: Path, named: str | list[str]) -> Located:
    """Finds what a `path` setting names, from `folder` on. A pattern without a match stays a path that is missing."""
    names = [named] if isinstance(named, str) else named
    paths = []
    for name in names:
        paths += _expand(folder, name.replace("\\", "/"))
    return paths[0] if len(paths) == 1 else Parts(paths)


def paths_of(located: Located) -> list[Path]:
    """Gives the paths as they were named. A folder stays one path."""
    return list(located) if isinstance(located, Parts) else [located]


def files_of(located: Located, suffixes: Collection[str] | None = None) -> list[Path]:
    """Gives a stream's files in order. Of a folder, these are the ones with the `suffixes`, or the commonest one."""
    files = []
    for path in paths_of(located):
        if path.is_dir():
            files += _files_in_folder(path, suffixes)
        else:
            files.append(path)

    if suffixes and isinstance(located, Parts):
        with_suffix = [file for file in files if file.suffix.lower() in suffixes]
        return with_suffix or files
    return files


def folder_of(located: Located) -> Path:
    """Gives the innermost folder that holds all of a stream's files."""
    folders = [path if path.is_dir() else path.parent for path in paths_of(located)]
    return Path(os.path.commonpath(folders))


def names_of(located: Located, suffixes: Collection[str] | None = None) -> list[str]:
    """Gives the names of a stream's files, relative to the folder that `folder_of` gives."""
    depth = len(folder_of(located).parts)
    return ["/".join(file.parts[depth:]) for file in files_of(located, suffixes)]


def natural_order(names: list[str]) -> list[str]:
    """Sorts names by the values of the numbers in them: 2.png before 10.png, and 0.25.png before 0.5.png."""
    alphabetical = sorted(names)  # decides between names with equal keys
    return sorted(alphabetical, key=_natural_key)


def _natural_key(name: str) -> list[object]:
    """Splits a name's stem into text and numbers, by turns. A number is its whole part and its decimals."""
    stem = os.path.splitext(name)[0].lower()
    pieces = re.split(r"([0-9]+(?:\.[0-9]+)?)", stem)

    key: list[object] = []
    for index, piece in enumerate(pieces):
        if index % 2 == 0:
            key.append(piece)
        else:
            whole, _, decimals = piece.partition(".")
            key.append((int(whole), decimals))
    key.append((-1, ""))  # a name that ends here comes before one that goes on with a number
    return key


def _expand(folder: Path, name: str) -> list[Path]:
    """Gives the matches of a pattern in order, or else the one path that the name spells."""
    path = Path(os.path.normpath(folder / name))
    if not re.search(r"[*?[]", name) or path.exists():
        return [path]

    matches = glob.glob(name, root_dir=folder)
    matches = [match for match in matches if not is_junk(os.path.basename(match))]
    if not matches:
        return [path]
    return [Path(os.path.normpath(folder / match)) for match in natural_order(matches)]


def _files_in_folder(folder: Path, suffixes: Collection[str] | None) -> list[Path]:
    """Gives in order the files that have one of the suffixes, or, without any, the commonest suffix."""
    suffix_of = {}
    for entry in os.scandir(folder):
        if not entry.is_dir() and not is_junk(entry.name):
            suffix_of[entry.name] = os.path.splitext(entry.name)[1].lower()

    if suffixes is None:
        suffixes = _commonest_suffix(suffix_of)
    names = [name for name, suffix in suffix_of.items() if suffix in suffixes]
    return [folder / name for name in natural_order(names)]


def _commonest_suffix(suffix_of: dict[str, str]) -> list[str]:
    """Gives the suffix that most files have, or none. In a tie, the file that is first by name decides."""
    counts: Counter[str] = Counter()
    for name in sorted(suffix_of):
        if suffix_of[name] not in _SETTINGS_SUFFIXES:
            counts[suffix_of[name]] += 1
    return [suffix for suffix, _ in counts.most_common(1)]
