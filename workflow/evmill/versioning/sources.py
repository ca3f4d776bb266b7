"""Compares raw folders and weights, the sources, with their pointers in git, and records or fetches them.

A source may differ from its pointer because somebody edited it here, or because `git pull` brought a newer pointer. To
tell which, a clone remembers the version at which the two last agreed.
"""

import os
import shlex
import shutil
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from enum import Enum
from pathlib import Path

from evmill.engine.files import all_files
from evmill.engine.hashes import MD5, FileHashes
from evmill.engine.memory import SavedCache
from evmill.errors import EvmillError
from evmill.layout import RAW, is_junk
from evmill.versioning.folders import FoundFile, Walker, first_link, keep_out_of_git
from evmill.versioning.history import History
from evmill.versioning.store.cache import Cache, Listing, md5_of
from evmill.versioning.store.pointers import Out, joined, pointer_beside, read_pointer
from evmill.versioning.store.repository import Repository

_GONE = "gone"
"""Stands in for the agreed version of a source that is known not to be here. It may come back as a new one."""
_REMOVED = "removed"
"""Stands in for the agreed version of a folder that was left in place when its sequence was removed."""


class State(Enum):
    """Says how a source stands to its pointer. Each value is a message, with {path} and {name} quoted for a shell."""

    CURRENT = "is as recorded"
    NEW = "is new, and the next build records it"
    EDITED = "was edited here, and the next build records it"
    BEHIND = "is behind git, and the next build brings it up to date"
    ELSEWHERE = "is not fetched"
    MISSING = "is missing. Fetch it with `evmill pull {name} --raw`, or drop it with `evmill remove {name}`"
    LEFT_BEHIND = (
        "is no part of the project: it was removed, or is another branch's. Its folder is untouched. "
        "Delete it, or take it in with `evmill add {path}`"
    )
    DAMAGED = (
        "is damaged: a file's bytes changed while its time did not, or it became empty. Restore it with "
        "`evmill pull {name} --raw --force`, or record it as it is with `evmill add {path}`"
    )
    DIVERGED = (
        "is neither the version in git nor a known edit of it: git's may be newer, or a pull was cut short. "
        "`evmill pull {name} --raw --force` takes git's version and sets your files aside; "
        "`evmill add {path}` records yours in its place"
    )


USABLE = (State.CURRENT, State.NEW, State.EDITED)
"""The states in which a build may read a source."""


@dataclass(frozen=True)
class Source:
    """A raw folder or a file of weights, as it was when evmill looked."""

    path: str
    state: State
    recorded: Out | None
    """The version that its pointer names, or None if it has no pointer."""
    md5: str | None = None
    """DVC's name for what is here, or None if no file is."""
    listing: Listing = field(default_factory=dict)
    files: dict[str, FoundFile] = field(default_factory=dict)

    @property
    def recorded_md5(self) -> str | None:
        return self.recorded.md5 if self.recorded else None

    @property
    def name(self) -> str:
        return os.path.basename(self.path)

    @property
    def pointer(self) -> Path:
        return pointer_beside(self.path)

    @property
    def link(self) -> str | None:
        """Gives the symbolic link through which the first of its linked files is reached, or None if it has none."""
        for name, found in self.files.items():
            if found.is_linked:
                return first_link(self.path, [name])
        return None

    @property
    def sentence(self) -> str:
        """Gives the message that tells the user of its state."""
        name = shlex.quote(self.name) if is_raw_folder(self.path) else ""
        text = self.state.value.format(path=shlex.quote(self.path), name=name)
        text = text.replace("  ", " ")  # an empty name leaves two spaces
        return f"{self.path} {text}."


def is_raw_folder(path: str) -> bool:
    """Tells whether a path lies directly in data/raw, as a sequence's folder does."""
    return Path(path).parent == RAW


class Sources:
    """Finds the state of each source, records a source in its pointer, and fetches the version that a pointer names."""

    def __init__(self, hashes: FileHashes, dvc: Repository) -> None:
        self._hashes = hashes
        self._dvc = dvc
        self._walker = Walker()
        self.history = History()
        self._agreed = SavedCache("agreed")
        """The MD5 that each source had when it last matched its pointer, by its path."""

    def save(self) -> None:
        self._agreed.save()

    def raw_paths(self) -> list[str]:
        """Lists the folders in data/raw, and those that only have a pointer. One with neither may come back as new."""
        entries = list(os.scandir(RAW)) if RAW.is_dir() else []
        paths = set()
        for entry in entries:
            if is_junk(entry.name):
                continue
            if entry.is_dir():
                paths.add(entry.path)
            if entry.name.endswith(".dvc"):
                paths.add(entry.path.removesuffix(".dvc"))

        for path in self._agreed.keys() - paths:
            if path.startswith(f"{RAW}/"):
                self.forget(path)
        return sorted(paths)

    def look(self, path: str) -> Source:
        """Compares a file or folder with its pointer, and changes neither."""
        recorded = self._recorded_version(path)
        files = self._walker.files(path)
        if not files:
            return Source(path, self._state_when_absent(path, recorded), recorded)

        listing = self._hash_files(path, files, recorded.hash_name if recorded else MD5)
        source = Source(path, State.CURRENT, recorded, md5_of(listing), listing, files)
        if source.md5 == source.recorded_md5:
            self._agreed[path] = source.md5
            return source

        state = self._state_when_different(source)
        if state is State.EDITED:  # its next version has today's kind of hash
            listing = self._hash_files(path, files, MD5)
        return replace(source, state=state, md5=md5_of(listing), listing=listing)

    def is_recorded(self, source: Source) -> bool:
        """Tells whether a source's pointer and the cache already had it as it is."""
        if source.state is not State.CURRENT or source.recorded is None:
            return False
        if any(joined(source.path, name) in self._hashes.changed for name in source.files):
            return False
        return self._dvc.cache(source.recorded.hash_name).has(source.recorded.md5)

    def record(self, source: Source) -> None:
        """Puts what is here into the cache and then into the pointer. What lies behind a link is only hashed."""
        if source.recorded and source.state is State.CURRENT:
            out = source.recorded
            listing = source.listing
        else:
            out, listing = self._new_version(source)

        if out.is_cached:
            self._cache_files(source, out, listing)
        self.update_pointer(out)
        self._agreed[source.path] = out.md5

    def update_pointer(self, out: Out) -> None:
        """Makes the pointer beside a source name this version, and its remote. A right one is left as it is."""
        out = self._dvc.routed(out, is_private=is_raw_folder(out.path))
        path = pointer_beside(out.path)
        pointer = read_pointer(path, self._hashes)
        if pointer is None or pointer.is_faulty or pointer.outs != [out]:
            self._dvc.changed.append(keep_out_of_git(Path(out.path)))
            self._dvc.write_pointer(path, [out])

    def fetch(self, source: Source, aside: Path | None = None) -> None:
        """Makes a source the version in git. No file goes before the cache has all that is to come.

        The files that this displaces are moved into the folder `aside`, or without one are kept in the cache.
        """
        assert source.recorded
        path = source.path
        out = source.recorded
        cache = self._dvc.cache(out.hash_name)
        wanted = self._dvc.listing(out)
        present = self._hash_files(path, self._walker.files(path), out.hash_name)
        displaced = _differing(present, wanted)
        lacking = _differing(wanted, present)
        if link := first_link(path, [*displaced, *lacking]):
            raise EvmillError(
                f"{link} is a link, and evmill changes nothing behind one, so it cannot make {path} the version in "
                f"git. Mount its disk if it is away. Else remove the link, and run `evmill pull "
                f"{shlex.quote(source.name)} --raw`, with `--to FOLDER` for another disk."
            )

        self._dvc.fetch(out, lacking.values())
        if aside:
            for name in displaced:
                (aside / name).parent.mkdir(parents=True, exist_ok=True)
                shutil.move(joined(path, name), aside / name)
        else:
            cache.add_files(_by_path(path, displaced), is_input=True)  # they may be a version that was never pushed
            for name in displaced:
                os.unlink(joined(path, name))
        _remove_emptied_folders(path, displaced)

        is_first_fetch = out.is_folder and not all_files(Path(path)) and not present
        if is_first_fetch:
            self._place_whole_folder(path, lacking, cache)
        else:
            cache.place(_by_path(path, lacking), is_input=True)
        self._agreed[path] = out.md5

    def drop_overwritten_entries(self, source: Source) -> list[str]:
        """Drops the cache entries that an edit in place has overwritten, and returns the files that were edited so."""
        if source.recorded is None or source.state is State.CURRENT or not source.files:
            return []

        cache = self._dvc.cache(source.recorded.hash_name)
        listing = cache.listing(source.recorded) or {}
        overwritten = []
        for name, md5 in listing.items():
            file = joined(source.path, name)
            if name in source.files and cache.is_linked_to(md5, file) and not cache.is_intact(md5):
                with self._hashes.carried({file: file}):
                    if os.path.islink(file):  # the entry is the only copy of the edit
                        shutil.move(cache.path(md5), file)
                    else:
                        cache.odb.delete(md5)
                overwritten.append(file)
        return overwritten

    def move(self, old: str, new: str) -> None:
        """Renames a source, and keeps what is known of its hashes and its agreed version. Its pointer is not moved."""
        moves = {joined(old, name): joined(new, name) for name in self._walker.files(old)}
        with self._hashes.carried(moves):
            os.rename(old, new)
        self._agreed[new] = self._agreed.get(old, _GONE)
        self.forget(old)

    def forget(self, path: str) -> None:
        """Notes that a source is not here, so that it does not count as missing."""
        self._agreed[path] = _GONE

    def note_removed(self, path: str) -> None:
        """Notes that a folder stays after its sequence was removed, so that no build takes it for a new one."""
        self._agreed[path] = _REMOVED

    def _recorded_version(self, path: str) -> Out | None:
        """Reads the version in a source's pointer, if there is one, and stops if git could not merge that."""
        pointer = read_pointer(pointer_beside(path), self._hashes)
        if pointer and pointer.in_conflict:
            raise EvmillError(
                f"Both sides of the merge changed {path}. Keep one with `git checkout --ours {shlex.quote(path)}.dvc` "
                "or `--theirs`, and run `evmill build`; the other stays in git's history."
            )
        return pointer.outs[0] if pointer and pointer.outs else None

    def _hash_files(self, path: str, files: dict[str, FoundFile], hash_name: str) -> Listing:
        """Gives the listing of the files that were found at `path`."""
        statuses = {joined(path, name): found.status for name, found in files.items()}
        digests = self._hashes.of_files(statuses, hash_name)
        return {name: digests[joined(path, name)] for name in files}

    def _new_version(self, source: Source) -> tuple[Out, Listing]:
        """Lists a source afresh, and gives its entry, with the old one's remote and options, and its listing."""
        path = source.path
        files = self._walker.files(path)
        listing = self._hash_files(path, files, MD5)
        if source.state in USABLE and listing != source.listing:
            raise EvmillError(f"{path} changed while evmill worked on it. Try again once nothing is writing to it.")

        size = sum(found.status.st_size for found in files.values())
        nfiles = None if "" in listing else len(listing)
        out = Out(path, md5_of(listing), size, nfiles)
        if source.recorded:
            out = replace(out, remote=source.recorded.remote, options=source.recorded.options)
        return out, listing

    def _cache_files(self, source: Source, out: Out, listing: Listing) -> None:
        """Puts a source's new and changed files into the cache, and then its listing. Linked files stay out."""
        cache = self._dvc.cache(out.hash_name)
        files = {}
        for name, md5 in listing.items():
            file = joined(source.path, name)
            is_linked = name in source.files and source.files[name].is_linked
            if not is_linked and (file in self._hashes.changed or not cache.has(md5)):
                files[file] = md5

        cache.add_files(files, is_input=True)
        if files or not cache.has(out.md5):
            cache.add_listing(listing)

    def _place_whole_folder(self, path: str, listing: Listing, cache: Cache) -> None:
        """Makes a folder from the cache under another name, and renames it, so that a part never passes for it."""
        partial = str(Path(path).with_name(f".partial-{os.path.basename(path)}"))
        shutil.rmtree(partial, ignore_errors=True)
        cache.place(_by_path(partial, listing), is_input=True)

        shutil.rmtree(path, ignore_errors=True)  # it has no files
        moves = {joined(partial, name): joined(path, name) for name in listing}
        with self._hashes.carried(moves):
            os.rename(partial, path)

    def _state_when_absent(self, path: str, recorded: Out | None) -> State:
        """Judges a source of which no file is here."""
        if recorded is None:
            return State.NEW
        was_here = self._agreed.get(path, _GONE) != _GONE
        return State.MISSING if was_here else State.ELSEWHERE

    def _state_when_different(self, source: Source) -> State:
        """Judges a source that differs from its pointer, or has none."""
        agreed = self._agreed.get(source.path)
        recorded = source.recorded
        if recorded is None:
            return self._state_without_pointer(source, agreed)

        wanted = self._dvc.cache(recorded.hash_name).listing(recorded)
        if wanted and self._is_damaged(source, wanted, agreed):
            return State.DAMAGED
        if agreed == recorded.md5:
            return State.EDITED

        earlier_md5s = self.history.versions(source.path)
        if agreed and agreed != _GONE:
            earlier_md5s.add(agreed)
        earlier_md5s.discard(recorded.md5)
        if source.md5 in earlier_md5s:
            return State.BEHIND
        if wanted is None:
            return State.DIVERGED if earlier_md5s else State.EDITED
        return self._state_by_files(source.listing, recorded, wanted, earlier_md5s)

    def _state_without_pointer(self, source: Source, agreed: str | None) -> State:
        """Tells a new source from the raw folder of a sequence that was removed, or that is another branch's."""
        if agreed == _GONE or source.pointer.exists() or not is_raw_folder(source.path):
            return State.NEW
        if agreed or self.history.versions(source.path):
            return State.LEFT_BEHIND
        return State.NEW

    def _is_damaged(self, source: Source, wanted: Listing, agreed: str | None) -> bool:
        """Tells whether any file differs from the recorded one in a way that an edit would not explain."""
        for name, md5 in wanted.items():
            if name not in source.listing or source.listing[name] == md5:
                continue
            became_empty = agreed == source.recorded_md5 and not source.files[name].status.st_size
            if became_empty or self._hashes.changed_unnoticed(joined(source.path, name)):
                return True
        return False

    def _state_by_files(self, present: Listing, recorded: Out, wanted: Listing, earlier_md5s: set[str]) -> State:
        """Tells an edit of git's version, which `dvc pull` may have brought unseen, from an edit of an earlier one."""
        cache = self._dvc.cache(recorded.hash_name)
        earlier = [cache.listing(replace(recorded, md5=md5)) or {} for md5 in earlier_md5s]
        differing = _differing(present, wanted)
        if not differing:  # files are only lacking, as after a pull that was cut short
            return State.DIVERGED

        outdated = set()
        for version in earlier:
            outdated |= {name for name, md5 in differing.items() if version.get(name) == md5}
        if outdated:
            return State.BEHIND if outdated == differing.keys() else State.DIVERGED

        for version in earlier:
            lacks_additions = any(name not in present and name not in version for name in wanted)
            changed_on_both_sides = any(version.get(name) != wanted.get(name) for name in differing)
            if lacks_additions or changed_on_both_sides:
                return State.DIVERGED

        was_fetched = all(cache.has(md5) for name, md5 in wanted.items() if name not in differing)
        if earlier and not was_fetched:
            return State.DIVERGED
        return State.EDITED


def _differing(listing: Listing, other: Listing) -> Listing:
    """Gives the files of `listing` that `other` lacks, or has with another content."""
    return {name: md5 for name, md5 in listing.items() if other.get(name) != md5}


def _by_path(folder: str, listing: Listing) -> dict[str, str]:
    """Gives the MD5s of a listing by the paths that its files have in `folder`."""
    return {joined(folder, name): md5 for name, md5 in listing.items()}


def _remove_emptied_folders(path: str, removed: Iterable[str]) -> None:
    """Removes the subfolders of `path` that held only the `removed` files, the deepest first."""
    subfolders: set[Path] = set()
    for name in removed:
        subfolders.update(Path(name).parents[:-1])

    for subfolder in sorted(subfolders, reverse=True):
        folder = path / subfolder
        if folder.is_dir() and not any(folder.iterdir()):
            folder.rmdir()
