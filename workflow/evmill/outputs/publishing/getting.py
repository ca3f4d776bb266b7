"""Fetches a release, or a part of it, into a folder in the layout of data/build."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Any

from evmill.artifacts.dataset import DatasetIndex, Exported, ExportPart, Report
from evmill.dataset.reader import FETCHED, Dataset
from evmill.dataset.remote import RemoteStore
from evmill.dataset.revision import BUILD, Stamp
from evmill.dataset.splits import SPLITS
from evmill.errors import EvmillError
from evmill.json_files import FORMAT_VERSION, dump_json, read_json
from evmill.layout import RELEASES, write_atomically
from evmill.outputs.report.wording import some
from evmill.outputs.view_names import sequence_of
from evmill.threads import in_threads

_THREADS = 8
"""This many files are fetched at once, so that waiting for one does not hold up the others."""
_DOCUMENTS = ("README.md", "CHANGES.md", "manifest.json")

FolderFiles = dict[Stamp, dict[str, str]]
"""The files to fetch of each built folder, as their SHA-256 by their name."""


@dataclass(frozen=True)
class FetchRequest:
    """Says what to fetch. An empty field takes all, and `exports` are fetched in place of the sequences."""

    splits: Collection[str] = ()
    sequences: Collection[str] = ()
    exports: Collection[str] = ()


@dataclass
class Fetched:
    """Tells what is being fetched, and how far that has come."""

    sequences: list[str]
    exports: list[str]
    files: int
    done: int = 0
    """The number of files that are there and checked."""
    new_bytes: int = 0
    """The bytes that have come from the remote."""
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class _WantedFile:
    stamp: Stamp
    """The stamp of the built folder that the file lies in."""
    name: str
    sha256: str


def get_release(
    url: str, folder: Path, rev: str, wanted: FetchRequest, progress: Callable[[Fetched], None] = lambda _: None
) -> Fetched:
    """Fetches what is wanted of the release `rev`. Files that are there already are checked and kept."""
    store = RemoteStore(url, rev)
    dataset = Dataset(store)
    sequences = _chosen_sequences(dataset, wanted)
    exports = _chosen_exports(store, wanted.exports)
    record = _record_of(folder, store, rev)

    if exports:
        folders = _export_files(store, dataset, exports, sequences, wanted.splits)
    else:
        folders = _sequence_files(store, dataset, sequences)
    files = _listed(folders)
    state = Fetched(sequences, exports, len(files))

    write_atomically(folder / FETCHED, dump_json(record))
    _fetch_files(store, files, folder, state, progress)
    _fetch_documents(store, rev, folder)

    if exports:
        if wanted.splits or wanted.sequences:
            state.warnings.append("An export's lists and annotation files still name the images that were not fetched.")
        return state

    # The stamps and the record come last, so that they never tell of a folder that is not whole.
    for stamp in folders:
        write_atomically(folder / stamp.place / stamp.name, stamp.text)
    record["sequences"] = sorted({*record["sequences"], *sequences})
    write_atomically(folder / FETCHED, dump_json(record))
    store.remember_copy(folder.resolve())
    return state


def _chosen_sequences(dataset: Dataset, wanted: FetchRequest) -> list[str]:
    """Lists the wanted sequences that have a sample in a wanted split, and refuses names that the release lacks."""
    splits = dataset.splits
    filled_splits = [split for split in SPLITS if (splits["split"] == split).any()]
    _refuse_unknown("split", wanted.splits, filled_splits)
    _refuse_unknown("sequence", wanted.sequences, dataset.sequences)

    names = [name for name in dataset.sequences if not wanted.sequences or name in wanted.sequences]
    if not wanted.splits:
        return names
    in_wanted_splits = set(splits["sequence"][splits["split"].isin(wanted.splits)])
    if in_wanted_splits.isdisjoint(names):
        raise EvmillError(f"No sample of {some(names)} is in {' or '.join(wanted.splits)}.")
    return [name for name in names if name in in_wanted_splits]


def _refuse_unknown(kind: str, asked: Collection[str], known: list[str]) -> None:
    for name in asked:
        if name not in known:
            raise EvmillError(f"This release has no {kind} {name}. It has {some(known, 20)}.")


def _chosen_exports(store: RemoteStore, asked: Collection[str]) -> list[str]:
    """Lists the folders of the exports that are asked for.

    A format's name stands for all of its folders with options, such as `yolo-event`, unless a folder has that name.
    """
    if not asked:
        return []
    place = f"{BUILD}/{Exported.name}"
    known = store.revision.names_in(place) if store.revision.has(place) else []

    chosen = set()
    for name in asked:
        folders = [name] if name in known else [folder for folder in known if _has_format(folder, name)]
        if not folders:
            raise EvmillError(f"This release has no export {name}. It has {', '.join(known) or 'none'}.")
        chosen.update(folders)
    return sorted(chosen)


def _has_format(folder: str, name: str) -> bool:
    """Tells whether an export's folder is of this format with options. `dsec-mod` is a format of its own."""
    return folder.startswith(f"{name}-") and not folder.startswith(f"{name}-mod")


def _record_of(folder: Path, store: RemoteStore, rev: str) -> dict[str, Any]:
    """Reads or starts the record of what a folder holds. It may grow by more of the same release, and nothing else."""
    index = store.stamp(DatasetIndex.name).sha256
    if (folder / FETCHED).is_file():
        record = read_json(folder / FETCHED)
        if record["index"] != index or record["commit"] != store.commit:
            raise EvmillError(f"{folder} holds another release ({record['rev']}). Give a new or empty folder.")
        return {"format_version": FORMAT_VERSION, **record}

    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise EvmillError(f"{folder} holds files that `evmill get` did not fetch. Give a new or empty folder.")
    return {"format_version": FORMAT_VERSION, "rev": rev, "commit": store.commit, "index": index, "sequences": []}


def _sequence_files(store: RemoteStore, dataset: Dataset, sequences: list[str]) -> FolderFiles:
    """Gives all files of these sequences, and those of the dataset's index and its report."""
    keys: dict[str, str | None] = {DatasetIndex.name: None, Report.name: None}
    for name in sequences:
        keys |= dataset.places(name)
    stamps = in_threads(store.stamp, keys, _THREADS)
    return {stamp.made_by(keys[stamp.place], store.revision): stamp.files for stamp in stamps}


def _export_files(
    store: RemoteStore, dataset: Dataset, exports: list[str], sequences: list[str], splits: Collection[str]
) -> FolderFiles:
    """Gives these exports' files, without those of other sequences and other splits.

    A layout has a folder for each view, of which the wanted ones are added. Or else it joins the views' parts under
    their splits, and the files of the unwanted parts are taken out.
    """
    views = [view.name for view in dataset.views()]
    other_splits = set(SPLITS) - set(splits or SPLITS)
    folders: FolderFiles = {}
    for export in exports:
        whole = store.stamp(f"{Exported.name}/{export}")
        unwanted: set[str] = set()
        for view in views:
            if sequence_of(view) in sequences:
                if stamp := _stamp_if_built(store, f"{whole.place}/sequences/{view}"):
                    folders[stamp] = stamp.files
            elif stamp := _stamp_if_built(store, f"{ExportPart.name}/{export}/{view}"):
                unwanted.update(stamp.files)

        folders[whole] = {}
        for name, sha256 in whole.files.items():
            top_folder = PurePosixPath(name).parts[0].lower()
            if name not in unwanted and top_folder not in other_splits:
                folders[whole][name] = sha256
    return folders


def _stamp_if_built(store: RemoteStore, place: str) -> Stamp | None:
    return store.stamp(place) if store.revision.has(f"{BUILD}/{place}") else None


def _listed(folders: FolderFiles) -> list[_WantedFile]:
    files = []
    for stamp, hashes in folders.items():
        files += [_WantedFile(stamp, name, sha256) for name, sha256 in hashes.items()]
    return files


def _fetch_files(
    store: RemoteStore, files: list[_WantedFile], folder: Path, state: Fetched, progress: Callable[[Fetched], None]
) -> None:
    """Fetches files side by side, and counts each chunk and each whole file in `state`."""

    def count_bytes(count: int) -> None:
        state.new_bytes += count
        progress(state)

    def fetch(file: _WantedFile) -> None:
        target = folder / file.stamp.place / file.name
        store.fetch_file(file.stamp, file.name, file.sha256, target, count_bytes)

    for _ in in_threads(fetch, files, _THREADS):
        state.done += 1
        progress(state)


def _fetch_documents(store: RemoteStore, rev: str, folder: Path) -> None:
    """Copies the release's card, its changes and its manifest, as far as it has them."""
    for name in _DOCUMENTS:
        path = f"{RELEASES}/{rev}/{name}"
        if store.revision.has(path):
            write_atomically(folder / name, store.revision.read(path).decode())
