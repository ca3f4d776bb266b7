"""Frees the disk by deleting from DVC's cache what can be had again, and nothing else.

`dvc gc` keeps what the given revisions name and deletes the rest, even a version that exists nowhere else.
"""

import os
from dataclasses import dataclass, field
from pathlib import Path

from evmill.engine.stamps import is_stamp
from evmill.threads import in_threads
from evmill.tools import git
from evmill.versioning.history import PATCHES, md5s_in
from evmill.versioning.pushing import READERS
from evmill.versioning.store.cache import Listing
from evmill.versioning.store.remotes import RemoteError
from evmill.versioning.workspace import Workspace

_RECORDS = ("*.dvc", "*dvc.lock")


@dataclass
class Freed:
    files: int = 0
    size: int = 0
    kept_files: int = 0
    """The files of earlier versions that stay, since no remote has them whole."""
    kept_size: int = 0
    warnings: list[str] = field(default_factory=list)


def free_disk(workspace: Workspace, is_dry: bool) -> Freed:
    """Deletes the cache's files that the checkout does not use, and that a remote has or no commit could ask for."""
    cache, freed = workspace.dvc.cache(), Freed()
    listings = cache.listings()
    used = _with_files({out.md5 for out in workspace.recorded_outs()}, listings)
    sizes = {}
    for path in Path(cache.odb.path).glob(f"??/{'?' * 30}"):
        md5, status = path.parent.name + path.name, path.stat()
        if md5 not in used and status.st_nlink == 1:  # deleting a file's second name frees nothing
            sizes[md5] = status.st_size
    for md5 in _link_targets():
        sizes.pop(md5, None)
    is_own_cache = not workspace.dvc.config["cache"].get("dir")  # other projects' commits are unknown here
    deletable = _abandoned(listings) & sizes.keys() if is_own_cache else set()
    for name in workspace.dvc.config["remote"]:
        try:
            remote = workspace.dvc.remote(name)
            if remote.folder and os.path.realpath(remote.folder) == os.path.realpath(Path(cache.odb.path).parents[1]):
                continue  # the cache itself is no second copy
            md5s = sorted(remote.sizes(sizes.keys() - deletable))
            workspace.tell(f"Checking {len(md5s):,} files on {remote}")
            verdicts = in_threads(remote.is_sound, md5s, READERS)
            deletable |= {md5 for md5, is_sound in zip(md5s, verdicts, strict=True) if is_sound}
        except RemoteError as error:
            freed.warnings.append(str(error))
    for md5 in () if is_dry else deletable:
        cache.odb.delete(md5)
    freed.files = len(deletable)
    freed.size = sum(sizes[md5] for md5 in deletable)
    freed.kept_files = len(sizes) - freed.files
    freed.kept_size = sum(sizes.values()) - freed.size
    return freed


def _abandoned(listings: dict[str, Listing]) -> set[str]:
    """Gives the files of results that were built and replaced, without any commit, stash or experiment naming them."""
    named = md5s_in(git("log", *PATCHES, "--reflog", "--", *_RECORDS))
    named |= md5s_in(git("grep", "--cached", "-h", "md5", "--", *_RECORDS, check=False))
    results = {md5 for md5, listing in listings.items() if any(map(is_stamp, listing))}
    unnamed = results - named
    return _with_files(unnamed, listings) - _with_files(named | (listings.keys() - unnamed), listings)


def _with_files(md5s: set[str], listings: dict[str, Listing]) -> set[str]:
    return md5s | {md5 for folder in md5s for md5 in listings.get(folder, {}).values()}


def _link_targets() -> set[str]:
    """Gives the entries that symbolic links under data/ lead to, as with `cache.type = symlink`."""
    paths = (os.path.join(folder, name) for folder, _, names in os.walk("data") for name in names)
    return {"".join(Path(os.readlink(path)).parts[-2:]) for path in paths if os.path.islink(path)}
