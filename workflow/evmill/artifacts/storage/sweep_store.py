"""Values for each point of each LiDAR sweep, as columns of one HDF5 file. A sweep is read without the others."""

from pathlib import Path
from types import TracebackType
from typing import Self

import numpy as np

from evmill.arrays import Array
from evmill.artifacts.storage.columns import ColumnWriter, StoredColumn, new_file, open_file


class SweepWriter:
    """Writes sweeps one after another. The file is complete once its `with` block ends."""

    def __init__(self, path: Path) -> None:
        self._file = new_file(path)
        self._columns: dict[str, ColumnWriter] = {}
        self._times_us: list[int] = []
        self._first_rows = [0]

    def add(self, t_us: int, **columns: Array) -> None:
        """Adds a sweep. Each sweep must have the same columns, each with one value a point."""
        for name, values in columns.items():
            if name not in self._columns:
                self._columns[name] = ColumnWriter(self._file, name, values.dtype.str)
            self._columns[name].append(values)

        point_count = len(values)
        self._times_us.append(t_us)
        self._first_rows.append(self._first_rows[-1] + point_count)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        with self._file:
            for column in self._columns.values():
                column.finish()
            self._write_integers("sweep_t_us", self._times_us)
            self._write_integers("sweep_starts", self._first_rows)

    def _write_integers(self, name: str, values: list[int]) -> None:
        self._file.create_dataset(name, data=np.array(values, np.int64), track_times=False)


class SweepStore:
    """Reads what `SweepWriter` wrote. `t_us` has each sweep's time."""

    def __init__(self, path: Path) -> None:
        self._file = open_file(path)
        self.t_us: Array = self._file["sweep_t_us"][:]
        self._first_rows = self._file["sweep_starts"][:]
        self._columns: dict[str, StoredColumn] = {}

    def __len__(self) -> int:
        return len(self.t_us)

    def read(self, sweep: int, *names: str) -> list[Array]:
        """Gives the named columns of one sweep, each with one value a point."""
        first, last = self._first_rows[sweep : sweep + 2].tolist()
        return [self._column(name).read(first, last) for name in names]

    def _column(self, name: str) -> StoredColumn:
        if name not in self._columns:
            self._columns[name] = StoredColumn(self._file[name])
        return self._columns[name]
