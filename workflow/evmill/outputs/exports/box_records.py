"""Writes boxes as the structured arrays of Prophesee and DSEC, with those datasets' class numbers."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from evmill.arrays import Array
from evmill.geometry.boxes import map_boxes
from evmill.geometry.rig import Calibration
from evmill.inputs.boxes.class_tables import TABLES
from evmill.inputs.boxes.companion import Companion, companion_path
from evmill.inputs.boxes.records import EDGE
from evmill.labels.table import BOX
from evmill.outputs.exports.box_fields import track_classes
from evmill.outputs.exports.view import ExportView, Run, write

_BOX_RECORD = np.dtype(
    {
        "names": ["t", "x", "y", "w", "h", "class_id", "track_id", "class_confidence"],
        "formats": ["<i8", "<f4", "<f4", "<f4", "<f4", "<u4", "<u4", "<f4"],
        "offsets": [0, 8, 12, 16, 20, 24, 28, 32],
        "itemsize": 40,
    }
)
"""Prophesee's layout. DSEC's readers go by the same field names."""

_SYNONYMS = {
    "pedestrian": ("person",),
    "rider": ("cyclist", "motorcyclist"),
    "truck": ("lorry",),
    "motorcycle": ("motorbike",),
    "two wheeler": ("bicycle", "motorcycle", "motorbike"),
}
"""The other labels that count as each of the formats' classes."""


@dataclass(frozen=True)
class ClassNumbers:
    """Holds the numbers that a format gives to a dataset's classes."""

    names: list[str]
    """The format's own classes, followed by those of the dataset's that it lacks."""
    number_of: dict[str, int]
    """The position in `names` of each of the dataset's classes. Several may share one."""


def class_numbers(classes: list[str], table: str) -> ClassNumbers:
    """Numbers a dataset's classes by a format's table of classes, such as `dsec`."""
    names = list(TABLES[table])
    number_of = {}
    for label in classes:
        name = _name_in_table(label, table)
        if name not in names:
            names.append(name)
        number_of[label] = names.index(name)
    return ClassNumbers(names, number_of)


def write_box_records(view: ExportView, run: Run, table: str, path: Path, origin_us: int = 0) -> None:
    """Writes a run's boxes in the event sensor's pixels, timed from `origin_us`, with their companion file."""
    calibration = view.sequence.calibration
    labelled = run.frames[run.frames["labelled"]]
    boxes = view.boxes_in(labelled)

    classes = class_numbers(view.sequence.classes, table)
    for label in sorted(set(boxes["label"])):
        number = classes.number_of[label]
        if number >= len(TABLES[table]):
            view.notes.holds(
                f"The {table} table has no class {label}, so it has the number {number}, as classes.txt says. "
                "Add it to the table of the tool that reads it."
            )

    records = _as_records(boxes, calibration, classes, origin_us)
    instants = [(t_us - origin_us, t_us) for t_us in labelled["t_us"].tolist()]
    companion = Companion("event", calibration.base_camera.size, classes.names, instants, track_classes(boxes))
    write(companion_path(path), companion.text())
    np.save(path, records)


def _name_in_table(label: str, table: str) -> str:
    """Gives the name that a format's table has for a class, or the label itself if the table lacks it."""
    plain = label.lower().replace("_", " ").replace("-", " ")
    for name in TABLES[table]:
        if plain == name or plain in _SYNONYMS.get(name, ()):
            return name
    return label


def _as_records(boxes: pd.DataFrame, calibration: Calibration, classes: ClassNumbers, origin_us: int) -> Array:
    """Converts boxes on the grid to records, whose x and y count from the event sensor's edge."""
    x, y, width, height = map_boxes(calibration.grid_to_event, boxes[BOX].to_numpy()).T
    records = np.zeros(len(boxes), _BOX_RECORD)
    records["t"] = boxes["t_us"] - origin_us
    records["x"] = x + EDGE
    records["y"] = y + EDGE
    records["w"] = width
    records["h"] = height
    records["class_id"] = [classes.number_of[label] for label in boxes["label"]]
    records["track_id"] = boxes["track_id"]
    records["class_confidence"] = boxes["confidence"]
    return records
