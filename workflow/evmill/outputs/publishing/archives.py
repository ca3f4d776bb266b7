"""One tar file for each sequence and kind, holding plain images, CSV and HDF5 files."""

import io
import tarfile
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path, PurePosixPath

import pandas as pd

from evmill.dataset.revision import file_sha256
from evmill.dataset.sequence import Sequence
from evmill.inputs.frames.images import suffix_of
from evmill.json_files import dump_json
from evmill.outputs.publishing.contents import TRIPLET, File, Series, as_csv, files_of, series_of, sides
from evmill.outputs.publishing.release import Release
from evmill.outputs.report import croissant

_ARRAY_SUFFIX = ".npy.zlib"


def write_archives(release: Release, sequences: Iterable[Sequence], out: Path, with_raw: bool) -> dict[Path, str]:
    """Returns the archives' hashes."""
    (out / "archives").mkdir()
    kinds: dict[Path, str] = {}
    holders: dict[tuple[str, str], dict[Path, None]] = defaultdict(dict)
    """The archives that hold a left view's file, or its folder of images, by that name and the files' suffix."""
    for number, sequence in enumerate(sequences):
        with (out / "boxes.csv").open("ab") as boxes:
            boxes.write(as_csv(_named(sequence.boxes, sequence.name), header=number == 0))
        with ExitStack() as stack:
            opened: dict[Path, tarfile.TarFile] = {}
            for file in _files(release, sequence, with_raw):
                path, inner = out / "archives" / f"{sequence.name}.{file.kind}.tar", PurePosixPath(file.name)
                if path not in opened:
                    opened[path] = stack.enter_context(tarfile.TarFile(path, "w", format=tarfile.PAX_FORMAT))
                    kinds[path] = file.kind
                _add(opened[path], f"{sequence.name}/{file.name}", file.content)
                holders[inner.parts[0], inner.suffix][path] = None
    (out / "splits.csv").write_bytes(as_csv(release.dataset.splits))
    hashes = {path: file_sha256(path) for path in (*kinds, out / "splits.csv", out / "boxes.csv")}
    (out / "croissant.json").write_bytes(dump_json(_described(release, out, hashes, holders)).encode())
    arrays = sorted({name for name, suffix in holders if suffix == ".zlib"} - {"right", "raw"})
    layout = {"kinds": sorted(set(kinds.values())), "names": {name for name, _ in holders}, "arrays": arrays}
    (out / "README.md").write_bytes(release.card("archives", **layout).encode())
    return hashes


def _files(release: Release, sequence: Sequence, with_raw: bool) -> Iterator[File]:
    """Named by their paths in the sequence's folder."""
    for side, view in sides(sequence).items():
        for series in series_of(view):
            for file in _files_of_series(series, sequence.name):
                yield File(file.kind, PurePosixPath(side, series.name, file.name).as_posix(), file.content)
        for file in files_of(view, release.scratch):
            yield File(file.kind, PurePosixPath(side, file.name).as_posix(), file.content)
    if with_raw:
        yield from (File("raw", f"raw/{name}", path) for name, path in release.raw_files(sequence.name))


def _files_of_series(series: Series, sequence: str) -> Iterator[File]:
    tables = {"windows.csv" if series.name else "samples.csv": series.frames, "boxes.csv": series.boxes}
    if len(series.ignored):
        tables["ignored.csv"] = series.ignored
    for name, table in tables.items():
        yield File(series.name or "labels", name, as_csv(_named(table, sequence)))
    for name, column in series.columns.items():
        for frame, data in zip(series.frames["frame"].tolist(), column.table.cells(column.stored_as), strict=True):
            if data:
                suffix = _ARRAY_SUFFIX if column.is_array else suffix_of(data)
                yield File(column.kind, f"{name}/{frame:06d}{suffix}", data)


def _named(table: pd.DataFrame, sequence: str) -> pd.DataFrame:
    return table.assign(sequence=sequence)[["sequence", *table]]


def _add(archive: tarfile.TarFile, name: str, content: bytes | Path) -> None:
    """With no time and no owner, so that the same files give the same bytes."""
    entry = tarfile.TarInfo(name)
    entry.size = content.stat().st_size if isinstance(content, Path) else len(content)
    with content.open("rb") if isinstance(content, Path) else io.BytesIO(content) as source:
        archive.addfile(entry, source)
    archive.members.clear()  # type: ignore[attr-defined]  # only a reader needs them


def _described(
    release: Release, out: Path, hashes: dict[Path, str], holders: dict[tuple[str, str], dict[Path, None]]
) -> croissant.Node:
    files = {
        path: croissant.file_object(f"file-{number}", path.relative_to(out).as_posix(), sha256)
        for number, (path, sha256) in enumerate(hashes.items())
    }
    box_fields = {"sequence": "Text"} | croissant.BOX_FIELDS
    sets: list[croissant.Node] = []
    records = [
        croissant.table("splits", "The split of each sample.", croissant.SPLIT_FIELDS, files[out / "splits.csv"]),
        croissant.table("boxes", "Every box of the left-hand views.", box_fields, files[out / "boxes.csv"]),
    ]
    for (name, suffix), paths in holders.items():
        if name in TRIPLET:
            sets.append(croissant.file_set(f"{name}-files", [files[p]["@id"] for p in paths], f"*/{name}/*{suffix}"))
            fields = [
                croissant.field(name, "path", "Text", sets[-1], {"fileProperty": "fullpath"}),
                croissant.field(name, "image", "ImageObject", sets[-1], {"fileProperty": "content"}),
            ]
            records.append(croissant.record_set(name, f"Each `{name}`, under its sequence, side and frame.", fields))
    return croissant.described(release.about, release.date, [*files.values(), *sets], records)
