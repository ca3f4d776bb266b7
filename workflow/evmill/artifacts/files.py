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
    """Holds a mapping that has at least the named keys."""

    def __init__(self, name: str, *keys: str) -> None:
        super().__init__(name)
        self.keys = keys

    def read(self) -> dict[str, Any]:
        return read_json(self.path)

    def write(self, content: dict[str, Any]) -> None:
        _require_keys(self, self.keys, content)
        write_json(self.path, content)


class Table(File):
    """Holds columns of one length, in Parquet. It has at least the named ones."""

    def __init__(self, name: str, *columns: str) -> None:
        super().__init__(name)
        self.columns = columns

    def read(self) -> dict[str, Array]:
        return read_table(self.path)

    def write(self, columns: Mapping[str, Any]) -> None:
        _require_keys(self, self.columns, columns)
        arrays = {name: np.asarray(columns[name]) for name in columns}
        write_table(self.path, arrays)


class Images(File):
    """Holds rows of whole numbers and encoded images, in Parquet.

    `numbers` and `images` name the columns. `least_group` is the least number of rows in a Parquet row group.
    """

    def __init__(self, name: str, numbers: Sequence[str], images: Sequence[str], least_group: int = 1) -> None:
        super().__init__(name)
        self.numbers = numbers
        self.images = images
        self.least_group = least_group

    def open(self) -> ImageTable:
        return ImageTable(self.path)

    def writer(self, expected_rows: int, only: Sequence[str] | None = None) -> ImageTableWriter:
        """Opens the file for writing. `only` names the image columns to keep, where a sequence cannot have all."""
        images = self.images
        if only is not None:
            images = [name for name in images if name in only]
        return ImageTableWriter(self.path, self.numbers, images, expected_rows, self.least_group)


class Numbers(File):
    """Holds one NumPy array."""

    def read(self) -> Array:
        return np.asarray(np.load(self.path))

    def write(self, array: Array) -> None:
        np.save(self.path, array)


class CalibrationFile(File):
    """Holds a calibration in evmill's own YAML format."""

    def read(self) -> Calibration:
        return read_calibration(self.path)

    def write(self, calibration: Calibration) -> None:
        write_calibration(self.path, calibration)


def _require_keys(file: File, required: Sequence[str], given: Mapping[str, Any]) -> None:
    missing = [name for name in required if name not in given]
    if missing:
        raise ValueError(f"{file.name} must have {', '.join(missing)}.")
