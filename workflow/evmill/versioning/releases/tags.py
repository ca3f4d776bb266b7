"""The git tags that name releases."""

import re
from pathlib import Path

from evmill.layout import RELEASES
from evmill.tools import git


def manifest_path(version: str) -> Path:
    return RELEASES / version / "manifest.json"


def version_numbers(name: str) -> tuple[int, ...]:
    """Gives the three numbers of a name such as v1.2.0, or an empty tuple if it is no version."""
    match = re.fullmatch(r"v([0-9]+)\.([0-9]+)\.([0-9]+)", name)
    return tuple(map(int, match.groups())) if match else ()


def released(reachable_only: bool = False) -> list[str]:
    """Lists the tags that `evmill release` made, lowest version first: all, or those in this checkout's history."""
    options = ["--merged", "HEAD"] if reachable_only else []
    tags = git("tag", "--list", "v*", *options, check=False).split()
    releases = [tag for tag in tags if version_numbers(tag) and _has_manifest(tag)]
    return sorted(releases, key=version_numbers)


def last_release() -> str | None:
    """Gives the newest release in this checkout's history, or None."""
    tags = released(reachable_only=True)
    return tags[-1] if tags else None


def _has_manifest(tag: str) -> bool:
    return bool(git("ls-tree", f"refs/tags/{tag}", manifest_path(tag), check=False))
