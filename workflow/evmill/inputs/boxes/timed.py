"""Reads Prophesee's and DSEC's .npy arrays, whose boxes have times in place of images."""

import re
from pathlib import Path

import numpy as np

from evmill.arrays import Array, Size
from evmill.errors import EvmillError
from evmill.inputs.boxes.class_tables import TABLES, Classes, ClassTable, class_table
from evmill.inputs.boxes.companion import Companion, read_companion
from evmill.inputs.boxes.records import BoxFile, FileBox, FileImage
from evmill.inputs.boxes.shapes import box_from_corner
from evmill.inputs.text.units import to_microseconds

_OLD_NAMES = {"ts": "t", "confidence": "class_confidence"}
"""The names of fields in older files, each with the name that it has now."""
_NEEDED_FIELDS = ("t", "x", "y", "w", "h", "class_id")
_OPTIONAL_FIELDS = ("track_id", "class_confidence")
_PROPHESEE_SENSORS = {(304, 240): "gen1", (1280, 720): "1mpx"}
"""The class table of the Prophesee dataset that has each sensor size."""

_Fields = dict[str, Array]
"""The array's columns by name."""


def read_timed(path: Path, classes: Classes, size: Size | None, time_unit: str | None) -> BoxFile:
    """Reads one array. Its times are whole µs unless `time_unit` is set. The sensor's `size` may tell the classes."""
    fields = _load_fields(path)
    times_us = _times_us(path, fields["t"], time_unit)
    found = BoxFile("npy", path, is_timed=True, lists_empty_images=False)
    companion = read_companion(path)
    if companion:
        found.view = companion.view
        found.lists_empty_images = True
        for file_us, dataset_us in companion.images:
            found.images[file_us] = FileImage(str(path), size=companion.size, t_us=dataset_us)

    table = _class_table(found, classes, size, companion, fields["class_id"])
    found.has_public_classes = tuple(table.names.values()) in TABLES.values()
    found.categories = table.names
    track_classes = companion.track_classes if companion and classes is None else {}

    track_ids = _track_ids(fields)
    scores = _scores(fields)
    for row in range(len(times_us)):
        place = f"{path}, row {row + 1}"
        t_us = int(times_us[row])
        track_id = int(track_ids[row])
        if t_us not in found.images:
            found.images[t_us] = FileImage(place)
        label = track_classes.get(str(track_id)) or table.name(place, float(fields["class_id"][row]))
        box = box_from_corner(fields[name][row] for name in "xywh")
        score = 1.0 if scores is None else float(scores[row])
        found.add(FileBox(place, t_us, track_id, label, box, score))
    found.leave_out_fields(set(fields) - {*_NEEDED_FIELDS, *_OPTIONAL_FIELDS})
    return found


def _load_fields(path: Path) -> _Fields:
    """Maps the array into memory, and checks that the needed fields are there and hold numbers."""
    try:
        rows = np.load(path, allow_pickle=False, mmap_mode="r")
        fields = {}
        for name in rows.dtype.names or ():
            fields[_OLD_NAMES.get(name, name)] = np.asarray(rows[name])
        for name in _NEEDED_FIELDS:
            fields[name].astype(np.float64)  # raises if it is missing, or holds words
    except (ValueError, KeyError, EOFError, AttributeError):
        raise EvmillError(f"{path} is no array of boxes with the fields t, x, y, w, h and class_id.") from None
    return fields


def _times_us(path: Path, times: Array, time_unit: str | None) -> Array:
    """Gives the boxes' times in µs. Fractions are refused unless a unit is stated, since they may be seconds."""
    as_floats = times.astype(np.float64)
    if not np.isfinite(as_floats).all() or (time_unit is None and (as_floats % 1).any()):
        raise EvmillError(f"{path}: its times are no whole microseconds. Set `time_unit` under `labels`.")
    return to_microseconds(path, times, time_unit or "us")


def _track_ids(fields: _Fields) -> Array:
    """Gives each box's track id. All are -1 if the field is missing or holds only zeros, as in Gen1's files."""
    track_ids = fields.get("track_id", np.zeros(len(fields["t"]))).astype(np.int64)
    return track_ids if track_ids.any() else track_ids - 1


def _scores(fields: _Fields) -> Array | None:
    """Gives each box's score, or None if the field is missing or holds only zeros."""
    if "class_confidence" not in fields:
        return None
    scores = fields["class_confidence"].astype(np.float64)
    return scores if scores.any() else None


def _class_table(
    found: BoxFile, classes: Classes, size: Size | None, companion: Companion | None, class_numbers: Array
) -> ClassTable:
    """Gives the names of the class numbers. If nothing states them, the file's name may show its public dataset."""
    path = found.path
    stated = companion.classes if companion and classes is None else classes
    table = class_table(stated, path.parent)
    if table.names or classes is not None:
        return table
    dataset = _public_dataset(found, size, class_numbers)
    return class_table(dataset, path.parent) if dataset else table


def _public_dataset(found: BoxFile, size: Size | None, class_numbers: Array) -> str | None:
    """Gives the key in `TABLES` of the dataset that names its files like this one. A guess is noted in `found`."""
    path = found.path
    if path.name == "tracks.npy" and "object_detections" in path.parts:
        return "dsec"
    # eTraM also has files with three groups of classes, which only a higher number rules out.
    has_high_class = (class_numbers.astype(np.float64) > 2).any()
    if re.fullmatch(r"(train|val|test)_(day|night)_\d+_bbox\.npy", path.name) and has_high_class:
        return "etram"
    if re.fullmatch(r"moorea_.*_bbox\.npy", path.name):
        return "1mpx"
    if not path.name.endswith("_bbox.npy") or size not in _PROPHESEE_SENSORS:
        return None

    dataset = _PROPHESEE_SENSORS[size]
    message = f"{path} names no classes, so Prophesee's {dataset} table is taken. `classes` sets another."
    if dataset == "gen1":  # no other dataset has Gen1's sensor
        found.notes.holds(message)
    else:
        found.is_table_guessed = True
        found.notes.unchecked(message)
    return dataset
