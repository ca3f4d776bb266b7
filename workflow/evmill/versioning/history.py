"""Asks git about the history of the project's files."""

import re
from functools import cached_property
from pathlib import Path

from evmill.errors import EvmillError
from evmill.layout import DECISIONS
from evmill.tools import git

ALL_PATCHES = ("--all", "--full-history", "--format=", "--patch", "-m", "--no-ext-diff", "--no-color", "--text")
"""The options with which `git log` prints every line that a file has had."""
MOST_FILES_NAMED = 10
"""A message names at most this many files, to stay readable."""


class History:
    """Answers questions about many paths, and asks git only once for what they have in common."""

    @cached_property
    def _committed_pointers(self) -> set[str]:
        """Gives the path of every pointer that any commit has had."""
        names = git("log", "--all", "--format=", "--name-only", "--relative", "-z", "--", "*.dvc", check=False)
        return {name.strip("\n") for name in names.split("\0")}

    @cached_property
    def _tracked_paths(self) -> set[Path]:
        """Gives the files in git's index, and all folders above them."""
        paths = set()
        for name in git("ls-files", "-z", check=False).split("\0"):
            paths.add(Path(name))
            paths.update(Path(name).parents)
        return paths

    def versions(self, path: str) -> set[str]:
        """Gives the MD5 of each version of a file or folder that any commit has recorded."""
        pointer = f"{path}.dvc"
        if pointer not in self._committed_pointers:
            return set()
        return md5s_in(git("--literal-pathspecs", "log", *ALL_PATCHES, "--", pointer, check=False))

    def has_files_in(self, path: str) -> bool:
        """Tells whether git tracks this file, or any file below this folder."""
        return Path(path) in self._tracked_paths


def md5s_in(text: str) -> set[str]:
    """Finds all MD5s in a text. Those of folders keep their `.dir`."""
    return set(re.findall(r"\b[0-9a-f]{32}\b(?:\.dir)?", text))


def at_tag(tag: str, path: str | Path) -> str:
    """Gives a file's text at a tag, or "" if it was not there."""
    return git("show", f"refs/tags/{tag}:./{path}", check=False)


def uncommitted(*paths: str | Path) -> list[str]:
    """Lists the files at or below `paths` that differ from the last commit."""
    options = ("--porcelain", "--untracked-files=all", "--no-renames", "-z")
    lines = git("--literal-pathspecs", "status", *options, "--", *paths).split("\0")
    return [line[3:] for line in lines if line]  # two letters of status and a space come before the path


def conflicts() -> list[str]:
    """Lists the files that a merge has left unresolved in git's index."""
    lines = git("ls-files", "--unmerged", "-z", check=False).split("\0")
    return sorted({line.partition("\t")[2] for line in lines if line})


def refuse_conflicts() -> None:
    """Stops if a file of people's decisions holds both sides of a merge. A build mends a pointer to built data."""
    unmerged = []
    for name in conflicts():
        path = Path(name)
        is_decision = Path(path.parts[0]) in DECISIONS
        if is_decision and path.is_file() and b"\n=======" in path.read_bytes():
            unmerged.append(str(path))

    if unmerged:
        names = ", ".join(unmerged[:MOST_FILES_NAMED])
        raise EvmillError(
            f"git could not merge {names}. Edit each to what it should say, or keep one side with "
            "`git checkout --ours FILE` or `--theirs`; both sides stay in git. Then run `evmill build`, and commit."
        )
