"""Sends the recorded versions to their remotes, once each remote is known to be the real one.

Plain `dvc push` sends whatever a cache entry holds, and a remote's file says nothing of its content but its size. So
evmill reads back what it did not send itself, and leaves a receipt on the remote, so that nobody has to do it twice.
"""

import os
from dataclasses import dataclass, field

from evmill.engine.memory import SavedCache
from evmill.errors import EvmillError
from evmill.versioning.privacy import NO_RAW_REMOTE
from evmill.versioning.remote_marks import KNOWN_MARKS, recognise_remote
from evmill.versioning.store.cache import Listing
from evmill.versioning.store.pointers import Out
from evmill.versioning.store.remotes import Remote, RemoteError
from evmill.versioning.workspace import Workspace

_MOST_PATHS_NAMED = 5
"""A message names at most this many of the paths that a remote lacks, to stay readable."""


@dataclass
class Pushed:
    """Counts what a push has sent, in files and bytes, and lists what it could not send."""

    files: int = 0
    size: int = 0
    lacking: list[str] = field(default_factory=list)
    """The folders and files of which something is whole neither here nor on its remote."""
    marks: dict[str, str] = field(default_factory=dict)
    """The mark of each remote, by its name."""

    @property
    def complaint(self) -> str:
        """Gives the message that tells the user of what is `lacking`."""
        paths = ", ".join(self.lacking[:_MOST_PATHS_NAMED])
        if len(self.lacking) > _MOST_PATHS_NAMED:
            paths += f" and {len(self.lacking) - _MOST_PATHS_NAMED:,} more"
        return (
            f"The remote lacks some of {paths}, or has it damaged, and so does this "
            "clone. Whoever has them must run `evmill push`."
        )


def need_remotes(workspace: Workspace) -> None:
    """Stops unless there is a default remote, and with `anonymise` one for what is private."""
    workspace.dvc.remote()
    if workspace.dvc.anonymised and not workspace.dvc.has_raw_remote:
        raise EvmillError(NO_RAW_REMOTE)


def push(workspace: Workspace, last_release: str | None, is_new: bool = False, is_thorough: bool = False) -> Pushed:
    """Sends what the remotes lack. Nothing is sent before all are recognised, unless `is_new` starts them afresh.

    With `is_thorough` it also checks the files that this clone has never fetched.
    """
    need_remotes(workspace)
    outs_by_remote: dict[Remote, list[Out]] = {workspace.dvc.remote(): []}
    for out in workspace.recorded_outs():
        if out.is_pushed:
            outs_by_remote.setdefault(workspace.dvc.remote_of(out), []).append(out)

    pushed = Pushed()
    for remote in outs_by_remote:
        pushed.marks[remote.name] = recognise_remote(remote, last_release, is_new)

    known_marks = SavedCache(KNOWN_MARKS)
    for remote, outs in outs_by_remote.items():
        mark = pushed.marks[remote.name]
        if remote.mark() != mark:
            remote.set_mark(mark)
        known_marks[remote.url] = mark
        known_marks.save()

        workspace.tell(f"Sending to {remote}")
        if outs:
            _Transfer(workspace, remote, outs, is_thorough).run(pushed)
    return pushed


class _Transfer:
    """Brings one remote up to date with some versions, which all have the same kind of hash."""

    def __init__(self, workspace: Workspace, remote: Remote, outs: list[Out], is_thorough: bool) -> None:
        self._workspace = workspace
        self._remote = remote
        self._outs = outs
        self._is_thorough = is_thorough
        self._hash_name = outs[0].hash_name
        self._cache = workspace.dvc.cache(self._hash_name)

        self._remote_sizes = remote.sizes({out.md5 for out in outs})
        """The size in bytes, by MD5, of each of these versions' objects that the remote had before the push."""
        if is_thorough:
            remote_listings = [out.md5 for out in outs if out.is_folder and out.md5 in self._remote_sizes]
            workspace.dvc.fetch(outs[0], remote_listings)

        self._listings: dict[Out, Listing] = {}
        """The files of each version whose listing this clone has."""
        for out in outs:
            listing = self._cache.listing(out)
            if listing is not None:
                self._listings[out] = listing

        self._paths: dict[str, str] = {}
        """A path in the project for each file's MD5."""
        for out, listing in self._listings.items():
            for name, md5 in listing.items():
                self._paths[md5] = out.file(name)
        self._remote_sizes |= remote.sizes(self._paths.keys() - self._remote_sizes.keys())

    def run(self, pushed: Pushed) -> None:
        """Sends the files, then the listings of the complete folders, then the receipts, and adds to `pushed`."""
        receipts = self._remote.receipts({out.md5 for out in self._listings})
        intact, damaged = self._check_remote(receipts)
        absent = self._paths.keys() - self._remote_sizes.keys()
        wanted = absent | damaged

        files = {}
        for md5 in sorted(wanted):
            if path := self._intact_copy(md5):
                files[md5] = path
        lost = wanted - files.keys()
        complete = {out for out in self._outs if self._will_be_complete(out, files, lost)}

        # DVC takes a folder's listing on a remote to mean that all of its files are there, so those go first.
        pushed.size += self._upload(files, damaged)
        pushed.size += self._upload(self._listings_to_send(complete, damaged), damaged)
        pushed.files += len(files)
        pushed.lacking += [out.path for out in self._outs if out not in complete]

        intact |= files.keys()
        checked = set()
        for out, listing in self._listings.items():
            if out in complete and intact.issuperset(listing.values()):
                checked.add(out.md5)
        self._remote.add_receipts(checked - receipts)

    def _check_remote(self, receipts: set[str]) -> tuple[set[str], set[str]]:
        """Gives the MD5s of the remote's objects that are found intact, and of those that are found damaged.

        The versions in `receipts` are checked only by their files' sizes.
        """
        damaged = {md5 for md5 in self._remote_sizes if self._has_wrong_size(md5)}
        unchecked: set[str] = set()
        for out, listing in self._listings.items():
            if out.md5 not in receipts:
                unchecked |= {out.md5, *listing.values()} & self._remote_sizes.keys()

        intact: set[str] = set()
        if unchecked:
            intact = self._files_with_receipts() - damaged
        unchecked -= intact | damaged
        if not self._is_thorough:  # nothing here could mend the others
            unchecked = {md5 for md5 in unchecked if self._is_here(md5)}

        if unchecked:
            self._workspace.tell(f"Checking {len(unchecked):,} files on {self._remote}")
        md5s = sorted(unchecked)
        for md5, is_intact in zip(md5s, self._remote.read_back(md5s), strict=True):
            if is_intact:
                intact.add(md5)
            else:
                damaged.add(md5)
        return intact, damaged

    def _files_with_receipts(self) -> set[str]:
        """Gives the files of all versions that have a receipt. A new version mostly shares its files with those."""
        listings = self._cache.listings()
        md5s: set[str] = set()
        for folder_md5 in self._remote.receipts(listings):
            md5s.update(listings[folder_md5].values())
        return md5s

    def _has_wrong_size(self, md5: str) -> bool:
        """Tells whether the remote gives an object another size than its intact entry in the cache has."""
        remote_size = self._remote_sizes[md5]
        if remote_size is None or not self._cache.has(md5):
            return False
        return remote_size != os.path.getsize(self._cache.path(md5)) and self._cache.is_intact(md5)

    def _is_here(self, md5: str) -> bool:
        """Tells whether the cache or the project has a file for this object, whatever its content."""
        return self._cache.has(md5) or os.path.isfile(self._paths.get(md5, ""))

    def _intact_copy(self, md5: str) -> str | None:
        """Gives the path of a local file with this content, in the cache or else in the project, or None."""
        if md5 not in self._paths:
            return None
        if self._cache.is_intact(md5):
            return self._cache.path(md5)

        file = self._paths[md5]
        if os.path.isfile(file) and self._workspace.hashes.of_file(file, self._hash_name) == md5:
            return file
        return None

    def _will_be_complete(self, out: Out, files: dict[str, str], lost: set[str]) -> bool:
        """Tells whether the remote will have all of a version, at its pointer's size, once `files` are sent."""
        if out not in self._listings:
            return out.md5 in self._remote_sizes
        md5s = self._listings[out].values()
        if not lost.isdisjoint(md5s):
            return False

        total_size = 0
        for md5 in md5s:
            size = os.path.getsize(files[md5]) if md5 in files else self._remote_sizes[md5]
            if size is None:  # the remote does not tell
                return True
            total_size += size
        return out.size is None or total_size == out.size

    def _listings_to_send(self, complete: set[Out], damaged: set[str]) -> dict[str, str]:
        """Gives those listings of complete folders that are absent or damaged on the remote, as {MD5: path}."""
        folder_md5s = {out.md5 for out in complete if out.is_folder}
        paths = {}
        for md5 in sorted(folder_md5s):
            if md5 in damaged or md5 not in self._remote_sizes:
                paths[md5] = self._cache.path(md5)
        return paths

    def _upload(self, files: dict[str, str], damaged: set[str]) -> int:
        """Sends files, given as {MD5: path}, checks the sizes that arrived, and returns their sum in bytes."""
        self._remote.upload(files, damaged)
        arrived = self._remote.sizes(files)
        for md5, file in files.items():
            if md5 not in arrived or arrived[md5] not in (None, os.path.getsize(file)):
                raise RemoteError(f"{file} did not arrive whole at {self._remote}. Run the same command again.")
        return sum(map(os.path.getsize, files.values()))
