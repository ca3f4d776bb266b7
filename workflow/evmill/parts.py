"""A sensor's stream is one or more parts. Its `path` names a file, a folder, a pattern or a list."""

import glob
import os
import re
from collections import Counter
from collections.abc import Collection
from pathlib import Path
from typing import Any

from evmill.layout import is_junk


class Parts(tuple[Path, ...]):
    """The files that a pattern or a list names, in their order. Messages name the first one for all."""

    def __str__(self) -> str:
        return f"{self[0]} and its further parts"

    @classmethod
    def __get_pydantic_core_schema__(cls, _: Any, handler: Any) -> Any:
        from pydantic_core import core_schema

        return core_schema.no_info_after_validator_function(cls, handler(tuple[Path, ...]))


Located = Path | Parts
"""Where a stream lies: in a file, in a folder, or in chosen files."""


def locate(folder: Path, named: str | list[str]) -> Located:
    """Finds what a `path` names. A pattern without a match stays a path, which does not exist."""
    paths = []
    for name in [named] if isinstance(named, str) else named:
        name = name.replace("\\", "/")
        path = Path(os.path.normpath(folder / name))
        is_pattern = re.search(r"[*?[]", name) and not path.exists()
        paths += (_matches(folder, name) if is_pattern else []) or [path]
    return paths[0] if len(paths) == 1 else Parts(paths)


def paths_of(located: Located) -> list[Path]:
    """Gives the paths as they were named. A folder stays one path."""
    return list(located) if isinstance(located, Parts) else [located]


def files_of(located: Located, suffixes: Collection[str] | None = None) -> list[Path]:
    """Gives a stream's files in order. Of a folder, these are the ones with the `suffixes`, or the commonest one."""
    files = [file for path in paths_of(located) for file in (_within(path, suffixes) if path.is_dir() else [path])]
    if suffixes and isinstance(located, Parts):
        return [file for file in files if file.suffix.lower() in suffixes] or files
    return files


def folder_of(located: Located) -> Path:
    """Gives the innermost folder that holds all of a stream's files."""
    return Path(os.path.commonpath([path if path.is_dir() else path.parent for path in paths_of(located)]))


def names_of(located: Located, suffixes: Collection[str] | None = None) -> list[str]:
    """Gives the names of a stream's files, from `folder_of` on."""
    depth = len(folder_of(located).parts)
    return ["/".join(file.parts[depth:]) for file in files_of(located, suffixes)]


def natural_order(names: list[str]) -> list[str]:
    """Sorts 2.png before 10.png, and 0.25.png before 0.5.png."""

    def key(name: str) -> list[object]:
        parts = re.split(r"([0-9]+(?:\.[0-9]+)?)", os.path.splitext(name)[0].lower())
        numbers = [(int(whole), fraction) for whole, _, fraction in (part.partition(".") for part in parts[1::2])]
        return [piece for pair in zip(parts[::2], [*numbers, (-1, "")], strict=True) for piece in pair]

    return sorted(sorted(names), key=key)


def _matches(folder: Path, pattern: str) -> list[Path]:
    names = [name for name in glob.glob(pattern, root_dir=folder) if not is_junk(os.path.basename(name))]
    return [Path(os.path.normpath(folder / name)) for name in natural_order(names)]


def _within(folder: Path, suffixes: Collection[str] | None) -> list[Path]:
    names = [entry.name for entry in os.scandir(folder) if not entry.is_dir() and not is_junk(entry.name)]
    suffix_of = {name: os.path.splitext(name)[1].lower() for name in sorted(names)}
    if suffixes is None:
        counts = Counter(suffix for suffix in suffix_of.values() if suffix not in (".yaml", ".yml", ".dvc"))
        suffixes = [suffix for suffix, _ in counts.most_common(1)]
    return [folder / name for name in natural_order([name for name in names if suffix_of[name] in suffixes])]
