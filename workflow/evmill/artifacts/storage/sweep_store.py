"""Values for each point of each sweep, as columns of one HDF5 file. A sweep is read without the others."""

from functools import cache
from pathlib import Path
from types import TracebackType
from typing import Self

import numpy as np

from evmill.arrays import Array
from evmill.artifacts.storage.columns import ColumnWriter, StoredColumn, new_file, open_file


class SweepWriter:
    def __init__(self, path: Path) -> None:
        self._file, self._columns = new_file(path), dict[str, ColumnWriter]()
        self._times_us, self._starts = list[int](), [0]

    def add(self, t_us: int, **columns: Array) -> None:
        for name, values in columns.items():
            if name not in self._columns:
                self._columns[name] = ColumnWriter(self._file, name, values.dtype.str)
            self._columns[name].append(values)
        self._times_us.append(t_us)
        self._starts.append(self._starts[-1] + len(values))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        with self._file:
            for column in self._columns.values():
                column.finish()
            for name, values in (("sweep_t_us", self._times_us), ("sweep_starts", self._starts)):
                self._file.create_dataset(name, data=np.array(values, np.int64), track_times=False)


class SweepStore:
    def __init__(self, path: Path) -> None:
        self._file = open_file(path)
        self.t_us: Array = self._file["sweep_t_us"][:]
        self._starts = self._file["sweep_starts"][:]
        self._column = cache(lambda name: StoredColumn(self._file[name]))

    def __len__(self) -> int:
        return len(self.t_us)

    def read(self, sweep: int, *names: str) -> list[Array]:
        return [self._column(name).read(*self._starts[sweep : sweep + 2].tolist()) for name in names]
