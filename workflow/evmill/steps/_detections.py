"""What every detector stores: its boxes under its own class names, and which frames it examined."""

from collections.abc import Iterable, Sequence

import numpy as np

from evmill.arrays import Array
from evmill.steps.job import Job
from evmill.storage.json_files import write_json
from evmill.storage.tables import write_table

Found = tuple[Array, Array, Sequence[str]]
"""One frame's boxes, scores and class names."""


def write_detections(job: Job, frames: Array, results: Iterable[Found | None], names: Iterable[str]) -> int:
    """A result of None is a frame that could not be judged. Returns how many of those there were."""
    examined, rows, labels = [], [np.empty((0, 6))], list[str]()
    for frame, found in zip(frames.tolist(), job.counting(results, len(frames)), strict=True):
        if found is not None:
            boxes, scores, classes = found
            examined.append(frame)
            rows.append(np.column_stack([np.full(len(boxes), frame), boxes, scores]))
            labels += classes
    table = dict(zip(("frame", "x", "y", "w", "h", "confidence"), np.concatenate(rows).T, strict=True))
    table |= {"frame": table["frame"].astype(np.int64), "name": np.array(labels, str)}
    write_table(job.out / "detections.parquet", table)
    write_table(job.out / "examined.parquet", {"frame": np.array(examined, np.int64)})
    write_json(job.out / "info.json", {"names": list(names)})
    return len(frames) - len(examined)
