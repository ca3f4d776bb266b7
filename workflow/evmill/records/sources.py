"""Raw folders and weights: how each stands to its pointer in git, and how either is brought to the other."""

import os
import shlex
import shutil
from dataclasses import dataclass, replace
from enum import Enum
from pathlib import Path

from evmill.engine.digests import Digests, digest_of
from evmill.engine.files import signature
from evmill.errors import EvmillError
from evmill.layout import RAW, is_junk
from evmill.records.cache import Cache
from evmill.records.files import Found, Walker
from evmill.records.hashed import Hashed, is_settled, joined
from evmill.records.history import History
from evmill.records.memory import Memory
from evmill.records.pointers import Listing, Out, md5_of, read_pointer, write_source_pointer
from evmill.records.remotes import Remotes

_GONE = "gone"
"""In place of the version that was last here: neither the folder nor its pointer was."""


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


@dataclass(frozen=True)
class Source:
    path: str
    state: State
    recorded: Out | None
    md5: str | None = None
    """Of what is here."""
    signature: str = ""
    link: str | None = None
    """The first symbolic link on the way to any of its files."""

    @property
    def recorded_md5(self) -> str | None:
        return self.recorded.md5 if self.recorded else None

    @property
    def name(self) -> str:
        return os.path.basename(self.path)

    @property
    def sentence(self) -> str:
        name = shlex.quote(self.name) if Path(self.path).parent == RAW else ""
        text = self.state.value.format(path=shlex.quote(self.path), name=name).replace("  ", " ")
        return f"{self.path} {text}."


class Sources:
    def __init__(self, digests: Digests, cache: Cache, remotes: Remotes) -> None:
        self._digests, self._cache, self._remotes = digests, cache, remotes
        self._walker, self.history = Walker(), History()
        self._agreed = Memory("agreed")
        """By path: the version that it had when it last matched its pointer."""
        self._seen = Memory("seen")
        """By path: the signature of its files, and their MD5."""
        self.warnings: list[str] = []
        self.changed: list[Path] = []
        """The files for git that were written."""

    def save(self) -> None:
        self._agreed.save()
        self._seen.save()

    def raw_paths(self) -> list[str]:
        """Of the folders and the pointers in data/raw. Those that have gone altogether may come back as new."""
        entries = [entry for entry in os.scandir(RAW) if not is_junk(entry.name)] if RAW.is_dir() else []
        paths = {entry.path for entry in entries if entry.is_dir()}
        paths |= {entry.path.removesuffix(".dvc") for entry in entries if entry.name.endswith(".dvc")}
        self._agreed.update({path: _GONE for path in self._agreed if path.startswith(f"{RAW}/") and path not in paths})
        return sorted(paths)

    def look(self, path: str) -> Source:
        pointer = read_pointer(Path(f"{path}.dvc"))
        if pointer and pointer.in_conflict:
            raise EvmillError(
                f"Both sides of the merge changed {path}. Keep one with `git checkout --ours {shlex.quote(path)}.dvc` "
                "or `--theirs`, and run `evmill build`; the other stays in git's history."
            )
        recorded = pointer.outs[0] if pointer else None
        if not (files := self._walker.files(path) if os.path.exists(path) else {}):
            was_here = self._agreed.get(path, _GONE) != _GONE
            if recorded is None:
                return Source(path, State.NEW, None)
            return Source(path, State.MISSING if was_here else State.ELSEWHERE, recorded)
        source = Source(path, State.CURRENT, recorded, None, _signature(files), _first_link(path, files))
        seen = self._seen.get(path)
        if recorded and seen == [source.signature, recorded.md5]:
            self._agreed[path] = recorded.md5
            return replace(source, md5=recorded.md5)
        hashed, listing = self._hashed(path, files, recorded)
        if hashed.overwritten:  # losing their second name has changed their signatures
            files = self._walker.files(path)
        source = replace(source, md5=md5_of(listing), signature=_signature(files))
        if recorded and source.md5 == recorded.md5:
            self._agreed[path] = recorded.md5
            return source
        return replace(source, state=State.DAMAGED if hashed.is_damaged else self._state(source, listing))

    def is_settled(self, source: Source) -> bool:
        """Whether `record` would find nothing to do."""
        return source.state is State.CURRENT and self._seen.get(source.path) == [source.signature, source.md5]

    def listing(self, path: str) -> Listing:
        return self._hashed(path, self._walker.files(path), None)[1]

    def record(self, source: Source) -> Out:
        """Puts what is here into the cache and the pointer. What lies behind a link is only hashed."""
        path, files = source.path, self._walker.files(source.path)
        if _signature(files) != source.signature:
            raise EvmillError(f"{path} changed while evmill worked on it. Try again once nothing is writing to it.")
        hashed, listing = self._hashed(path, files, source.recorded)
        for name in listing:
            if not files[name].is_linked:
                hashed.keep(name)
        hashed.save()
        self._cache.keep_listing(listing)
        size = sum(found.status.st_size for found in files.values())
        remote = source.recorded.remote if source.recorded else None
        if Path(path).parent == RAW:
            remote = remote or self._remotes.for_raw
        out = Out(path, md5_of(listing), size, None if "" in listing else len(listing), remote)
        if out != source.recorded:
            keep_out_of_git(Path(path))
            write_source_pointer(out)
            self.changed += [Path(f"{path}.dvc"), Path(path).with_name(".gitignore")]
        self._agreed[path] = out.md5
        files = self._walker.files(path)
        if all(is_settled(found.status) for found in files.values()):
            self._seen[path] = [_signature(files), out.md5]
        return out

    def fetch(self, source: Source, aside: Path | None = None) -> None:
        """Makes it the version in git. With `aside`, the files that this displaces are moved there."""
        assert source.recorded
        path, wanted = source.path, self._remotes.listing(source.recorded)
        files = self._walker.files(path) if source.md5 else {}
        hashed, listing = self._hashed(path, files, source.recorded)
        displaced = [name for name in listing if wanted.get(name) != listing[name]]
        lacking = {name: md5 for name, md5 in wanted.items() if listing.get(name) != md5}
        if link := _link_among(path, [*displaced, *lacking]):
            raise EvmillError(
                f"{link} is a link, and evmill changes nothing behind one, so it cannot make {path} the version in "
                f"git. Mount its disk if it is away. Else remove the link, and run `evmill pull "
                f"{shlex.quote(source.name)} --raw`, with `--to FOLDER` for another disk."
            )
        self._remotes.fetch(source.recorded, lacking.values())
        for name in displaced:
            if aside:
                (aside / name).parent.mkdir(parents=True, exist_ok=True)
                shutil.move(joined(path, name), aside / name)
            else:  # it may be a version that was never pushed
                hashed.keep(name)
                os.unlink(joined(path, name))
        # Until a first fetch is whole, it must not pass for the folder.
        place = path if source.md5 or "" in wanted else str(Path(path).with_name(f".partial-{source.name}"))
        if place != path:
            shutil.rmtree(place, ignore_errors=True)
        files_to_place = {joined(place, name): md5 for name, md5 in lacking.items()}
        placed = self._remotes.place(source.recorded, files_to_place, is_input=True)
        if place != path:
            shutil.rmtree(path, ignore_errors=True)  # it has no files
            os.rename(place, path)
        _prune(path, displaced)
        for name in lacking:
            hashed.learn(name, placed[joined(place, name)])
        hashed.save()
        self._agreed[path] = source.recorded.md5

    def move(self, old: str, new: str) -> None:
        os.rename(old, new)
        Hashed(new, self._digests, self._cache).take_over(Hashed(old, self._digests, self._cache))
        self._agreed[new] = self._agreed.get(old, _GONE)
        self.forget(old)

    def forget(self, path: str) -> None:
        self._agreed[path] = _GONE
        self._seen.pop(path, None)

    def disown(self, path: str) -> None:
        """Of a folder that stays after its sequence was removed, so that no build takes it for a new one."""
        self._agreed[path] = "removed"

    def _state(self, source: Source, listing: Listing) -> State:
        agreed, recorded = self._agreed.get(source.path), source.recorded
        if recorded is None:
            was_emptied = os.path.exists(f"{source.path}.dvc")
            if agreed == _GONE or was_emptied or Path(source.path).parent != RAW:
                return State.NEW
            return State.LEFT_BEHIND if agreed or self.history.versions(source.path) else State.NEW
        if agreed == recorded.md5:
            return State.EDITED
        earlier = (self.history.versions(source.path) | {agreed or _GONE}) - {recorded.md5, _GONE}
        if source.md5 in earlier:
            return State.BEHIND
        # `dvc pull` may have brought git's version since evmill last looked. The files must show that it did.
        wanted = self._cache.listing(recorded)
        if wanted is None:
            return State.DIVERGED if earlier else State.EDITED
        before = [self._cache.listing(replace(recorded, md5=md5)) or {} for md5 in earlier]
        differing = [name for name in listing if listing[name] != wanted.get(name)]
        old = [name for name in differing if any(version.get(name) == listing[name] for version in before)]
        is_fetched = all(self._cache.has(md5) for name, md5 in wanted.items() if name not in differing)
        if len(old) == len(differing) and old:
            return State.BEHIND
        lacks_additions = any(name not in listing and name not in version for version in before for name in wanted)
        changed_twice = any(version.get(name) != wanted.get(name) for version in before for name in differing)
        if old or not differing or lacks_additions or changed_twice or (earlier and not is_fetched):
            return State.DIVERGED
        return State.EDITED

    def _hashed(self, path: str, files: dict[str, Found], recorded: Out | None) -> tuple[Hashed, Listing]:
        hashed = Hashed(path, self._digests, self._cache)
        listing = hashed.listing(files, (self._cache.listing(recorded) if recorded else None) or {})
        self.warnings += [
            f"{file} was changed in place though it is read-only, so its earlier version is now only on the remote, "
            "if it was pushed. To mend such a file, put a new one in its place."
            for file in hashed.overwritten
        ]
        return hashed, listing


def keep_out_of_git(path: Path) -> None:
    """One pattern covers all of data/raw, so that a new sequence changes no file that another branch changes too."""
    lines = ["/*", "!/.gitignore", "!/*.dvc", "!/*.md"] if path.parent == RAW else [f"/{path.name}"]
    ignore = path.with_name(".gitignore")
    present = ignore.read_text(encoding="utf-8").splitlines() if ignore.exists() else []
    if lacking := [line for line in lines if line not in present]:
        ignore.write_text("\n".join(present + lacking) + "\n", encoding="utf-8")


def _signature(files: dict[str, Found]) -> str:
    return digest_of([(name, signature(found.status)) for name, found in files.items()])


def _first_link(path: str, files: dict[str, Found]) -> str | None:
    return _link_among(path, [name for name, found in files.items() if found.is_linked][:1])


def _link_among(path: str, names: list[str]) -> str | None:
    places = {place for name in names for place in (Path(name), *Path(name).parents)}
    return next((str(path / place) for place in sorted(places) if (path / place).is_symlink()), None)


def _prune(path: str, removed: list[str]) -> None:
    for folder in sorted({parent for name in removed for parent in Path(name).parents[:-1]}, reverse=True):
        if (path / folder).is_dir() and not any((path / folder).iterdir()):
            (path / folder).rmdir()
