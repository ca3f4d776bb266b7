"""What git knows of the project's files."""

import re
from functools import cached_property
from pathlib import Path

from evmill.errors import EvmillError
from evmill.layout import DECISIONS
from evmill.tools import git

PATCHES = ("--all", "--full-history", "--format=", "--patch", "-m", "--no-ext-diff", "--no-color", "--text")
"""The options with which `git log` prints every line that a file has had."""


class History:
    @cached_property
    def _ever_committed(self) -> set[str]:
        names = git("log", "--all", "--format=", "--name-only", "--relative", "-z", "--", "*.dvc", check=False)
        return {name.strip("\n") for name in names.split("\0")}

    @cached_property
    def _in_git(self) -> set[Path]:
        names = git("ls-files", "-z", check=False).split("\0")
        return {place for name in names for place in (Path(name), *Path(name).parents)}

    def versions(self, path: str) -> set[str]:
        """Gives the MD5 of each version of a file or folder that any commit has recorded."""
        if f"{path}.dvc" not in self._ever_committed:
            return set()
        return md5s_in(git("--literal-pathspecs", "log", *PATCHES, "--", f"{path}.dvc", check=False))

    def has_files_in(self, path: str) -> bool:
        return Path(path) in self._in_git


def md5s_in(text: str) -> set[str]:
    return set(re.findall(r"\b[0-9a-f]{32}\b(?:\.dir)?", text))


def at_tag(tag: str, path: str | Path) -> str:
    """Gives a file's text at a tag, or "" if it was not there."""
    return git("show", f"refs/tags/{tag}:./{path}", check=False)


def uncommitted(*paths: str | Path) -> list[str]:
    """Lists the files at or below `paths` that differ from the last commit."""
    options = ("--porcelain", "--untracked-files=all", "--no-renames", "-z")
    return [line[3:] for line in git("--literal-pathspecs", "status", *options, "--", *paths).split("\0") if line]


def conflicts() -> list[str]:
    """Lists the files of a merge that git waits to be told about."""
    lines = git("ls-files", "--unmerged", "-z", check=False).split("\0")
    return sorted({line.partition("\t")[2] for line in lines if line})


def refuse_conflicts() -> None:
    """Stops if a file of people's decisions holds both sides of a merge. A build mends a pointer to built data."""
    decisions = [Path(name) for name in conflicts() if Path(Path(name).parts[0]) in DECISIONS]
    torn = [str(path) for path in decisions if path.is_file() and b"\n=======" in path.read_bytes()]
    if torn:
        raise EvmillError(
            f"git could not merge {', '.join(torn[:10])}. Edit each to what it should say, or keep one side with "
            "`git checkout --ours FILE` or `--theirs`; both sides stay in git. Then run `evmill build`, and commit."
        )
