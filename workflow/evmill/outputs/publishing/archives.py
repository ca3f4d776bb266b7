"""Tar files of plain images, CSV, Parquet and HDF5 files: one for each sequence and kind, or a few large ones."""

import io
import tarfile
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path, PurePosixPath
from typing import Any

import pandas as pd

from evmill.dataset.revision import file_sha256
from evmill.dataset.sequence import Sequence
from evmill.inputs.frames.images import suffix_of
from evmill.json_files import dump_json
from evmill.outputs.plain_text import as_csv
from evmill.outputs.publishing.contents import TRIPLET, PublishedFile, Series, as_parquet, files_of, series_of, sides
from evmill.outputs.publishing.release import Release
from evmill.outputs.report import croissant

_ARRAY_SUFFIX = ".npy.zlib"


class _Archives:
    """Puts each file into its archive, and remembers where it went."""

    def __init__(self, out: Path, sequences: list[str], most: int | None) -> None:
        self._out, self._sequences, self._most = out, sequences, most
        self._opened: dict[str, tarfile.TarFile] = {}
        self._stack = ExitStack()
        self.by_sequence = defaultdict[str, dict[str, str]](dict)
        """The archive of each kind."""
        self.holders = defaultdict[tuple[str, str], dict[str, None]](dict)
        """The archives that hold a left view's file, or its folder of images, by that name and the files' suffix."""

    def add(self, sequence: str, file: PublishedFile) -> None:
        if file.kind not in self.by_sequence[sequence]:
            self._open(sequence, file.kind)
        name, inner = self.by_sequence[sequence][file.kind], PurePosixPath(file.name)
        add_to_tar(self._opened[name], f"{sequence}/{file.name}", file.content)
        self.holders[inner.parts[0], inner.suffix][name] = None

    def close(self) -> None:
        self._stack.close()
        self._opened = {}

    def _open(self, sequence: str, kind: str) -> None:
        name = f"archives/{sequence}.{kind}.tar"
        if self._most:
            name = f"part-{self._sequences.index(sequence) * self._most // len(self._sequences):03d}.tar"
        if name not in self._opened:
            if not self.by_sequence[sequence]:
                self.close()
            (self._out / name).parent.mkdir(exist_ok=True)
            self._opened[name] = self._stack.enter_context(new_tar(self._out / name))
        self.by_sequence[sequence][kind] = name


def write_archives(
    release: Release, sequences: Iterable[Sequence], out: Path, with_raw: bool, most_archives: int | None
) -> dict[Path, str]:
    """Writes the archives and the files that describe them, and gives the hashes that this has computed."""
    archives = _Archives(out, release.sequence_names, most_archives)
    boxes = []
    try:
        for sequence in sequences:
            for side, view in sides(sequence).items():
                series = series_of(view, release.audience)
                for file in _files(release, view, series, sequence.name):
                    archives.add(
                        sequence.name, PublishedFile(file.kind, PurePosixPath(side, file.name).as_posix(), file.content)
                    )
                if view is sequence:
                    boxes.append(_named(series[0].boxes, sequence.name))
            for name, path in release.raw_files(sequence) if with_raw else ():
                archives.add(sequence.name, PublishedFile("raw", f"raw/{name}", path))
    finally:
        archives.close()
    all_boxes = pd.concat([table for table in boxes if len(table)] or boxes[:1])
    (out / "boxes.csv").write_bytes(as_csv(all_boxes))
    (out / "boxes.parquet").write_bytes(as_parquet(all_boxes))
    (out / "splits.csv").write_bytes(as_csv(release.splits))
    release.write_index(out, "archives", {name: {"archives": own} for name, own in archives.by_sequence.items()})

    kinds = {kind: name for own in archives.by_sequence.values() for kind, name in own.items()}
    names = dict.fromkeys(name for own in archives.by_sequence.values() for name in own.values())
    hashes = {name: file_sha256(out / name) for name in (*names, "splits.parquet", "boxes.parquet")}
    (out / "croissant.json").write_bytes(dump_json(_described(release, hashes, archives.holders)).encode())
    arrays = sorted({name for name, suffix in archives.holders if suffix == ".zlib"} - {"right", "raw"})
    layout: dict[str, Any] = {"kinds": sorted(kinds), "names": {name for name, _ in archives.holders}, "arrays": arrays}
    (out / "README.md").write_bytes(release.card("archives", is_bundled=bool(most_archives), **layout).encode())
    return {out / name: sha256 for name, sha256 in hashes.items()}


def new_tar(path: Path) -> tarfile.TarFile:
    return tarfile.TarFile(path, "w", format=tarfile.PAX_FORMAT)


def add_to_tar(archive: tarfile.TarFile, name: str, content: bytes | Path) -> None:
    """Adds a file with no time and no owner, so that the same files give the same bytes."""
    entry = tarfile.TarInfo(name)
    entry.size = content.stat().st_size if isinstance(content, Path) else len(content)
    with content.open("rb") if isinstance(content, Path) else io.BytesIO(content) as source:
        archive.addfile(entry, source)
    archive.members.clear()  # type: ignore[attr-defined]  # only a reader needs them


def _files(release: Release, view: Sequence, series: list[Series], sequence: str) -> Iterator[PublishedFile]:
    """Gives a view's files, named by their paths in its folder."""
    for own in series:
        tables = {"windows.csv" if own.name else "samples.csv": own.frames, "boxes.csv": own.boxes}
        if len(own.ignored):
            tables["ignored.csv"] = own.ignored
        for name, table in tables.items():
            yield PublishedFile(
                own.name or "labels", PurePosixPath(own.name, name).as_posix(), as_csv(_named(table, sequence))
            )
        for name, column in own.columns.items():
            for frame, data in zip(own.frames["frame"].tolist(), own.cells(name, list(own.frames.index)), strict=True):
                if data:
                    suffix = _ARRAY_SUFFIX if column.is_array else suffix_of(data)
                    yield PublishedFile(
                        column.kind, PurePosixPath(own.name, name, f"{frame:06d}{suffix}").as_posix(), data
                    )
    yield from files_of(view, series, release.audience, release.scratch)


def _named(table: pd.DataFrame, sequence: str) -> pd.DataFrame:
    return table.assign(sequence=sequence)[["sequence", *table]]


def _described(
    release: Release, hashes: dict[str, str], holders: dict[tuple[str, str], dict[str, None]]
) -> croissant.Node:
    """Its tables are the Parquet files, since a reader of CSV would take the sequence 0001 for the number 1."""
    files = {name: croissant.file_object(f"file-{number}", name, hashes[name]) for number, name in enumerate(hashes)}
    box_fields = {"sequence": "Text"} | croissant.BOX_FIELDS
    sets: list[croissant.Node] = []
    records = [
        croissant.table("splits", "The split of each sample.", croissant.SPLIT_FIELDS, files["splits.parquet"]),
        croissant.table("boxes", "Every box of the left-hand views.", box_fields, files["boxes.parquet"]),
    ]
    for (name, suffix), archives in holders.items():
        if name in TRIPLET:
            ids = [files[archive]["@id"] for archive in archives]
            sets.append(croissant.file_set(f"{name}-files", ids, f"*/{name}/*{suffix}"))
            fields = [
                croissant.field(name, "path", "Text", sets[-1], {"fileProperty": "fullpath"}),
                croissant.field(name, "image", "ImageObject", sets[-1], {"fileProperty": "content"}),
            ]
            records.append(croissant.record_set(name, f"Each `{name}`, under its sequence, side and frame.", fields))
    return croissant.described(release.about, release.date, [*files.values(), *sets], records)
