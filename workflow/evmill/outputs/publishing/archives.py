"""Publishes tar files of plain images, CSV, Parquet and HDF5: one for each sequence and kind, or a few large ones."""

import tarfile
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path, PurePosixPath

import pandas as pd

from evmill.dataset.revision import file_sha256
from evmill.dataset.sequence import Sequence
from evmill.inputs.frames.images import suffix_of
from evmill.json_files import dump_json
from evmill.outputs.plain_text import as_csv
from evmill.outputs.publishing.release import Release
from evmill.outputs.publishing.series import TRIPLET, Series, series_of, sides
from evmill.outputs.publishing.tar_files import add_to_tar, new_tar
from evmill.outputs.publishing.view_files import PublishedFile, as_parquet, files_of
from evmill.outputs.report import croissant

_ARRAY_SUFFIX = ".npy.zlib"


class _Archives:
    """Puts each file into its archive, and remembers where it went. Files must come sequence by sequence."""

    def __init__(self, out: Path, sequences: list[str], most_archives: int | None) -> None:
        self._out = out
        self._sequences = sequences
        self._most_archives = most_archives
        self._opened: dict[str, tarfile.TarFile] = {}
        self._stack = ExitStack()
        self.by_sequence = defaultdict[str, dict[str, str]](dict)
        """For each sequence, the archive that holds each kind of file."""
        self.by_entry = defaultdict[tuple[str, str], dict[str, None]](dict)
        """The archives, in their order, that hold an entry of a sequence's folder, such as `("rgb", ".jpg")`.

        The key is the name of a file or a subfolder there, and the suffix of that file or of those inside.
        """

    def add(self, sequence: str, file: PublishedFile) -> None:
        """Adds a file, whose name is its path in the sequence's folder."""
        if file.kind not in self.by_sequence[sequence]:
            self._open(sequence, file.kind)
        archive = self.by_sequence[sequence][file.kind]
        add_to_tar(self._opened[archive], f"{sequence}/{file.name}", file.content)

        path = PurePosixPath(file.name)
        self.by_entry[path.parts[0], path.suffix][archive] = None

    def close(self) -> None:
        self._stack.close()
        self._opened = {}

    def names(self) -> list[str]:
        """Lists the archives, in the order in which they were begun."""
        names: list[str] = []
        for archive_of_kind in self.by_sequence.values():
            names += archive_of_kind.values()
        return list(dict.fromkeys(names))

    def kinds(self) -> list[str]:
        """Lists the kinds of file that any sequence has."""
        return sorted(set().union(*self.by_sequence.values()))

    def _open(self, sequence: str, kind: str) -> None:
        """Chooses the archive for one kind of a sequence's files, and begins it unless it is open."""
        name = self._name(sequence, kind)
        if name not in self._opened:
            is_new_sequence = not self.by_sequence[sequence]
            if is_new_sequence:
                self.close()
            (self._out / name).parent.mkdir(exist_ok=True)
            self._opened[name] = self._stack.enter_context(new_tar(self._out / name))
        self.by_sequence[sequence][kind] = name

    def _name(self, sequence: str, kind: str) -> str:
        """Names an archive. If their number is limited, the sequences are spread evenly over that many."""
        if not self._most_archives:
            return f"archives/{sequence}.{kind}.tar"
        part = self._sequences.index(sequence) * self._most_archives // len(self._sequences)
        return f"part-{part:03d}.tar"


def write_archives(
    release: Release, sequences: Iterable[Sequence], out: Path, with_raw: bool, most_archives: int | None
) -> dict[str, str]:
    """Writes the archives and the files that describe them, and gives the hashes that this has computed, by name."""
    boxes = []
    with closing(_Archives(out, release.sequence_names, most_archives)) as archives:
        for sequence in sequences:
            boxes.append(_add_views(archives, release, sequence))
            if with_raw:
                for name, path in release.raw_files(sequence):
                    archives.add(sequence.name, PublishedFile("raw", f"raw/{name}", path))

    filled = [table for table in boxes if len(table)]
    all_boxes = pd.concat(filled or boxes[:1])
    (out / "boxes.csv").write_bytes(as_csv(all_boxes))
    (out / "boxes.parquet").write_bytes(as_parquet(all_boxes))
    (out / "splits.csv").write_bytes(as_csv(release.splits))
    places = {name: {"archives": archive_of_kind} for name, archive_of_kind in archives.by_sequence.items()}
    release.write_index(out, "archives", places)

    hashes = {name: file_sha256(out / name) for name in (*archives.names(), "splits.parquet", "boxes.parquet")}
    (out / "croissant.json").write_bytes(dump_json(_croissant(release, hashes, archives)).encode())
    (out / "README.md").write_bytes(_card(release, archives, is_bundled=bool(most_archives)).encode())
    return hashes


def _add_views(archives: _Archives, release: Release, sequence: Sequence) -> pd.DataFrame:
    """Adds the files of a sequence's views, and gives the left one's published boxes."""
    boxes_of_side = {}
    for side, view in sides(sequence).items():
        all_series = series_of(view, release.audience)
        for file in _view_files(release, view, all_series, sequence.name):
            archives.add(sequence.name, replace(file, name=PurePosixPath(side, file.name).as_posix()))
        boxes_of_side[side] = all_series[0].boxes
    return _with_sequence(boxes_of_side[""], sequence.name)


def _view_files(release: Release, view: Sequence, all_series: list[Series], sequence: str) -> Iterator[PublishedFile]:
    """Gives a view's files: each series as CSV and single images, and then those that every layout has."""
    for series in all_series:
        yield from _csv_files(series, sequence)
        yield from _column_files(series)
    yield from files_of(view, all_series, release.audience, release.scratch)


def _csv_files(series: Series, sequence: str) -> Iterator[PublishedFile]:
    """Gives a series' tables as CSV. That of the regions to ignore is left out if it is empty."""
    for name, table in series.tables.items():
        if name != "ignored" or len(table):
            path = PurePosixPath(series.name, f"{name}.csv")
            yield PublishedFile(series.tables_kind, path.as_posix(), as_csv(_with_sequence(table, sequence)))


def _column_files(series: Series) -> Iterator[PublishedFile]:
    """Gives each image or array of a series as `<column>/<frame>`."""
    frames = series.frames["frame"].tolist()
    rows = list(series.frames.index)
    for name, column in series.columns.items():
        for frame, data in zip(frames, series.cells(name, rows), strict=True):
            if data:
                suffix = _ARRAY_SUFFIX if column.is_array else suffix_of(data)
                path = PurePosixPath(series.name, name, f"{frame:06d}{suffix}")
                yield PublishedFile(column.kind, path.as_posix(), data)


def _with_sequence(table: pd.DataFrame, sequence: str) -> pd.DataFrame:
    """Puts a column with the sequence's name before a table's others."""
    return table.assign(sequence=sequence)[["sequence", *table]]


def _card(release: Release, archives: _Archives, is_bundled: bool) -> str:
    """Gives the dataset card, which explains only the files that the archives hold."""
    names = {name for name, _ in archives.by_entry}
    with_arrays = {name for name, suffix in archives.by_entry if suffix == ".zlib"}
    arrays = sorted(with_arrays - {"right", "raw"})
    return release.card("archives", is_bundled=is_bundled, kinds=archives.kinds(), names=names, arrays=arrays)


def _croissant(release: Release, hashes: dict[str, str], archives: _Archives) -> croissant.Node:
    """Describes the archives, the splits, the boxes and the left views' images as Croissant metadata.

    Its tables are the Parquet files, since a reader of CSV would take the sequence 0001 for the number 1.
    """
    files = {name: croissant.file_object(f"file-{number}", name, hashes[name]) for number, name in enumerate(hashes)}
    box_fields = {"sequence": "Text"} | croissant.BOX_FIELDS
    records = [
        croissant.table("splits", "The split of each sample.", croissant.SPLIT_FIELDS, files["splits.parquet"]),
        croissant.table("boxes", "Every box of the left-hand views.", box_fields, files["boxes.parquet"]),
    ]

    file_sets = []
    for (name, suffix), holders in archives.by_entry.items():
        if name not in TRIPLET:
            continue
        holder_ids = [files[archive]["@id"] for archive in holders]
        images = croissant.file_set(f"{name}-files", holder_ids, f"*/{name}/*{suffix}")
        fields = [
            croissant.field(name, "path", "Text", images, {"fileProperty": "fullpath"}),
            croissant.field(name, "image", "ImageObject", images, {"fileProperty": "content"}),
        ]
        file_sets.append(images)
        records.append(croissant.record_set(name, f"Each `{name}`, under its sequence, side and frame.", fields))
    return croissant.dataset(release.about, release.date, [*files.values(), *file_sets], records)
