"""One sweep's file, as named fields: PCD, PLY, LAS, bare floats, NumPy, Feather, Parquet or text."""

import io
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np

from evmill.arrays import Array
from evmill.errors import EvmillError, Notes
from evmill.inputs.lidar.bare_floats import column_names, read_bare_floats
from evmill.inputs.lidar.pose_containers import arrow_columns
from evmill.inputs.sniff import signed_format
from evmill.inputs.text.cells import is_missing, is_number
from evmill.inputs.text.lines import find_layout, lines_of, number_column
from evmill.inputs.text.timed_rows import TextTable

Fields = Mapping[str, Array]

MAX_POINTS = 2_000_000
TEXT_SUFFIXES = {".xyz", ".csv", ".txt"}
_HEADER_BYTES = 1 << 16


class DamagedCloudError(EvmillError):
    """A fault of one sweep, which says nothing about the others."""


def cloud_format(path: Path) -> str | None:
    """By the first bytes; only bare floats and text go by their suffix."""
    if (kind := signed_format(path)) in ("pcd", "ply", "las", "numpy", "feather", "parquet", "a Git LFS pointer"):
        return kind
    if kind in ("aedat2", "aedat4", "hdf5", "rosbag", "mcap", "sqlite"):
        return None
    if path.suffix.lower() in TEXT_SUFFIXES:
        return "text"
    return "bare" if path.suffix.lower() == ".bin" else None


def read_fields(path: Path, columns: Sequence[str] | None, notes: Notes) -> Fields:
    readers: dict[str, Callable[[], Fields]] = {
        "pcd": lambda: _pcd(path, notes),
        "ply": lambda: _ply(path),
        "las": lambda: _las(path),
        "numpy": lambda: _numpy(path, columns),
        "feather": lambda: arrow_columns(path),
        "parquet": lambda: arrow_columns(path),
        "text": lambda: _text(path, columns),
        "bare": lambda: read_bare_floats(path, columns, notes),
    }
    try:
        kind = cloud_format(path)
        if kind == "a Git LFS pointer":
            raise EvmillError(f"{path} is a Git LFS pointer. Fetch the sweeps with `git lfs pull`.")
        if kind is None:
            raise ValueError("it has no point cloud's header" if path.stat().st_size else "it is empty")
        return readers[kind]()
    except EvmillError:
        raise
    except Exception as error:  # the libraries raise many kinds on damaged bytes
        raise DamagedCloudError(f"{path} is cut or damaged ({error}). Copy it again.") from None


def _fields_of(rows: Array) -> Fields:
    return {name: rows[name] for name in rows.dtype.names or ()}


def _check_count(path: Path, count: int) -> int:
    if count > MAX_POINTS:
        raise DamagedCloudError(f"{path} says that it has {count:,} points, but a sweep has at most {MAX_POINTS:,}.")
    return count


def _pcd(path: Path, notes: Notes) -> Fields:
    """pypcd4 gets a header without what it refuses and PCL writes: empty padding, and lines that may be left out."""
    from pypcd4 import PointCloud

    data = path.read_bytes()
    end = re.search(rb"(?m)^DATA +\w+ *\r?\n", data[:_HEADER_BYTES])
    if end is None:
        raise ValueError("its header has no DATA line")
    lines = (line.split() for line in data[: end.end()].decode(errors="replace").splitlines())
    header = {words[0]: words[1:] for words in lines if words}
    area = int(header["WIDTH"][0]) * int(header.get("HEIGHT", ["1"])[0]) if "WIDTH" in header else None
    count = _check_count(path, int(header["POINTS"][0]) if "POINTS" in header or area is None else area)
    counts = header.get("COUNT", ["1"] * len(header["FIELDS"]))
    described = zip(header["FIELDS"], header["SIZE"], header["TYPE"], counts, strict=True)
    fields = [(f"padding{i}" if name == "_" else name, *rest) for i, (name, *rest) in enumerate(described)]
    kept = zip(*(field for field in fields if field[3] != "0"), strict=True)
    text = "".join(
        f"{key} {' '.join(row)}\n" for key, row in zip(("FIELDS", "SIZE", "TYPE", "COUNT"), kept, strict=True)
    )
    text += f"WIDTH {count}\nHEIGHT 1\nPOINTS {count}\nDATA {header['DATA'][0]}\n"
    body = data[end.end() :]
    if header["DATA"] == ["ascii"]:
        body = b"\n".join(b" ".join(line.split()) for line in body.splitlines())
    rows = np.atleast_1d(PointCloud.from_fileobj(io.BytesIO(text.encode() + body)).pc_data)  # type: ignore[arg-type]
    if len(rows) != count:
        raise ValueError(f"it has {len(rows):,} of its {count:,} points")
    if [float(value) for value in header.get("VIEWPOINT", [])] not in ([], [0, 0, 0, 1, 0, 0, 0]):
        notes.leave_out(path.parent, "the sweeps' VIEWPOINT", "points are taken to be in the LiDAR's own frame")
    return {name: values for name, values in _fields_of(rows).items() if not name.startswith("padding")}


def _ply(path: Path) -> Fields:
    from trimesh.exchange.ply import load_ply

    with path.open("rb") as file:
        vertices = load_ply(file, skip_materials=True)["metadata"]["_ply_raw"].get("vertex")
    if vertices is None:
        raise EvmillError(f"{path} has no vertices, so it is no point cloud.")
    count, data = _check_count(path, vertices["length"]), vertices.get("data", {})
    fields = data if isinstance(data, dict) else _fields_of(data)
    if any(len(values) != count for values in fields.values()):
        raise ValueError(f"it lacks some of its {count:,} points")
    return fields


def _las(path: Path) -> Fields:
    import laspy

    with laspy.open(path) as file:
        count = _check_count(path, file.header.point_count)
        cloud = file.read()
    if len(cloud.points) != count:
        raise ValueError(f"it has {len(cloud.points):,} of its {count:,} points")
    # Every LAS file has some twenty fields, most of them empty.
    others = {name: np.asarray(cloud[name]) for name in cloud.point_format.dimension_names if name not in "XYZ"}
    return {axis: np.asarray(cloud[axis]) for axis in "xyz"} | {k: v for k, v in others.items() if v.any()}


def _numpy(path: Path, columns: Sequence[str] | None) -> Fields:
    loaded = np.load(path, allow_pickle=False, mmap_mode="r")
    if isinstance(loaded, np.ndarray):
        return _named(path, loaded, columns)
    with loaded:
        arrays = dict(loaded)
    tables = [name for name, array in arrays.items() if array.dtype.names or (array.ndim > 1 and array.shape[-1] >= 3)]
    tables = [name for name in tables if name.lower() in ("points", "xyz")] or tables
    if len(tables) != 1 or "x" in arrays:
        return arrays
    return {**_named(path, arrays.pop(tables[0]), columns), **arrays}


def _text(path: Path, columns: Sequence[str] | None) -> Fields:
    """A cell that is no number becomes NaN, which makes its point invalid."""
    layout = find_layout(path)
    lines = list(lines_of(path))[layout.first_line :]
    try:
        with warnings.catch_warnings(action="error"):
            table = np.loadtxt(lines, delimiter=layout.delimiter, ndmin=2, comments=None)
    except (ValueError, Warning):
        text = TextTable.read(path, Notes())
        for place in range(3):
            if (
                sum(not (is_number(row[place]) or is_missing(row[place])) for _, row in text.rows)
                > len(lines) // 100 + 1
            ):
                number_column(path, text.rows, place)  # refuses, with the first cell that is no number
        layout, table = text.layout, np.column_stack([text.numbers(place) for place in range(text.layout.width)])
    return _named(path, table, columns or [name.lstrip("/") for name in layout.names or ()])


def _named(path: Path, table: Array, columns: Sequence[str] | None) -> Fields:
    if table.dtype.names:
        return _fields_of(table)
    if table.ndim not in (2, 3) or table.shape[-1] not in ((len(columns),) if columns else (3, 4)):
        raise EvmillError(
            f"{path}: its shape is {table.shape}. Give a row for each point, and name the columns in sequence.yaml, "
            "as in `lidar: {columns: [x, y, z, intensity, t]}`."
        )
    width = table.shape[-1]
    return dict(zip(columns or column_names(width), table.reshape(-1, width).T, strict=True))
