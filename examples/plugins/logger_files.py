"""A reader of your own, for a logger whose .evl files hold the sensor's width and height, and then packed events."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from evmill.extend import reader

EVENT = np.dtype([("t_us", "<i8"), ("x", "<u2"), ("y", "<u2"), ("brighter", "u1")])


@reader(".evl")
def read_logger_file(path: Path) -> tuple[tuple[int, int], Iterator[tuple[np.ndarray, ...]]]:
    width, height = np.fromfile(path, "<u2", 2).tolist()
    return (width, height), _chunks(path)


def _chunks(path: Path) -> Iterator[tuple[np.ndarray, ...]]:
    with path.open("rb") as file:
        file.seek(4)
        while data := file.read(EVENT.itemsize * 1_000_000):
            events = np.frombuffer(data, EVENT)
            yield events["t_us"], events["x"], events["y"], events["brighter"]
