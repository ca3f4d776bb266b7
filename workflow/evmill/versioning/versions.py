"""The pointers in data/versions: one for each sequence and each rig, with an entry for each of its jobs' folders.

A clone may hold only a part of a folder, and `dvc commit` would then record that part as the whole. So each pointer
repeats its entries under `meta`, which DVC leaves alone, and evmill goes by that copy.
"""

import os
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from evmill.engine.hashes import MD5, SHA256, FileHashes
from evmill.engine.memory import SavedCache
from evmill.engine.stamps import read_stamp, remove_made
from evmill.errors import EvmillError
from evmill.layout import BUILD, VERSIONS
from evmill.versioning.privacy import RAW_REMOTE
from evmill.versioning.store.cache import Listing, md5_of
from evmill.versioning.store.pointers import Out, Pointer, read_pointer
from evmill.versioning.store.remotes import RemoteError
from evmill.versioning.store.repository import Repository

DATASET_POINTER = VERSIONS / "@dataset.dvc"
"""Records the files that span all sequences. Only a release or a DVC experiment writes it."""
_METADATA_STEPS = ("frames", "samples", "labels", "unshared_labels", "window_labels", "splits", "summary")
_METADATA_SUFFIXES = (".done", ".json", ".yaml", ".npy", ".png", ".jpg")


@dataclass(frozen=True, eq=False)
class RecordedJob:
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

    def is_metadata(self, file: str) -> bool:
        """Tells whether every clone fetches this file. Such files are all that the index and the report read."""
        name = file.removeprefix(f"{self.folder}/")
        step = self.folder.split("/")[2]
        return step in _METADATA_STEPS or ("/" not in name and name.endswith(_METADATA_SUFFIXES))


def sequence_pointer(name: str) -> Path:
    return VERSIONS / f"{name}.dvc"


def rig_pointer(name: str) -> Path:
    return VERSIONS / "rigs" / f"{name}.dvc"


class Versions:
    def __init__(self, hashes: FileHashes, dvc: Repository) -> None:
        self._hashes = hashes
        self._dvc = dvc
        self._whole = SavedCache("whole")
        """By pointer: its stamps when this clone last had all of its files."""
        self._partial = SavedCache("partial")
        """The folders of which only the metadata was fetched."""
        self.pointers: dict[Path, Pointer] = {}
        self.folders: dict[str, RecordedJob] = {}
        for path in sorted([*VERSIONS.glob("*.dvc"), *VERSIONS.glob("rigs/*.dvc")]):
            if pointer := read_pointer(path, hashes):
                self._take(path, _as_evmill_wrote_it(pointer))

    def save(self) -> None:
        self._whole.save()
        self._partial.save()

    def meta(self, pointer: Path) -> dict[str, Any]:
        return self.pointers[pointer].meta if pointer in self.pointers else {}

    def jobs_of(self, pointer: Path) -> list[RecordedJob]:
        return [self.folders[folder] for folder in self.meta(pointer).get("stamps", ()) if folder in self.folders]

    def is_here(self, recorded: RecordedJob) -> bool:
        """Tells whether a folder has the very stamp that is recorded. It may lack other files."""
        try:
            return self._hashes.of_file(recorded.stamp) == recorded.stamp_sha256
        except OSError:
            return False

    def was_whole(self, pointer: Path) -> bool:
        return pointer in self.pointers and self._whole.get(str(pointer)) == self._state(pointer)

    def note_whole(self, pointer: Path) -> None:
        self._whole[str(pointer)] = self._state(pointer)
        for recorded in self.jobs_of(pointer):
            self._partial.pop(recorded.folder, None)

    def note_moved(self, folders: dict[str, str]) -> None:
        for old, new in folders.items():
            if self._partial.pop(old, None):
                self._partial[new] = True

    def loose_files(self) -> list[Out]:
        """Lists what the user's own rules made, as the last release has it."""
        of_jobs = {out for recorded in self.jobs_of(DATASET_POINTER) for out in recorded.outs}
        outs = self.pointers[DATASET_POINTER].outs if DATASET_POINTER in self.pointers else []
        return [out for out in outs if out not in of_jobs and not out.is_folder]

    def was_left_out(self, file: str) -> bool:
        """Tells whether evmill chose not to fetch a file."""
        for folder in map(str, Path(file).parents):
            if folder in self._partial and folder in self.folders:
                return not self.folders[folder].is_metadata(file)
        return False

    def restore(self, wanted: Collection[RecordedJob], only_metadata: bool) -> dict[RecordedJob, str]:
        """Fetches what is absent or damaged of these folders. Returns why some could not be had."""
        usual = [recorded for recorded in wanted if recorded.outs[0].is_folder and not recorded.outs[0].remote]
        if usual:
            with suppress(RemoteError):  # all at once is quicker, and one by one tells whose fault it is
                self._dvc.fetch(usual[0].outs[0], [recorded.outs[0].md5 for recorded in usual])
                lacking = [md5 for recorded in usual for md5 in self._lacking(recorded, only_metadata).values()]
                self._dvc.fetch(usual[0].outs[0], lacking)
        failures = {}
        for recorded in wanted:
            try:
                self._restore(recorded, only_metadata)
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
        """Caches the files of these stamps' jobs, and writes their pointer.

        The folders in `shared` also hold other jobs' folders. `loose` files are no job's, and stay writable.
        """
        outs = [Out(file, self._hashes.of_file(file, MD5), os.path.getsize(file)) for file in loose]
        self._dvc.cache().add_files({out.path: out.md5 for out in outs}, is_input=False, may_link=False)
        listed = {}
        for stamp in sorted(stamps):
            folder = str(stamp.parent)
            old = self.folders.get(folder)
            if old and old.stamp == str(stamp) and self.is_here(old) and _lists_all(old):
                outs += old.outs
            else:
                outs += self.cache_job(stamp, folder in shared)
            listed[folder] = [stamp.stem, self._hashes.of_file(str(stamp))]
        self.write(pointer, outs, meta | {"stamps": listed})

    def mend(self) -> None:
        """Undoes what `dvc commit` did to the pointers, and routes them by today's settings and remotes."""
        for path, pointer in list(self.pointers.items()):
            if not pointer.in_conflict and (
                pointer.is_faulty or self._routed(pointer.outs, pointer.meta) != pointer.outs
            ):
                self.write(path, pointer.outs, pointer.meta)

    def write(self, path: Path, outs: list[Out], meta: dict[str, Any]) -> None:
        """Writes a pointer. What people set on an entry, such as `push: false`, passes to its next version."""
        before = {out.path: out.options for out in self.pointers[path].outs} if path in self.pointers else {}
        outs = [replace(out, options=before.get(out.path, out.options)) for out in outs]
        outs = sorted(self._routed(outs, meta), key=lambda out: out.path)
        meta = meta | {"outs": {out.path: f"{out.md5} {out.size} {out.nfiles or 0}" for out in outs}}
        self._dvc.write_pointer(path, outs, meta)
        self._drop(path)
        self._take(path, Pointer(outs, meta))

    def cache_job(self, stamp: Path, is_shared: bool) -> list[Out]:
        """Puts a job's files into the cache, and gives its entries for a pointer."""
        folder, content, cache = str(stamp.parent), read_stamp(stamp), self._dvc.cache()
        if content is None:
            raise EvmillError(f"{stamp} is damaged. Run `evmill build`.")
        expected = content["outputs"] | {stamp.name: self._hashes.of_file(str(stamp))}
        earlier, earlier_size = self._earlier(folder, content["outputs"])
        listing, new = {}, {}
        for name, sha256 in expected.items():
            file = f"{folder}/{name}"
            if name in earlier and (cache.has(earlier[name]) or not os.path.exists(file)):
                listing[name] = earlier[name]
                continue
            digests = self._hashes.digests(file, (MD5, SHA256))
            if digests[SHA256] != sha256:
                raise EvmillError(f"{file} changed after it was built. Run `evmill build` again.")
            listing[name] = new[file] = digests[MD5]
        cache.add_files(new, is_input=False)
        if is_shared:
            return [Out(f"{folder}/{name}", md5, os.path.getsize(f"{folder}/{name}")) for name, md5 in listing.items()]
        cache.add_listing(listing)
        size = earlier_size + stamp.stat().st_size if earlier else sum(map(os.path.getsize, new))
        return [Out(folder, md5_of(listing), size, len(listing))]

    def remove(self, pointer: Path) -> None:
        self._drop(pointer)
        self._whole.pop(str(pointer), None)
        pointer.unlink(missing_ok=True)
        self._dvc.changed.append(pointer)

    def _routed(self, outs: list[Out], meta: dict[str, Any]) -> list[Out]:
        """With `anonymise` on, keeps all off the default remote that was not recorded as fit for it."""
        is_anonymised = set(meta.get("anonymised", ())) >= set(self._dvc.anonymised)
        routed = []
        for out in outs:
            is_private = not is_anonymised or out.path.split("/")[2] in meta.get("private", ())
            if self._dvc.anonymised and not is_private and out.remote == RAW_REMOTE:
                out = replace(out, remote=None)
            routed.append(self._dvc.routed(out, is_private))
        return routed

    def _earlier(self, folder: str, outputs: dict[str, str]) -> tuple[Listing, int]:
        """Gives a folder's recorded files and their size, if only its stamp is new. They need not be here."""
        old, cache = self.folders.get(folder), self._dvc.cache()
        if old and old.outs[0].is_folder and (listing := cache.listing(old.outs[0])):
            md5 = listing.pop(f"{old.key}.done", "")
            if md5 and listing.keys() == outputs.keys() and cache.is_sound(md5):
                stamp = Path(cache.path(md5))
                if (read_stamp(stamp) or {}).get("outputs") == outputs:
                    return listing, (old.outs[0].size or 0) - stamp.stat().st_size
        return {}, 0

    def _lacking(self, recorded: RecordedJob, only_metadata: bool) -> Listing:
        """Gives the MD5 of each wanted file that is absent or damaged, by its path in the project."""
        files = {out.file(name): md5 for out in recorded.outs for name, md5 in self._dvc.listing(out).items()}
        is_here = self.is_here(recorded)
        if recorded.stamp not in files or (is_here and not _lists_all(recorded)):
            raise RemoteError(
                f"{recorded.pointer} was rewritten by `dvc commit` or by hand. Restore it from git, or delete it."
            )
        wanted = {file for file in files if not only_metadata or recorded.is_metadata(file)}
        if is_here:
            wanted.discard(recorded.stamp)
            for name, sha256 in (read_stamp(Path(recorded.stamp)) or {})["outputs"].items():
                if os.path.isfile(file := f"{recorded.folder}/{name}"):
                    (wanted.discard if self._hashes.of_file(file) == sha256 else wanted.add)(file)
        return {file: md5 for file, md5 in files.items() if file in wanted}

    def _restore(self, recorded: RecordedJob, only_metadata: bool) -> None:
        """Fetches one folder. Nothing goes before the cache has all that is to come, and the stamp comes last."""
        lacking = self._lacking(recorded, only_metadata)
        self._dvc.fetch(recorded.outs[0], lacking.values())
        if not self.is_here(recorded):
            remove_made(Path(recorded.folder))
            self._partial[recorded.folder] = True
        in_order = sorted(lacking, key=lambda file: file == recorded.stamp)
        self._dvc.cache().place({file: lacking[file] for file in in_order}, is_input=False)
        if not only_metadata:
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
                self.folders[folder] = RecordedJob(path, folder, key, sha256, outs)

    def _drop(self, pointer: Path) -> None:
        for recorded in self.jobs_of(pointer):
            if recorded.pointer == pointer:
                del self.folders[recorded.folder]
        self.pointers.pop(pointer, None)


def _as_evmill_wrote_it(pointer: Pointer) -> Pointer:
    """Takes each entry's version from the copy under `meta`, and marks a pointer as faulty where the two differ."""
    copies, outs = pointer.meta.get("outs", {}), []
    for out in pointer.outs:
        md5, size, nfiles = copies.get(out.path, f"{out.md5} 0 0").split()
        outs.append(out if md5 == out.md5 else replace(out, md5=md5, size=int(size), nfiles=int(nfiles) or None))
    return pointer if outs == pointer.outs else replace(pointer, outs=outs, is_faulty=True)


def _lists_all(recorded: RecordedJob) -> bool:
    """Tells whether a record has as many files as the stamp, which must be here, says that its job made."""
    made = (read_stamp(Path(recorded.stamp)) or {}).get("outputs", ())
    return sum(out.nfiles or 1 for out in recorded.outs) > len(made)
