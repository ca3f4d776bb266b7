"""What git knows of the project's files."""

import re
from functools import cached_property
from pathlib import Path

from evmill.errors import EvmillError
from evmill.tools import git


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
        """The MD5 of each version of a file or folder that any commit has recorded."""
        if f"{path}.dvc" not in self._ever_committed:
            return set()
        options = ("--all", "--full-history", "--format=", "--patch", "-m", "--no-ext-diff", "--no-color")
        changes = git("--literal-pathspecs", "log", *options, "--", f"{path}.dvc", check=False)
        return set(re.findall(r"md5: ([0-9a-f]{32}(?:\.dir)?)", changes))

    def has_files_in(self, path: str) -> bool:
        return Path(path) in self._in_git


def uncommitted(*paths: str | Path) -> list[str]:
    """Those files at or below `paths` that differ from the last commit."""
    options = ("--porcelain", "--untracked-files=all", "--no-renames", "-z")
    return [line[3:] for line in git("--literal-pathspecs", "status", *options, "--", *paths).split("\0") if line]


def stage(paths: list[Path]) -> None:
    """Also their removal. A busy index costs the user only a `git add`."""
    names = sorted(set(map(str, paths)))
    for start in range(0, len(names), 500):
        git("update-index", "--add", "--remove", "--", *names[start : start + 500], check=False)


def conflicts() -> list[str]:
    """The files of a merge that git waits to be told about."""
    lines = git("ls-files", "--unmerged", "-z", check=False).split("\0")
    return sorted({line.partition("\t")[2] for line in lines if line})


def refuse_conflicts(paths: list[str]) -> None:
    """Of these, the files that still hold both sides."""
    torn = [path for path in paths if Path(path).is_file() and b"\n=======" in Path(path).read_bytes()]
    if torn:
        raise EvmillError(
            f"git could not merge {', '.join(torn[:10])}. Edit each to what it should say, or keep one side with "
            "`git checkout --ours FILE` or `--theirs`; both sides stay in git. Then run `evmill build`, and commit."
        )
