"""Sends the recorded versions to their remotes, once each remote is known to be the real one.

Plain `dvc push` sends whatever a cache entry holds, and a remote's file says nothing of its content but its size. So
evmill reads back what it did not send itself, and leaves a receipt on the remote, so that nobody has to do it twice.
"""

import json
import os
import re
import uuid
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

from evmill.engine.memory import SavedCache
from evmill.errors import EvmillError
from evmill.layout import RELEASES
from evmill.threads import in_threads
from evmill.versioning.history import at_tag
from evmill.versioning.privacy import NO_RAW_REMOTE
from evmill.versioning.store.cache import Listing
from evmill.versioning.store.pointers import Out
from evmill.versioning.store.remotes import Remote, RemoteError
from evmill.versioning.workspace import Workspace

READERS = 8
"""The number of threads that read a remote's files back."""


@dataclass
class Pushed:
    files: int = 0
    size: int = 0
    lacking: list[str] = field(default_factory=list)
    """The folders and files of which something is whole neither here nor on its remote."""
    marks: dict[str, str] = field(default_factory=dict)
    """The mark of each remote, by its name."""

    @property
    def complaint(self) -> str:
        more = f" and {len(self.lacking) - 5:,} more" if len(self.lacking) > 5 else ""
        return (
            f"The remote lacks some of {', '.join(self.lacking[:5])}{more}, or has it damaged, and so does this "
            "clone. Whoever has them must run `evmill push`."
        )


def need_remotes(workspace: Workspace) -> None:
    """Stops unless there is a default remote, and with `anonymise` one for what is private."""
    workspace.dvc.remote()
    if workspace.dvc.anonymised and not workspace.dvc.has_raw_remote:
        raise EvmillError(NO_RAW_REMOTE)


def push(workspace: Workspace, last_release: str | None, is_new: bool = False, is_thorough: bool = False) -> Pushed:
    """Sends what the remotes lack. With `is_thorough` it also checks the files that this clone has never fetched."""
    need_remotes(workspace)
    by_remote: dict[Remote, list[Out]] = defaultdict(list, {workspace.dvc.remote(): []})
    for out in workspace.recorded_outs():
        if out.is_pushed:
            by_remote[workspace.dvc.remote_of(out)].append(out)
    pushed = Pushed(marks={remote.name: _recognise(remote, last_release, is_new) for remote in by_remote})
    marks = SavedCache("remotes")
    for remote, outs in by_remote.items():
        marks[remote.url] = pushed.marks[remote.name]
        if remote.mark() != marks[remote.url]:
            remote.set_mark(marks[remote.url])
        marks.save()
        workspace.tell(f"Sending to {remote}")
        if outs:
            _Transfer(workspace, remote, outs, is_thorough).run(pushed)
    return pushed


class _Transfer:
    """Brings one remote up to date with these versions."""

    def __init__(self, workspace: Workspace, remote: Remote, outs: list[Out], is_thorough: bool) -> None:
        self._workspace = workspace
        self._remote = remote
        self._outs = outs
        self._is_thorough = is_thorough
        self._cache = workspace.dvc.cache(outs[0].hash_name)
        self._sizes = remote.sizes({out.md5 for out in outs})
        if is_thorough:
            workspace.dvc.fetch(outs[0], [out.md5 for out in outs if out.is_folder and out.md5 in self._sizes])
        self._listings = {out: listing for out in outs if (listing := self._cache.listing(out)) is not None}
        self._files = {md5: out.file(name) for out, listing in self._listings.items() for name, md5 in listing.items()}
        """A place in the project for each file's MD5."""
        self._sizes |= remote.sizes(self._files.keys() - self._sizes.keys())

    def run(self, pushed: Pushed) -> None:
        receipts = self._remote.receipts({out.md5 for out in self._listings})
        sound, damaged = self._read_back(receipts)
        wanted = (self._files.keys() - self._sizes.keys()) | damaged
        files = {md5: copy for md5 in sorted(wanted) if (copy := self._sound_copy(md5))}
        lost = wanted - files.keys()
        whole = {out for out in self._outs if self._is_whole(out, lost, files)}
        folders = {out.md5 for out in whole if out.is_folder and (out.md5 in damaged or out.md5 not in self._sizes)}
        # DVC takes a folder's listing on a remote to mean that all of its files are there, so those go first.
        pushed.size += self._upload(files, damaged)
        pushed.size += self._upload({md5: self._cache.path(md5) for md5 in sorted(folders)}, damaged)
        pushed.files += len(files)
        pushed.lacking += [out.path for out in self._outs if out not in whole]
        sound |= files.keys()
        checked = {out.md5 for out in whole if out in self._listings and sound >= set(self._listings[out].values())}
        self._remote.add_receipts(checked - receipts)

    def _read_back(self, receipts: set[str]) -> tuple[set[str], set[str]]:
        """Finds which of the remote's objects are sound, and which are damaged, where no receipt says so."""
        damaged = {md5 for md5 in self._sizes if self._cache.has(md5) and self._is_cut(md5)}
        unchecked: set[str] = set()
        for out, listing in self._listings.items():
            if out.md5 not in receipts:
                unchecked |= {out.md5, *listing.values()} & self._sizes.keys()
        sound = self._vouched_for() - damaged if unchecked else set()
        unchecked -= sound | damaged
        if not self._is_thorough:  # nothing here could mend the others
            unchecked = {md5 for md5 in unchecked if self._cache.has(md5) or os.path.isfile(self._files.get(md5, ""))}
        if unchecked:
            self._workspace.tell(f"Checking {len(unchecked):,} files on {self._remote}")
        md5s = sorted(unchecked)
        for md5, is_sound in zip(md5s, in_threads(self._remote.is_sound, md5s, READERS), strict=True):
            (sound if is_sound else damaged).add(md5)
        return sound, damaged

    def _vouched_for(self) -> set[str]:
        """Gives the files of all versions that have a receipt. A new version mostly shares its files with those."""
        listings: dict[str, Listing] = self._cache.listings()
        return {md5 for folder in self._remote.receipts(listings) for md5 in listings[folder].values()}

    def _is_cut(self, md5: str) -> bool:
        return self._sizes[md5] not in (None, os.path.getsize(self._cache.path(md5))) and self._cache.is_sound(md5)

    def _sound_copy(self, md5: str) -> str | None:
        if md5 not in self._files:
            return None
        if self._cache.is_sound(md5):
            return self._cache.path(md5)
        file = self._files[md5]
        is_sound = os.path.isfile(file) and self._workspace.hashes.of_file(file, self._outs[0].hash_name) == md5
        return file if is_sound else None

    def _is_whole(self, out: Out, lost: set[str], files: dict[str, str]) -> bool:
        """Tells whether the remote will have all of a version, at the size that its pointer gives."""
        if out not in self._listings:
            return out.md5 in self._sizes
        md5s = self._listings[out].values()
        if not lost.isdisjoint(md5s):
            return False
        sizes = [os.path.getsize(files[md5]) if md5 in files else self._sizes[md5] for md5 in md5s]
        return out.size is None or None in sizes or sum(filter(None, sizes)) == out.size

    def _upload(self, files: dict[str, str], damaged: set[str]) -> int:
        """Sends files, given by their MD5, and returns their size."""
        self._remote.upload(files, replaced=damaged)
        arrived = self._remote.sizes(files)
        for md5, file in files.items():
            if arrived.get(md5, -1) not in (None, os.path.getsize(file)):
                raise RemoteError(f"{file} did not arrive whole at {self._remote}. Run the same command again.")
        return sum(map(os.path.getsize, files.values()))


def _recognise(remote: Remote, last_release: str | None, is_new: bool) -> str:
    """Gives the mark that a remote must bear. An unmounted disk leaves an empty folder, or none, in its place."""
    found = remote.mark()
    expected = SavedCache("remotes").get(remote.url)
    holds_release = True
    if last_release:
        marks = json.loads(at_tag(last_release, RELEASES / last_release / "manifest.json") or "{}").get("remotes", {})
        if _is_same_place(remote, last_release, remote.name in marks):
            expected = marks.get(remote.name, expected)
            if not marks and not found:  # it was released before remotes had marks
                witnesses = set(re.findall(r"[0-9a-f]{32}\.dir", at_tag(last_release, "dvc.lock")))
                holds_release = not witnesses or bool(remote.sizes(witnesses))
    has_place = remote.folder is None or Path(remote.folder).parent.is_dir()
    if not is_new and not (expected in (found, None) and holds_release and has_place):
        what = "is not the one that this project was pushed to" if found else "is empty or absent"
        raise RemoteError(
            f"Nothing was sent, since {remote} {what}. If its disk is not mounted, mount it and run the "
            "same command again. If you mean to start it afresh, run `evmill push --new-remote`."
        )
    return str(expected or found or uuid.uuid4())


def _is_same_place(remote: Remote, release: str, took_release: bool) -> bool:
    """Tells whether git's settings give a remote the address that it had at a release. Else it need not hold that."""
    config = Path(".dvc/config")
    now = _stated_url(remote.name, config.read_text(encoding="utf-8") if config.exists() else "")
    then = _stated_url(remote.name, at_tag(release, config))
    return then == now and (bool(then) or took_release)


def _stated_url(name: str, config: str) -> str:
    from configobj import ConfigObj

    sections = {title.lower(): section for title, section in ConfigObj(config.splitlines()).items()}
    return str(sections.get(f'remote "{name}"', {}).get("url", ""))
