"""Frees the disk by deleting from DVC's cache what can be had again, and nothing else.

`dvc gc` keeps what the given revisions name and deletes the rest, even a version that exists nowhere else.
"""

import os
from dataclasses import dataclass, field
from pathlib import Path

from evmill.engine.stamps import is_stamp
from evmill.tools import git
from evmill.versioning.history import ALL_PATCHES, md5s_in
from evmill.versioning.store.cache import Cache, Listing
from evmill.versioning.store.remotes import Remote, RemoteError
from evmill.versioning.workspace import Workspace

_POINTERS_AND_LOCKS = ("*.dvc", "*dvc.lock")
_FILE_ENTRIES = "??/" + "?" * 30
"""Matches the cache's entries of files, and not its listings: the 32 digits of an MD5, two of which name a folder."""


@dataclass
class Freed:
    """Counts what was deleted from the cache, and what had to stay. Sizes are in bytes."""

    files: int = 0
    size: int = 0
    kept_files: int = 0
    """The files of earlier versions that stay, since no remote has them whole."""
    kept_size: int = 0
    warnings: list[str] = field(default_factory=list)


def free_disk(workspace: Workspace, is_dry: bool) -> Freed:
    """Deletes the cache's files that the checkout does not use, and that a remote has or no commit could ask for."""
    cache = workspace.dvc.cache()
    listings = cache.listings()
    recorded = {out.md5 for out in workspace.recorded_outs()}
    unused_sizes = _unused_sizes(cache, used=_with_files(recorded, listings))

    deletable: set[str] = set()
    is_shared_cache = bool(workspace.dvc.config["cache"].get("dir"))
    if not is_shared_cache:  # other projects' commits are unknown here
        deletable = _abandoned(listings) & unused_sizes.keys()

    warnings = []
    for name in workspace.dvc.config["remote"]:
        try:
            remote = workspace.dvc.remote(name)
            if not _is_the_cache(remote, cache):
                deletable |= _intact_on(remote, unused_sizes.keys() - deletable, workspace)
        except RemoteError as error:
            warnings.append(str(error))

    if not is_dry:
        for md5 in deletable:
            cache.odb.delete(md5)

    freed_size = sum(unused_sizes[md5] for md5 in deletable)
    return Freed(
        files=len(deletable),
        size=freed_size,
        kept_files=len(unused_sizes) - len(deletable),
        kept_size=sum(unused_sizes.values()) - freed_size,
        warnings=warnings,
    )


def _unused_sizes(cache: Cache, used: set[str]) -> dict[str, int]:
    """Gives the size in bytes, by MD5, of each file in the cache that is not `used` and that nothing links to."""
    sizes = {}
    for path in Path(cache.odb.path).glob(_FILE_ENTRIES):
        md5 = path.parent.name + path.name
        status = path.stat()
        if md5 not in used and status.st_nlink == 1:  # deleting a file's second name frees nothing
            sizes[md5] = status.st_size

    for md5 in _link_targets():
        sizes.pop(md5, None)
    return sizes


def _is_the_cache(remote: Remote, cache: Cache) -> bool:
    """Tells whether a remote is the cache's own folder, and so holds no second copy of anything."""
    if not remote.folder:
        return False
    cache_root = Path(cache.odb.path).parents[1]  # the entries lie in files/md5
    return os.path.realpath(remote.folder) == os.path.realpath(cache_root)


def _intact_on(remote: Remote, md5s: set[str], workspace: Workspace) -> set[str]:
    """Reads back those of these objects that a remote has, and gives the ones that are intact."""
    present = sorted(remote.sizes(md5s))
    workspace.tell(f"Checking {len(present):,} files on {remote}")
    verdicts = zip(present, remote.read_back(present), strict=True)
    return {md5 for md5, is_intact in verdicts if is_intact}


def _abandoned(listings: dict[str, Listing]) -> set[str]:
    """Gives the files of results that were built and replaced, without any commit, stash or experiment naming them."""
    named = md5s_in(git("log", *ALL_PATCHES, "--reflog", "--", *_POINTERS_AND_LOCKS))
    named |= md5s_in(git("grep", "--cached", "-h", "md5", "--", *_POINTERS_AND_LOCKS, check=False))

    results = {md5 for md5, listing in listings.items() if any(map(is_stamp, listing))}
    unnamed_results = results - named
    all_others = named | (listings.keys() - unnamed_results)
    return _with_files(unnamed_results, listings) - _with_files(all_others, listings)


def _with_files(md5s: set[str], listings: dict[str, Listing]) -> set[str]:
    """Gives these MD5s, together with those of the files of each that names a folder."""
    found = set(md5s)
    for md5 in md5s:
        found.update(listings.get(md5, {}).values())
    return found


def _link_targets() -> set[str]:
    """Gives the MD5s of the entries that symbolic links under data/ lead to, as with `cache.type = symlink`."""
    md5s = set()
    for folder, _, names in os.walk("data"):
        for name in names:
            path = os.path.join(folder, name)
            if os.path.islink(path):
                target = Path(os.readlink(path))
                md5s.add("".join(target.parts[-2:]))
    return md5s
