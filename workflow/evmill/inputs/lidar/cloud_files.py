"""Reads one sweep's file as named fields: PCD, PLY, LAS, bare floats, NumPy, Feather, Parquet or text."""

import io
import re
import warnings
from collections.abc import Mapping, Sequence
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
"""A sweep's columns by name."""
_PcdHeader = dict[str, list[str]]
"""The words of each line of a PCD header, by the line's first word."""

TEXT_SUFFIXES = {".xyz", ".csv", ".txt"}
LFS_POINTER = "a Git LFS pointer"
_MAX_POINTS = 2_000_000
"""A header that states more points is taken as damaged, so that a wrong count cannot use up the memory."""
_MAX_PCD_HEADER_BYTES = 1 << 16
"""The DATA line that ends a PCD header is looked for in this many bytes."""
_LINES_PER_BAD_CELL = 100
"""A coordinate in a text file may be no number once, and once more in this many lines. More are refused."""
_IDENTITY_VIEWPOINT = [0, 0, 0, 1, 0, 0, 0]
"""A PCD header's VIEWPOINT without translation or rotation: x, y, z, qw, qx, qy and qz."""


class DamagedCloudError(EvmillError):
    """A fault of one sweep, which says nothing about the others."""


def cloud_format(path: Path) -> str | None:
    """Tells a sweep file's format by its first bytes, or by its suffix for bare floats and text. Others give None."""
    kind = signed_format(path)
    if kind in ("pcd", "ply", "las", "numpy", "feather", "parquet", LFS_POINTER):
        return kind
    if kind in ("aedat2", "aedat4", "hdf5", "rosbag", "mcap", "sqlite"):
        return None
    if path.suffix.lower() in TEXT_SUFFIXES:
        return "text"
    return "bare" if path.suffix.lower() == ".bin" else None


def read_fields(path: Path, columns: Sequence[str] | None, notes: Notes) -> Fields:
    """Reads a sweep's file. `columns` are the user's names for a point's values, for formats that have none."""
    try:
        return _read_format(path, columns, notes)
    except EvmillError:
        raise
    except Exception as error:  # the libraries raise many kinds on damaged bytes
        raise DamagedCloudError(f"{path} is cut or damaged ({error}). Copy it again.") from None


def _read_format(path: Path, columns: Sequence[str] | None, notes: Notes) -> Fields:
    """Hands a file to the reader of its format."""
    kind = cloud_format(path)
    if kind == LFS_POINTER:
        raise EvmillError(f"{path} is a Git LFS pointer. Fetch the sweeps with `git lfs pull`.")
    match kind:
        case "pcd":
            return _read_pcd(path, notes)
        case "ply":
            return _read_ply(path)
        case "las":
            return _read_las(path)
        case "numpy":
            return _read_numpy(path, columns)
        case "feather" | "parquet":
            return arrow_columns(path)
        case "text":
            return _read_text(path, columns)
        case "bare":
            return read_bare_floats(path, columns, notes)
    raise ValueError("it has no point cloud's header" if path.stat().st_size else "it is empty")


def _read_pcd(path: Path, notes: Notes) -> Fields:
    from pypcd4 import PointCloud

    header, body = _split_pcd(path.read_bytes())
    count = _pcd_point_count(header)
    _check_count(path, count)
    strict_header = _strict_pcd_header(header, count)
    if header["DATA"] == ["ascii"]:
        body = b"\n".join(b" ".join(line.split()) for line in body.splitlines())
    cloud = PointCloud.from_fileobj(io.BytesIO(strict_header + body))  # type: ignore[arg-type]
    rows = np.atleast_1d(cloud.pc_data)
    if len(rows) != count:
        raise ValueError(f"it has {len(rows):,} of its {count:,} points")

    viewpoint = [float(value) for value in header.get("VIEWPOINT", [])]
    if viewpoint and viewpoint != _IDENTITY_VIEWPOINT:
        notes.leave_out(path.parent, "the sweeps' VIEWPOINT", "points are taken to be in the LiDAR's own frame")
    return {name: values for name, values in _fields_of(rows).items() if not name.startswith("padding")}


def _split_pcd(data: bytes) -> tuple[_PcdHeader, bytes]:
    """Splits a PCD file into its parsed header and the bytes of its points."""
    data_line = re.search(rb"(?m)^DATA +\w+ *\r?\n", data[:_MAX_PCD_HEADER_BYTES])
    if data_line is None:
        raise ValueError("its header has no DATA line")
    header = {}
    for line in data[: data_line.end()].decode(errors="replace").splitlines():
        words = line.split()
        if words:
            header[words[0]] = words[1:]
    return header, data[data_line.end() :]


def _pcd_point_count(header: _PcdHeader) -> int:
    """Gives a header's POINTS, or else its WIDTH times its HEIGHT."""
    if "WIDTH" in header:
        width = int(header["WIDTH"][0])
        height = int(header.get("HEIGHT", ["1"])[0])
        if "POINTS" not in header:
            return width * height
    return int(header["POINTS"][0])


def _strict_pcd_header(header: _PcdHeader, count: int) -> bytes:
    """Writes a header anew for pypcd4, which refuses what PCL allows: empty padding, and lines that are left out."""
    counts = header.get("COUNT", ["1"] * len(header["FIELDS"]))
    described = zip(header["FIELDS"], header["SIZE"], header["TYPE"], counts, strict=True)
    fields = []
    for index, (name, size, kind, values) in enumerate(described):
        if values != "0":
            unique_name = f"padding{index}" if name == "_" else name
            fields.append((unique_name, size, kind, values))

    text = ""
    words_by_line = zip(*fields, strict=True)
    for key, words in zip(("FIELDS", "SIZE", "TYPE", "COUNT"), words_by_line, strict=True):
        text += f"{key} {' '.join(words)}\n"
    text += f"WIDTH {count}\nHEIGHT 1\nPOINTS {count}\nDATA {header['DATA'][0]}\n"
    return text.encode()


def _read_ply(path: Path) -> Fields:
    from trimesh.exchange.ply import load_ply

    with path.open("rb") as file:
        elements = load_ply(file, skip_materials=True)["metadata"]["_ply_raw"]
    vertices = elements.get("vertex")
    if vertices is None:
        raise EvmillError(f"{path} has no vertices, so it is no point cloud.")

    count = vertices["length"]
    _check_count(path, count)
    data = vertices.get("data", {})
    fields = data if isinstance(data, dict) else _fields_of(data)
    if any(len(values) != count for values in fields.values()):
        raise ValueError(f"it lacks some of its {count:,} points")
    return fields


def _read_las(path: Path) -> Fields:
    import laspy

    with laspy.open(path) as file:
        count = file.header.point_count
        _check_count(path, count)
        cloud = file.read()
    if len(cloud.points) != count:
        raise ValueError(f"it has {len(cloud.points):,} of its {count:,} points")

    fields = {axis: np.asarray(cloud[axis]) for axis in "xyz"}
    for name in cloud.point_format.dimension_names:
        if name in "XYZ":  # the coordinates again, as unscaled integers
            continue
        values = np.asarray(cloud[name])
        if values.any():  # every LAS file has some twenty fields, most of them empty
            fields[name] = values
    return fields


def _read_numpy(path: Path, columns: Sequence[str] | None) -> Fields:
    """Reads a .npy table, or a .npz with an array for each field, or with one table of points and further fields."""
    loaded = np.load(path, allow_pickle=False, mmap_mode="r")
    if isinstance(loaded, np.ndarray):
        return _name_columns(path, loaded, columns)
    with loaded:
        arrays = dict(loaded)

    tables = [name for name, array in arrays.items() if _may_hold_points(array)]
    well_named = [name for name in tables if name.lower() in ("points", "xyz")]
    tables = well_named or tables
    if len(tables) != 1 or "x" in arrays:
        return arrays
    points = arrays.pop(tables[0])
    return {**_name_columns(path, points, columns), **arrays}


def _may_hold_points(array: Array) -> bool:
    return bool(array.dtype.names) or (array.ndim > 1 and array.shape[-1] >= 3)


def _read_text(path: Path, columns: Sequence[str] | None) -> Fields:
    """Reads a text table. A cell that is no number becomes NaN, which makes its point invalid."""
    layout = find_layout(path)
    lines = list(lines_of(path))[layout.first_line :]
    try:
        with warnings.catch_warnings(action="error"):
            numbers = np.loadtxt(lines, delimiter=layout.delimiter, ndmin=2, comments=None)
    except (ValueError, Warning):  # the slower reader knows more dialects
        table = TextTable.read(path, Notes())
        _check_coordinates(table, allowed=len(lines) // _LINES_PER_BAD_CELL + 1)
        layout = table.layout
        numbers = np.column_stack([table.numbers(column) for column in range(layout.width)])
    headings = [name.lstrip("/") for name in layout.names or ()]
    return _name_columns(path, numbers, columns or headings)


def _check_coordinates(table: TextTable, allowed: int) -> None:
    """Refuses a table in which one of the first three columns has more than `allowed` cells of words."""
    for column in range(3):
        cells = [row[column] for _, row in table.rows]
        words = [cell for cell in cells if not is_number(cell) and not is_missing(cell)]
        if len(words) > allowed:
            number_column(table.path, table.rows, column)  # raises, with the first cell that is no number


def _name_columns(path: Path, table: Array, columns: Sequence[str] | None) -> Fields:
    """Splits an array of points into fields. One without names needs `columns`, unless it has three or four."""
    if table.dtype.names:
        return _fields_of(table)
    widths = (len(columns),) if columns else (3, 4)
    if table.ndim not in (2, 3) or table.shape[-1] not in widths:
        raise EvmillError(
            f"{path}: its shape is {table.shape}. Give a row for each point, and name the columns in sequence.yaml, "
            "as in `lidar: {columns: [x, y, z, intensity, t]}`."
        )
    width = table.shape[-1]
    names = columns or column_names(width)
    return dict(zip(names, table.reshape(-1, width).T, strict=True))


def _fields_of(rows: Array) -> Fields:
    """Splits a structured array into its fields."""
    return {name: rows[name] for name in rows.dtype.names or ()}


def _check_count(path: Path, count: int) -> None:
    if count > _MAX_POINTS:
        raise DamagedCloudError(f"{path} says that it has {count:,} points, but a sweep has at most {_MAX_POINTS:,}.")
