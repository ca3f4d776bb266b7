"""The kinds of file that artifacts are made of."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from evmill.arrays import Array
from evmill.artifacts.base import File
from evmill.artifacts.storage.tables import ImageTable, ImageTableWriter, read_table, write_table
from evmill.geometry.rig import Calibration
from evmill.inputs.calibration.calibration_file import read_calibration, write_calibration
from evmill.json_files import read_json, write_json


class Json(File):
    """A mapping. It has at least the named keys."""

    def __init__(self, name: str, *keys: str) -> None:
        self.name, self.keys = name, keys

    def read(self) -> dict[str, Any]:
        return read_json(self.path)

    def write(self, content: dict[str, Any]) -> None:
        _check(self, self.keys, content)
        write_json(self.path, content)


class Table(File):
    """Columns of one length, in Parquet. It has at least the named ones."""

    def __init__(self, name: str, *columns: str) -> None:
        self.name, self.columns = name, columns

    def read(self) -> dict[str, Array]:
        return read_table(self.path)

    def write(self, columns: Mapping[str, Any]) -> None:
        _check(self, self.columns, columns)
        write_table(self.path, {name: np.asarray(columns[name]) for name in columns})


class Images(File):
    """Rows of whole numbers and encoded images, in Parquet."""

    def __init__(self, name: str, numbers: Sequence[str], images: Sequence[str], least_group: int = 1) -> None:
        self.name, self.numbers, self.images, self.least_group = name, numbers, images, least_group

    def open(self) -> ImageTable:
        return ImageTable(self.path)

    def writer(self, expected_rows: int, only: Sequence[str] | None = None) -> ImageTableWriter:
        """`only` leaves out the images that a sequence cannot have."""
        images = [name for name in self.images if only is None or name in only]
        return ImageTableWriter(self.path, self.numbers, images, expected_rows, self.least_group)


class Numbers(File):
    """One NumPy array."""

    def read(self) -> Array:
        return np.asarray(np.load(self.path))

    def write(self, array: Array) -> None:
        np.save(self.path, array)


class CalibrationFile(File):
    def read(self) -> Calibration:
        return read_calibration(self.path)

    def write(self, calibration: Calibration) -> None:
        write_calibration(self.path, calibration)


def _check(file: File, wanted: Sequence[str], given: Mapping[str, Any]) -> None:
    if lacking := [name for name in wanted if name not in given]:
        raise ValueError(f"{file.name} must have {', '.join(lacking)}.")
