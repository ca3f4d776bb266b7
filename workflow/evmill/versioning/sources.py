"""Raw folders and weights: how each stands to its pointer in git, and how either is brought to the other."""

import os
import shlex
import shutil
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
from evmill.versioning.store.cache import Listing, md5_of
from evmill.versioning.store.pointers import Out, joined, read_pointer
from evmill.versioning.store.repository import Repository

_GONE = "gone"
"""Stands for the version that was last here, where neither the folder nor its pointer was."""


class State(Enum):
    """The value says it to the user. {path} and {name} are quoted for a shell."""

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
    md5: str | None = None
    """DVC's name for what is here."""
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
        return Path(f"{self.path}.dvc")

    @property
    def link(self) -> str | None:
        """The first symbolic link on the way to any of its files."""
        return first_link(self.path, [name for name, found in self.files.items() if found.is_linked][:1])

    @property
    def sentence(self) -> str:
        name = shlex.quote(self.name) if Path(self.path).parent == RAW else ""
        text = self.state.value.format(path=shlex.quote(self.path), name=name).replace("  ", " ")
        return f"{self.path} {text}."


class Sources:
    def __init__(self, hashes: FileHashes, dvc: Repository) -> None:
        self._hashes = hashes
        self._dvc = dvc
        self._walker = Walker()
        self.history = History()
        self._agreed = SavedCache("agreed")
        """By path: the version that it had when it last matched its pointer."""

    def save(self) -> None:
        self._agreed.save()

    def raw_paths(self) -> list[str]:
        """Lists the folders in data/raw, and those that only have a pointer. One with neither may come back as new."""
        entries = [entry for entry in os.scandir(RAW) if not is_junk(entry.name)] if RAW.is_dir() else []
        paths = {entry.path for entry in entries if entry.is_dir()}
        paths |= {entry.path.removesuffix(".dvc") for entry in entries if entry.name.endswith(".dvc")}
        for path in self._agreed.keys() - paths:
            if path.startswith(f"{RAW}/"):
                self.forget(path)
        return sorted(paths)

    def look(self, path: str) -> Source:
        """Compares a file or folder with its pointer, and changes neither."""
        pointer = read_pointer(Path(f"{path}.dvc"), self._hashes)
        if pointer and pointer.in_conflict:
            raise EvmillError(
                f"Both sides of the merge changed {path}. Keep one with `git checkout --ours {shlex.quote(path)}.dvc` "
                "or `--theirs`, and run `evmill build`; the other stays in git's history."
            )
        recorded = pointer.outs[0] if pointer and pointer.outs else None
        files = self._walker.files(path)
        if not files:
            was_here = self._agreed.get(path, _GONE) != _GONE
            absence = State.MISSING if was_here else State.ELSEWHERE
            return Source(path, absence if recorded else State.NEW, recorded)
        listing = self._listing(path, files, recorded.hash_name if recorded else MD5)
        source = Source(path, State.CURRENT, recorded, md5_of(listing), listing, files)
        if source.md5 == source.recorded_md5:
            self._agreed[path] = source.md5
            return source
        state = self._state(source)
        if state is State.EDITED:  # its next version has today's kind of hash
            listing = self._listing(path, files, MD5)
        return replace(source, state=state, md5=md5_of(listing), listing=listing)

    def is_recorded(self, source: Source) -> bool:
        """Tells whether a source's pointer and the cache already had it as it is."""
        if source.state is not State.CURRENT or source.recorded is None:
            return False
        is_touched = any(joined(source.path, name) in self._hashes.changed for name in source.files)
        return not is_touched and self._dvc.cache(source.recorded.hash_name).has(source.recorded.md5)

    def record(self, source: Source) -> None:
        """Puts what is here into the cache and the pointer. What lies behind a link is only hashed."""
        path, old = source.path, source.recorded
        if old and source.state is State.CURRENT:
            out, listing = old, source.listing
        else:
            files = self._walker.files(path)
            listing = self._listing(path, files, MD5)
            if source.state in USABLE and listing != source.listing:
                raise EvmillError(f"{path} changed while evmill worked on it. Try again once nothing is writing to it.")
            size = sum(found.status.st_size for found in files.values())
            out = Out(path, md5_of(listing), size, None if "" in listing else len(listing))
            out = replace(out, remote=old.remote, options=old.options) if old else out
        if out.is_cached:
            self._cache_files(source, out, listing)
        self.point(out)
        self._agreed[path] = out.md5

    def point(self, out: Out) -> None:
        """Makes the pointer beside a source name this version, and its remote. A right one is left as it is."""
        out = self._dvc.routed(out, is_private=Path(out.path).parent == RAW)
        path = Path(f"{out.path}.dvc")
        pointer = read_pointer(path, self._hashes)
        if pointer is None or pointer.is_faulty or pointer.outs != [out]:
            self._dvc.changed.append(keep_out_of_git(Path(out.path)))
            self._dvc.write_pointer(path, [out])

    def fetch(self, source: Source, aside: Path | None = None) -> None:
        """Makes a source the version in git. With `aside`, the files that this displaces are moved there."""
        assert source.recorded
        path, out = source.path, source.recorded
        cache, wanted = self._dvc.cache(out.hash_name), self._dvc.listing(out)
        listing = self._listing(path, self._walker.files(path), out.hash_name)
        displaced = [name for name in listing if wanted.get(name) != listing[name]]
        lacking = {name: md5 for name, md5 in wanted.items() if listing.get(name) != md5}
        if link := first_link(path, [*displaced, *lacking]):
            raise EvmillError(
                f"{link} is a link, and evmill changes nothing behind one, so it cannot make {path} the version in "
                f"git. Mount its disk if it is away. Else remove the link, and run `evmill pull "
                f"{shlex.quote(source.name)} --raw`, with `--to FOLDER` for another disk."
            )
        self._dvc.fetch(out, lacking.values())
        if not aside:  # they may be a version that was never pushed
            cache.add_files({joined(path, name): listing[name] for name in displaced}, is_input=True)
        for name in displaced:
            if aside:
                (aside / name).parent.mkdir(parents=True, exist_ok=True)
                shutil.move(joined(path, name), aside / name)
            else:
                os.unlink(joined(path, name))
        _remove_emptied_folders(path, displaced)
        if not out.is_folder or all_files(Path(path)) or listing:
            cache.place({joined(path, name): md5 for name, md5 in lacking.items()}, is_input=True)
        else:  # until a first fetch is whole, it must not pass for the folder
            partial = str(Path(path).with_name(f".partial-{source.name}"))
            shutil.rmtree(partial, ignore_errors=True)
            cache.place({joined(partial, name): md5 for name, md5 in lacking.items()}, is_input=True)
            shutil.rmtree(path, ignore_errors=True)  # it has no files
            with self._hashes.carried({joined(partial, name): joined(path, name) for name in lacking}):
                os.rename(partial, path)
        self._agreed[path] = out.md5

    def untie(self, source: Source) -> list[str]:
        """Drops the cache entries that an edit in place has overwritten, and returns the files that were edited so."""
        if source.recorded is None or source.state is State.CURRENT or not source.files:
            return []
        cache, overwritten = self._dvc.cache(source.recorded.hash_name), []
        for name, md5 in (cache.listing(source.recorded) or {}).items():
            file = joined(source.path, name)
            if name in source.files and cache.is_tied(md5, file) and not cache.is_sound(md5):
                with self._hashes.carried({file: file}):
                    if os.path.islink(file):
                        shutil.move(cache.path(md5), file)
                    else:
                        cache.odb.delete(md5)
                overwritten.append(file)
        return overwritten

    def move(self, old: str, new: str) -> None:
        with self._hashes.carried({joined(old, name): joined(new, name) for name in self._walker.files(old)}):
            os.rename(old, new)
        self._agreed[new] = self._agreed.get(old, _GONE)
        self.forget(old)

    def forget(self, path: str) -> None:
        self._agreed[path] = _GONE

    def disown(self, path: str) -> None:
        """Notes that a folder stays after its sequence was removed, so that no build takes it for a new one."""
        self._agreed[path] = "removed"

    def _listing(self, path: str, files: dict[str, FoundFile], hash_name: str) -> Listing:
        digests = self._hashes.of_files({joined(path, name): found.status for name, found in files.items()}, hash_name)
        return {name: digests[joined(path, name)] for name in files}

    def _cache_files(self, source: Source, out: Out, listing: Listing) -> None:
        cache, files = self._dvc.cache(out.hash_name), {}
        for name, md5 in listing.items():
            file = joined(source.path, name)
            is_linked = name in source.files and source.files[name].is_linked
            if not is_linked and (file in self._hashes.changed or not cache.has(md5)):
                files[file] = md5
        cache.add_files(files, is_input=True)
        if files or not cache.has(out.md5):
            cache.add_listing(listing)

    def _state(self, source: Source) -> State:
        """Judges a source that differs from its pointer, or has none."""
        agreed, recorded = self._agreed.get(source.path), source.recorded
        if recorded is None:
            if agreed == _GONE or source.pointer.exists() or Path(source.path).parent != RAW:
                return State.NEW
            return State.LEFT_BEHIND if agreed or self.history.versions(source.path) else State.NEW
        wanted = self._dvc.cache(recorded.hash_name).listing(recorded)
        if any(self._is_damaged(source, name, md5, agreed) for name, md5 in (wanted or {}).items()):
            return State.DAMAGED
        if agreed == recorded.md5:
            return State.EDITED
        earlier = (self.history.versions(source.path) | {agreed or _GONE}) - {recorded.md5, _GONE}
        if source.md5 in earlier:
            return State.BEHIND
        if wanted is None:
            return State.DIVERGED if earlier else State.EDITED
        return self._state_by_files(source.listing, recorded, wanted, earlier)

    def _is_damaged(self, source: Source, name: str, recorded_md5: str, agreed: str | None) -> bool:
        if source.listing.get(name, recorded_md5) == recorded_md5:
            return False
        became_empty = agreed == source.recorded_md5 and not source.files[name].status.st_size
        return became_empty or self._hashes.changed_unnoticed(joined(source.path, name))

    def _state_by_files(self, listing: Listing, recorded: Out, wanted: Listing, earlier: set[str]) -> State:
        """Tells an edit of git's version, which `dvc pull` may have brought unseen, from an edit of an earlier one."""
        cache = self._dvc.cache(recorded.hash_name)
        before = [cache.listing(replace(recorded, md5=md5)) or {} for md5 in earlier]
        differing = [name for name in listing if listing[name] != wanted.get(name)]
        outdated = [name for name in differing if any(version.get(name) == listing[name] for version in before)]
        if outdated and outdated == differing:
            return State.BEHIND
        is_fetched = all(cache.has(md5) for name, md5 in wanted.items() if name not in differing)
        lacks_additions = any(name not in listing and name not in version for version in before for name in wanted)
        changed_twice = any(version.get(name) != wanted.get(name) for version in before for name in differing)
        if outdated or not differing or lacks_additions or changed_twice or (earlier and not is_fetched):
            return State.DIVERGED
        return State.EDITED


def _remove_emptied_folders(path: str, removed: list[str]) -> None:
    for folder in sorted({parent for name in removed for parent in Path(name).parents[:-1]}, reverse=True):
        if (path / folder).is_dir() and not any((path / folder).iterdir()):
            (path / folder).rmdir()
