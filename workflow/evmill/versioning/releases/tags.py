"""The git tags that name releases."""

from evmill.layout import RELEASES
from evmill.tools import git


def version_numbers(name: str) -> tuple[int, ...] | None:
    parts = name[1:].split(".")
    is_valid = name.startswith("v") and len(parts) == 3 and all(part.isascii() and part.isdecimal() for part in parts)
    return tuple(map(int, parts)) if is_valid else None


def released(reachable_only: bool = False) -> list[str]:
    """Lists the tags that `evmill release` made, oldest first."""
    tags = git("tag", "--list", "v*", *(["--merged", "HEAD"] if reachable_only else []), check=False).split()
    tags = [tag for tag in tags if version_numbers(tag)]
    own = [tag for tag in tags if git("ls-tree", f"refs/tags/{tag}", f"{RELEASES}/{tag}/manifest.json", check=False)]
    return sorted(own, key=lambda tag: version_numbers(tag) or ())


def last_release() -> str | None:
    """Gives the newest release in this checkout's history."""
    return next(reversed(released(reachable_only=True)), None)
