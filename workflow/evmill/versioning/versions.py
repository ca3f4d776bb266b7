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
from evmill.engine.stamps import read_stamp, remove_result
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
"""The steps whose files are all metadata, which every clone fetches."""
_METADATA_SUFFIXES = (".done", ".json", ".yaml", ".npy", ".png", ".jpg")
"""The kinds of file that are metadata where they lie directly in the folder of any other step's job."""
_FINGERPRINT_DIGITS = 8
"""The number of hexadecimal digits of each stamp's hash that a clone remembers: enough to notice a change."""


@dataclass(frozen=True, eq=False)
class RecordedJob:
    """One job's folder, as a pointer has it."""

    pointer: Path
    folder: str
    key: str
    stamp_sha256: str
    outs: list[Out]
    """The folder's entry; or one for each of its files, where it also holds other jobs' folders."""

    @property
    def stamp(self) -> str:
        return f"{self.folder}/{self.key}.done"

    def is_metadata(self, file: str) -> bool:
        """Tells whether every clone fetches this file. Such files are all that the index and the report read."""
        name = file.removeprefix(f"{self.folder}/")
        if _step_of(self.folder) in _METADATA_STEPS:
            return True
        return "/" not in name and name.endswith(_METADATA_SUFFIXES)


def sequence_pointer(name: str) -> Path:
    return VERSIONS / f"{name}.dvc"


def rig_pointer(name: str) -> Path:
    return VERSIONS / "rigs" / f"{name}.dvc"


class Versions:
    """Reads and writes the pointers to built data, and fetches the folders that they record."""

    def __init__(self, hashes: FileHashes, dvc: Repository) -> None:
        self._hashes = hashes
        self._dvc = dvc
        self._whole = SavedCache("whole")
        """The fingerprint that each pointer had when this clone last held all of its files."""
        self._partial = SavedCache("partial")
        """The folders of which only the metadata was fetched."""
        self.pointers: dict[Path, Pointer] = {}
        self.folders: dict[str, RecordedJob] = {}
        """The jobs of all pointers, by their folders."""

        paths = [*VERSIONS.glob("*.dvc"), *VERSIONS.glob("rigs/*.dvc")]
        for path in sorted(paths):
            if pointer := read_pointer(path, hashes):
                self._register(path, _as_evmill_wrote_it(pointer))

    def save(self) -> None:
        self._whole.save()
        self._partial.save()

    def meta(self, pointer: Path) -> dict[str, Any]:
        """Gives what a pointer has under `meta`, or nothing if there is no such pointer."""
        return self.pointers[pointer].meta if pointer in self.pointers else {}

    def jobs_of(self, pointer: Path) -> list[RecordedJob]:
        """Lists the jobs that a pointer records."""
        folders = self.meta(pointer).get("stamps", ())
        return [self.folders[folder] for folder in folders if folder in self.folders]

    def is_here(self, recorded: RecordedJob) -> bool:
        """Tells whether a folder has the very stamp that is recorded. It may lack other files."""
        try:
            return self._hashes.of_file(recorded.stamp) == recorded.stamp_sha256
        except OSError:
            return False

    def was_whole(self, pointer: Path) -> bool:
        """Tells whether this clone has once held all files of the versions that a pointer now names."""
        return pointer in self.pointers and self._whole.get(str(pointer)) == self._fingerprint(pointer)

    def note_whole(self, pointer: Path) -> None:
        """Notes that this clone holds all files that a pointer names."""
        self._whole[str(pointer)] = self._fingerprint(pointer)
        for recorded in self.jobs_of(pointer):
            self._partial.pop(recorded.folder, None)

    def note_moved(self, folders: dict[str, str]) -> None:
        """Notes that folders were renamed, given as {old: new}, so that those fetched in part stay known as such."""
        for old, new in folders.items():
            if self._partial.pop(old, None):
                self._partial[new] = True

    def loose_files(self) -> list[Out]:
        """Lists what the user's own rules made, as the last release has it."""
        if DATASET_POINTER not in self.pointers:
            return []

        outs_of_jobs: set[Out] = set()
        for recorded in self.jobs_of(DATASET_POINTER):
            outs_of_jobs.update(recorded.outs)
        outs = self.pointers[DATASET_POINTER].outs
        return [out for out in outs if out not in outs_of_jobs and not out.is_folder]

    def was_left_out(self, file: str) -> bool:
        """Tells whether evmill chose not to fetch a file."""
        for folder in map(str, Path(file).parents):
            if folder in self._partial and folder in self.folders:
                return not self.folders[folder].is_metadata(file)
        return False

    def restore(self, wanted: Collection[RecordedJob], only_metadata: bool) -> dict[RecordedJob, str]:
        """Fetches what is absent or damaged of these folders. Returns why some could not be had."""
        with suppress(RemoteError):  # all at once is quicker, and one by one tells whose fault it is
            self._prefetch(wanted, only_metadata)

        failures = {}
        for recorded in wanted:
            try:
                self._restore_job(recorded, only_metadata)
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
        loose_md5s = {out.path: out.md5 for out in outs}
        self._dvc.cache().add_files(loose_md5s, is_input=False, may_link=False)

        stamps_by_folder = {}
        for stamp in sorted(stamps):
            folder = str(stamp.parent)
            old = self.folders.get(folder)
            if old and old.stamp == str(stamp) and self.is_here(old) and _lists_all_files(old):
                outs += old.outs
            else:
                outs += self.cache_job(stamp, folder in shared)
            stamps_by_folder[folder] = [stamp.stem, self._hashes.of_file(str(stamp))]
        self.write(pointer, outs, meta | {"stamps": stamps_by_folder})

    def mend(self) -> None:
        """Undoes what `dvc commit` did to the pointers, and routes them by today's settings and remotes."""
        for path, pointer in list(self.pointers.items()):
            if pointer.in_conflict:
                continue
            if pointer.is_faulty or self._routed(pointer.outs, pointer.meta) != pointer.outs:
                self.write(path, pointer.outs, pointer.meta)

    def write(self, path: Path, outs: list[Out], meta: dict[str, Any]) -> None:
        """Writes a pointer. What people set on an entry, such as `push: false`, passes to its next version."""
        if path in self.pointers:
            old_options = {out.path: out.options for out in self.pointers[path].outs}
            outs = [replace(out, options=old_options.get(out.path, out.options)) for out in outs]
        outs = sorted(self._routed(outs, meta), key=lambda out: out.path)
        copies = {out.path: f"{out.md5} {out.size} {out.nfiles or 0}" for out in outs}
        meta = meta | {"outs": copies}

        self._dvc.write_pointer(path, outs, meta)
        self._unregister(path)
        self._register(path, Pointer(outs, meta))

    def cache_job(self, stamp: Path, is_shared: bool) -> list[Out]:
        """Puts a job's files into the cache, and gives its entries for a pointer: one a file if `is_shared`."""
        folder = str(stamp.parent)
        content = read_stamp(stamp)
        cache = self._dvc.cache()
        if content is None:
            raise EvmillError(f"{stamp} is damaged. Run `evmill build`.")
        expected = content["outputs"] | {stamp.name: self._hashes.of_file(str(stamp))}
        unchanged, unchanged_size = self._unchanged_files(folder, content["outputs"])

        listing = {}
        new_files = {}
        for name, sha256 in expected.items():
            file = f"{folder}/{name}"
            if name in unchanged and (cache.has(unchanged[name]) or not os.path.exists(file)):
                listing[name] = unchanged[name]
                continue
            digests = self._hashes.digests(file, (MD5, SHA256))
            if digests[SHA256] != sha256:
                raise EvmillError(f"{file} changed after it was built. Run `evmill build` again.")
            listing[name] = digests[MD5]
            new_files[file] = digests[MD5]
        cache.add_files(new_files, is_input=False)

        if is_shared:
            md5s = {f"{folder}/{name}": md5 for name, md5 in listing.items()}
            return [Out(file, md5, os.path.getsize(file)) for file, md5 in md5s.items()]
        cache.add_listing(listing)
        size = unchanged_size + stamp.stat().st_size if unchanged else sum(map(os.path.getsize, new_files))
        return [Out(folder, md5_of(listing), size, len(listing))]

    def remove(self, pointer: Path) -> None:
        """Deletes a pointer. The files that it records stay."""
        self._unregister(pointer)
        self._whole.pop(str(pointer), None)
        pointer.unlink(missing_ok=True)
        self._dvc.changed.append(pointer)

    def _routed(self, outs: list[Out], meta: dict[str, Any]) -> list[Out]:
        """Gives entries their remotes. With `anonymise` on, the default one gets only what was recorded as fit."""
        is_anonymised = set(meta.get("anonymised", ())) >= set(self._dvc.anonymised)
        private_steps = meta.get("private", ())
        routed = []
        for out in outs:
            is_private = not is_anonymised or _step_of(out.path) in private_steps
            if self._dvc.anonymised and not is_private and out.remote == RAW_REMOTE:
                out = replace(out, remote=None)
            routed.append(self._dvc.routed(out, is_private))
        return routed

    def _unchanged_files(self, folder: str, outputs: dict[str, str]) -> tuple[Listing, int]:
        """Gives a folder's recorded files and their size in bytes, without the stamp, if only the stamp is new.

        `outputs` are the hashes in the new stamp. The files need not be here. If any differs, nothing is given.
        """
        old = self.folders.get(folder)
        cache = self._dvc.cache()
        if not old or not old.outs[0].is_folder:
            return {}, 0

        listing = cache.listing(old.outs[0]) or {}
        stamp_md5 = listing.pop(f"{old.key}.done", "")
        if not stamp_md5 or listing.keys() != outputs.keys() or not cache.is_intact(stamp_md5):
            return {}, 0

        old_stamp = Path(cache.path(stamp_md5))
        old_content = read_stamp(old_stamp) or {}
        if old_content.get("outputs") != outputs:
            return {}, 0
        recorded_size = old.outs[0].size or 0
        return listing, recorded_size - old_stamp.stat().st_size

    def _prefetch(self, wanted: Collection[RecordedJob], only_metadata: bool) -> None:
        """Fills the cache for all folders that are on the default remote, in one download of listings, one of files."""
        jobs = [recorded for recorded in wanted if recorded.outs[0].is_folder and not recorded.outs[0].remote]
        if not jobs:
            return

        first_out = jobs[0].outs[0]
        self._dvc.fetch(first_out, [recorded.outs[0].md5 for recorded in jobs])
        lacking: list[str] = []
        for recorded in jobs:
            lacking += self._lacking(recorded, only_metadata).values()
        self._dvc.fetch(first_out, lacking)

    def _lacking(self, recorded: RecordedJob, only_metadata: bool) -> dict[str, str]:
        """Gives the MD5 of each wanted file that is absent or damaged, by its path in the project."""
        files = {}
        for out in recorded.outs:
            for name, md5 in self._dvc.listing(out).items():
                files[out.file(name)] = md5
        is_here = self.is_here(recorded)
        if recorded.stamp not in files or (is_here and not _lists_all_files(recorded)):
            raise RemoteError(
                f"{recorded.pointer} was rewritten by `dvc commit` or by hand. Restore it from git, or delete it."
            )

        wanted = {file for file in files if not only_metadata or recorded.is_metadata(file)}
        if is_here:
            wanted.discard(recorded.stamp)
            stamp = read_stamp(Path(recorded.stamp)) or {}
            for name, sha256 in stamp["outputs"].items():
                file = f"{recorded.folder}/{name}"
                if not os.path.isfile(file):
                    continue
                if self._hashes.of_file(file) == sha256:
                    wanted.discard(file)
                else:
                    wanted.add(file)
        return {file: md5 for file, md5 in files.items() if file in wanted}

    def _restore_job(self, recorded: RecordedJob, only_metadata: bool) -> None:
        """Fetches one folder. Nothing goes before the cache has all that is to come, and the stamp comes last."""
        lacking = self._lacking(recorded, only_metadata)
        self._dvc.fetch(recorded.outs[0], lacking.values())
        if not self.is_here(recorded):
            remove_result(Path(recorded.folder))
            self._partial[recorded.folder] = True

        stamp_last = sorted(lacking, key=lambda file: file == recorded.stamp)
        self._dvc.cache().place({file: lacking[file] for file in stamp_last}, is_input=False)
        if not only_metadata:
            self._partial.pop(recorded.folder, None)

    def _fingerprint(self, pointer: Path) -> str:
        """Gives a short text that changes whenever one of a pointer's stamps does."""
        stamps = self.meta(pointer).get("stamps", {})
        return "".join(sha256[:_FINGERPRINT_DIGITS] for _, sha256 in stamps.values())

    def _register(self, path: Path, pointer: Pointer) -> None:
        """Enters a pointer into `pointers`, and its jobs into `folders`."""
        self.pointers[path] = pointer
        outs_by_path = {out.path: out for out in pointer.outs}
        for folder, (key, sha256) in pointer.meta.get("stamps", {}).items():
            outs = []
            if folder in outs_by_path:
                outs = [outs_by_path[folder]]
            elif path == DATASET_POINTER:  # a shared folder has an entry for each file
                outs = [out for out in pointer.outs if out.path.startswith(f"{folder}/")]
            if outs and folder.startswith(f"{BUILD}/"):
                self.folders[folder] = RecordedJob(path, folder, key, sha256, outs)

    def _unregister(self, pointer: Path) -> None:
        """Takes a pointer out of `pointers`, and out of `folders` those jobs that no other pointer has taken over."""
        for recorded in self.jobs_of(pointer):
            if recorded.pointer == pointer:
                del self.folders[recorded.folder]
        self.pointers.pop(pointer, None)


def _step_of(path: str) -> str:
    """Gives STEP of a path that begins with data/build/STEP."""
    return path.split("/")[2]


def _as_evmill_wrote_it(pointer: Pointer) -> Pointer:
    """Takes each entry's version from the copy under `meta`, and marks a pointer as faulty where the two differ."""
    copies = pointer.meta.get("outs", {})
    outs = []
    for out in pointer.outs:
        if out.path in copies:
            md5, size, nfiles = copies[out.path].split()
            if md5 != out.md5:
                out = replace(out, md5=md5, size=int(size), nfiles=int(nfiles) or None)
        outs.append(out)

    if outs == pointer.outs:
        return pointer
    return replace(pointer, outs=outs, is_faulty=True)


def _lists_all_files(recorded: RecordedJob) -> bool:
    """Tells whether a record counts the stamp, which must be here, and as many other files as the stamp lists."""
    stamp = read_stamp(Path(recorded.stamp)) or {}
    recorded_count = sum(out.nfiles or 1 for out in recorded.outs)
    return recorded_count > len(stamp.get("outputs", ()))
