"""The pointers in data/versions: one for each sequence and each rig, with an entry for each of its jobs' folders."""

import os
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from evmill.engine.digests import Digests
from evmill.engine.stamps import read_stamp, remove_made
from evmill.errors import EvmillError
from evmill.layout import BUILD
from evmill.records.ahead import HashedAhead
from evmill.records.cache import Cache
from evmill.records.files import hash_file
from evmill.records.memory import Memory
from evmill.records.pointers import Listing, Out, Pointer, md5_of, read_pointer, write_pointer
from evmill.records.remotes import RemoteError, Remotes
from evmill.records.settings import DATASET_POINTER, VERSIONS

_LIGHT_STEPS = ("frames", "samples", "labels", "window_labels", "splits", "summary")
_LIGHT_SUFFIXES = (".done", ".json", ".yaml", ".npy", ".png", ".jpg")


@dataclass(frozen=True, eq=False)
class Recorded:
    """One job's folder, as a pointer has it."""

    pointer: Path
    folder: str
    key: str
    stamp_sha256: str
    outs: list[Out]
    """The folder; or its files one by one, where it also holds other jobs' folders."""

    @property
    def stamp(self) -> str:
        return f"{self.folder}/{self.key}.done"

    def is_light(self, file: str) -> bool:
        """Every clone has the light files: they are all that the index, the report and a release read."""
        name = file.removeprefix(f"{self.folder}/")
        return self.folder.split("/")[2] in _LIGHT_STEPS or ("/" not in name and name.endswith(_LIGHT_SUFFIXES))


def sequence_pointer(name: str) -> Path:
    return VERSIONS / f"{name}.dvc"


def rig_pointer(name: str) -> Path:
    return VERSIONS / "rigs" / f"{name}.dvc"


class Versions:
    def __init__(self, digests: Digests, cache: Cache, remotes: Remotes) -> None:
        self._digests, self._cache, self._remotes = digests, cache, remotes
        self._whole = Memory("whole")
        """By pointer: its stamps when this clone last had all of its files."""
        self._partial = Memory("partial")
        """The folders that were fetched without their bulk."""
        self.ahead = HashedAhead()
        self.changed: list[Path] = []
        """The pointers that were written or removed."""
        self.pointers: dict[Path, Pointer] = {}
        self.folders: dict[str, Recorded] = {}
        for path in sorted([*VERSIONS.glob("*.dvc"), *VERSIONS.glob("rigs/*.dvc")]):
            if pointer := read_pointer(path):
                self._take(path, pointer)

    def save(self) -> None:
        self._whole.save()
        self._partial.save()

    def meta(self, pointer: Path) -> dict[str, Any]:
        return self.pointers[pointer].meta if pointer in self.pointers else {}

    def of(self, pointer: Path) -> list[Recorded]:
        return [self.folders[folder] for folder in self.meta(pointer).get("stamps", ()) if folder in self.folders]

    def is_here(self, recorded: Recorded) -> bool:
        """Whether its folder has this very stamp. It may lack other files."""
        try:
            return self._digests.of_file(recorded.stamp) == recorded.stamp_sha256
        except OSError:
            return False

    def was_whole(self, pointer: Path) -> bool:
        return pointer in self.pointers and self._whole.get(str(pointer)) == self._state(pointer)

    def note_whole(self, pointer: Path) -> None:
        self._whole[str(pointer)] = self._state(pointer)
        for recorded in self.of(pointer):
            self._partial.pop(recorded.folder, None)

    def note_moved(self, folders: dict[str, str]) -> None:
        self._partial.update({new: True for old, new in folders.items() if self._partial.pop(old, None)})

    def loose_files(self) -> list[Out]:
        """What the user's own rules made, as the last release has it."""
        of_jobs = {out for recorded in self.of(DATASET_POINTER) for out in recorded.outs}
        outs = self.pointers[DATASET_POINTER].outs if DATASET_POINTER in self.pointers else []
        return [out for out in outs if out not in of_jobs and not out.is_folder]

    def was_left_out(self, file: str) -> bool:
        """Whether evmill chose not to fetch it."""
        folders = (str(parent) for parent in Path(file).parents)
        folder = next((folder for folder in folders if folder in self._partial and folder in self.folders), None)
        return folder is not None and not self.folders[folder].is_light(file)

    def restore(self, wanted: Collection[Recorded], light: bool) -> dict[Recorded, str]:
        """Fetches what is absent or damaged of these folders. Returns why some could not be had."""
        usual = [recorded for recorded in wanted if recorded.outs[0].is_folder and not recorded.outs[0].remote]
        if usual:
            with suppress(RemoteError):  # all at once is quicker, and one by one tells whose fault it is
                self._remotes.fetch(usual[0].outs[0], [recorded.outs[0].md5 for recorded in usual])
                lacking = [md5 for recorded in usual for md5 in self._lacking(recorded, light).values()]
                self._remotes.fetch(usual[0].outs[0], lacking)
        failures = {}
        for recorded in wanted:
            try:
                self._restore(recorded, light)
            except RemoteError as error:
                failures[recorded] = str(error)
        return failures

    def record(
        self,
        pointer: Path,
        stamps: Iterable[Path],
        meta: dict[str, Any],
        shared: Collection[str] = (),
        loose: Collection[str] = (),
    ) -> None:
        """The folders in `shared` also hold other jobs' folders. `loose` files are no job's, and stay writable."""
        outs, listed = [], {}
        for file in loose:
            self._cache.keep_copy(file, hashes := hash_file(file))
            outs.append(Out(file, hashes.md5, os.path.getsize(file)))
        for stamp in sorted(stamps):
            folder = str(stamp.parent)
            old = self.folders.get(folder)
            if old and self.is_here(old) and old.stamp == str(stamp):
                outs += old.outs
            else:
                outs += self.keep(stamp, folder in shared)
            listed[folder] = [stamp.stem, self._digests.of_file(str(stamp))]
        self._write(pointer, self._routed(outs), meta | {"stamps": listed})

    def route(self) -> None:
        """Gives the remote for raw data its share of what was recorded before there was one."""
        for path, pointer in list(self.pointers.items()):
            if (outs := self._routed(pointer.outs)) != pointer.outs:
                self._write(path, outs, pointer.meta)

    def keep(self, stamp: Path, is_shared: bool) -> list[Out]:
        """Puts a job's files into the cache."""
        folder, content = str(stamp.parent), read_stamp(stamp)
        if content is None:
            raise EvmillError(f"{stamp} is damaged. Run `evmill build`.")
        expected = content["outputs"] | {stamp.name: self._digests.of_file(str(stamp))}
        earlier, earlier_size = self._earlier(folder, content["outputs"])
        listing, sizes = {}, {}
        for name, sha256 in expected.items():
            file = f"{folder}/{name}"
            if name in earlier and (self._cache.has(earlier[name]) or not os.path.exists(file)):
                listing[name] = earlier[name]
                continue
            if (hashes := self.ahead.of(file)).sha256 != sha256:
                raise EvmillError(f"{file} changed after it was built. Run `evmill build` again.")
            self._cache.keep(file, hashes, is_input=False)
            listing[name], sizes[name] = hashes.md5, os.path.getsize(file)
        if is_shared:
            return [Out(f"{folder}/{name}", md5, os.path.getsize(f"{folder}/{name}")) for name, md5 in listing.items()]
        self._cache.keep_listing(listing)
        size = earlier_size + sizes[stamp.name] if earlier else sum(sizes.values())
        return [Out(folder, md5_of(listing), size, len(listing))]

    def remove(self, pointer: Path) -> None:
        self._drop(pointer)
        self._whole.pop(str(pointer), None)
        pointer.unlink(missing_ok=True)
        self.changed.append(pointer)

    def files(self, recorded: Recorded) -> Listing:
        """By their paths in the project."""
        return {out.file(name): md5 for out in recorded.outs for name, md5 in self._remotes.listing(out).items()}

    def _routed(self, outs: list[Out]) -> list[Out]:
        """Pictures that have an anonymised copy are as private as the raw footage."""
        blurred, sharp = f"{BUILD}/anonymised/", f"{BUILD}/triplets/"
        private = {sharp + out.path.removeprefix(blurred) for out in outs if out.path.startswith(blurred)}
        return [replace(out, remote=self._remotes.for_raw) if out.path in private else out for out in outs]

    def _write(self, pointer: Path, outs: list[Out], meta: dict[str, Any]) -> None:
        self._drop(pointer)
        write_pointer(pointer, outs, meta)
        self.changed.append(pointer)
        self._take(pointer, Pointer(outs, meta))

    def _earlier(self, folder: str, outputs: dict[str, str]) -> tuple[Listing, int]:
        """The recorded files and their size, if only the stamp is new. They need not be here."""
        old = self.folders.get(folder)
        if old and old.outs[0].is_folder and (listing := self._cache.listing(old.outs[0])):
            md5 = listing.pop(f"{old.key}.done", "")
            stamp = Path(self._cache.path(md5))
            if md5 and self._cache.checked(md5) and (read_stamp(stamp) or {}).get("outputs") == outputs:
                return listing, (old.outs[0].size or 0) - stamp.stat().st_size
        return {}, 0

    def _lacking(self, recorded: Recorded, light: bool) -> Listing:
        files = self.files(recorded)
        if recorded.stamp not in files:
            raise RemoteError(
                f"{recorded.pointer} was rewritten by `dvc commit` or by hand. Restore it from git, or delete it."
            )
        if self.is_here(recorded):
            outputs = (read_stamp(Path(recorded.stamp)) or {})["outputs"]
            expected = {f"{recorded.folder}/{name}": sha256 for name, sha256 in outputs.items()}
            absent = {file for file in expected if not os.path.isfile(file)}
            damaged = {file for file in expected.keys() - absent if self._digests.of_file(file) != expected[file]}
            return {
                file: md5
                for file, md5 in files.items()
                if file in damaged or (file in absent and (not light or recorded.is_light(file)))
            }
        return {file: md5 for file, md5 in files.items() if not light or recorded.is_light(file)}

    def _restore(self, recorded: Recorded, light: bool) -> None:
        """The stamp comes last, and nothing goes before the cache has all that is to come."""
        lacking, out = self._lacking(recorded, light), recorded.outs[0]
        self._remotes.fetch(out, lacking.values())
        if not self.is_here(recorded):
            remove_made(Path(recorded.folder))
            self._partial[recorded.folder] = True
        in_order = sorted(lacking, key=lambda file: file == recorded.stamp)
        self._remotes.place(out, {file: lacking[file] for file in in_order}, is_input=False)
        if not light:
            self._partial.pop(recorded.folder, None)

    def _state(self, pointer: Path) -> str:
        return "".join(sha256[:8] for _, sha256 in self.meta(pointer).get("stamps", {}).values())

    def _take(self, path: Path, pointer: Pointer) -> None:
        self.pointers[path] = pointer
        by_path = {out.path: out for out in pointer.outs}
        for folder, (key, sha256) in pointer.meta.get("stamps", {}).items():
            outs = [by_path[folder]] if folder in by_path else []
            if not outs and path == DATASET_POINTER:
                outs = [out for out in pointer.outs if out.path.startswith(f"{folder}/")]
            if outs and folder.startswith(f"{BUILD}/"):
                self.folders[folder] = Recorded(path, folder, key, sha256, outs)

    def _drop(self, pointer: Path) -> None:
        for recorded in self.of(pointer):
            if recorded.pointer == pointer:
                del self.folders[recorded.folder]
        self.pointers.pop(pointer, None)
