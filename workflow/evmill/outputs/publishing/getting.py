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
from evmill.threads import in_threads

_THREADS = 8
_DOCUMENTS = ("README.md", "CHANGES.md", "manifest.json")


@dataclass(frozen=True)
class FetchRequest:
    """An empty field takes all. With `exports`, those are fetched in place of the sequences."""

    splits: Collection[str] = ()
    sequences: Collection[str] = ()
    exports: Collection[str] = ()


@dataclass
class Fetched:
    sequences: list[str]
    exports: list[str]
    files: int
    done: int = 0
    new_bytes: int = 0
    warnings: list[str] = field(default_factory=list)


def get_release(
    url: str, folder: Path, rev: str, wanted: FetchRequest, progress: Callable[[Fetched], None] = lambda _: None
) -> Fetched:
    """Fetches what is wanted. Files that are there already are checked and kept."""
    store = RemoteStore(url, rev)
    dataset = Dataset(store)
    names = _chosen(dataset, wanted)
    exports = _export_folders(store, wanted.exports)
    record = _record(folder, store, rev)
    if exports:
        folders = _export_files(store, dataset, exports, names, wanted)
    else:
        folders = _sequence_files(store, dataset, names)
    files = [(stamp, name, sha256) for stamp, own in folders.items() for name, sha256 in own.items()]
    state = Fetched(names, exports, len(files))
    write_atomically(folder / FETCHED, dump_json(record))

    def advance(count: int) -> None:
        state.new_bytes += count
        progress(state)

    def fetch(file: tuple[Stamp, str, str]) -> None:
        stamp, name, sha256 = file
        store.fetch_file(stamp, name, sha256, folder / stamp.place / name, advance)

    for _ in in_threads(fetch, files, _THREADS):
        state.done += 1
        progress(state)
    for name in _DOCUMENTS:
        if store.revision.has(path := f"{RELEASES}/{rev}/{name}"):
            write_atomically(folder / name, store.revision.read(path).decode())
    if not exports:
        for stamp in folders:
            write_atomically(folder / stamp.place / stamp.name, stamp.text)
        record["sequences"] = sorted({*record["sequences"], *names})
        write_atomically(folder / FETCHED, dump_json(record))
        store.remember_copy(folder.resolve())
    elif wanted.splits or wanted.sequences:
        state.warnings.append("An export's lists and annotation files still name the images that were not fetched.")
    return state


def _chosen(dataset: Dataset, wanted: FetchRequest) -> list[str]:
    filled = [split for split in SPLITS if (dataset.splits["split"] == split).any()]
    for kind, asked, known in (("split", wanted.splits, filled), ("sequence", wanted.sequences, dataset.sequences)):
        if unknown := [name for name in asked if name not in known]:
            raise EvmillError(f"This release has no {kind} {unknown[0]}. It has {some(known, 20)}.")
    names = [name for name in dataset.sequences if name in wanted.sequences or not wanted.sequences]
    if wanted.splits:
        members = set(dataset.splits["sequence"][dataset.splits["split"].isin(wanted.splits)])
        if not members.intersection(names):
            raise EvmillError(f"No sample of {some(names)} is in {' or '.join(wanted.splits)}.")
        names = [name for name in names if name in members]
    return names


def _record(folder: Path, store: RemoteStore, rev: str) -> dict[str, Any]:
    """What the folder holds so far. It may grow by more of the same release, and by nothing else."""
    index = store.stamp(DatasetIndex.name).sha256
    if (folder / FETCHED).is_file():
        record = read_json(folder / FETCHED)
        if record["index"] != index or record["commit"] != store.commit:
            raise EvmillError(f"{folder} holds another release ({record['rev']}). Give a new or empty folder.")
        return {"format_version": FORMAT_VERSION, **record}
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise EvmillError(f"{folder} holds files that `evmill get` did not fetch. Give a new or empty folder.")
    return {"format_version": FORMAT_VERSION, "rev": rev, "commit": store.commit, "index": index, "sequences": []}


def _sequence_files(store: RemoteStore, dataset: Dataset, names: list[str]) -> dict[Stamp, dict[str, str]]:
    places: dict[str, str | None] = {DatasetIndex.name: None, Report.name: None}
    for name in names:
        places |= dataset.places(name)
    stamps = in_threads(store.stamp, places, _THREADS)
    return {stamp.made_by(places[stamp.place], store.revision): stamp.files for stamp in stamps}


def _export_folders(store: RemoteStore, asked: Collection[str]) -> list[str]:
    """By a folder's name, or by its format where only folders with options exist."""
    if not asked:
        return []
    place = f"{BUILD}/{Exported.name}"
    known = store.revision.names_in(place) if store.revision.has(place) else []
    chosen = []
    for name in asked:
        variants = [other for other in known if other.startswith(f"{name}-") and not other.startswith(f"{name}-mod")]
        if name not in known and not variants:
            raise EvmillError(f"This release has no export {name}. It has {', '.join(known) or 'none'}.")
        chosen += [name] if name in known else variants
    return sorted(set(chosen))


def _export_files(
    store: RemoteStore, dataset: Dataset, exports: list[str], names: list[str], wanted: FetchRequest
) -> dict[Stamp, dict[str, str]]:
    """A layout has a folder for each view, or else it joins the views' parts under their splits."""
    views = {view.name: view.name.partition("@")[0] in names for view in dataset.views()}
    other_splits = set(SPLITS) - set(wanted.splits or SPLITS)
    folders = {}
    for export in exports:
        whole = store.stamp(f"{Exported.name}/{export}")
        unwanted: set[str] = set()
        for view, is_wanted in views.items():
            own, part = f"{whole.place}/sequences/{view}", f"{ExportPart.name}/{export}/{view}"
            if is_wanted and store.revision.has(f"{BUILD}/{own}"):
                folders[store.stamp(own)] = store.stamp(own).files
            elif not is_wanted and store.revision.has(f"{BUILD}/{part}"):
                unwanted.update(store.stamp(part).files)
        folders[whole] = {
            name: sha256
            for name, sha256 in whole.files.items()
            if name not in unwanted and PurePosixPath(name).parts[0].lower() not in other_splits
        }
    return folders
