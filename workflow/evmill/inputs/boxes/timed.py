"""Prophesee's and DSEC's .npy arrays, whose boxes have times in place of images."""

import re
from pathlib import Path

import numpy as np

from evmill.arrays import Array, Size
from evmill.errors import EvmillError
from evmill.inputs.boxes.class_tables import TABLES, Classes, ClassTable, class_table
from evmill.inputs.boxes.companion import Companion, read_companion
from evmill.inputs.boxes.records import BoxFile, FileBox, FileImage, from_corner
from evmill.inputs.text.units import to_microseconds

_OLD_NAMES = {"ts": "t", "confidence": "class_confidence"}
_NEEDED = ("t", "x", "y", "w", "h", "class_id")
_PROPHESEE_SENSORS = {(304, 240): "gen1", (1280, 720): "1mpx"}


def read_timed(path: Path, classes: Classes, size: Size | None, time_unit: str | None) -> BoxFile:
    try:
        rows = np.load(path, allow_pickle=False, mmap_mode="r")
        columns = {_OLD_NAMES.get(name, name): rows[name] for name in rows.dtype.names or ()}
        t, *rest = (columns[name].astype(np.float64) for name in _NEEDED)
    except (ValueError, KeyError, EOFError, AttributeError):
        raise EvmillError(f"{path} is no array of boxes with the fields t, x, y, w, h and class_id.") from None
    if not np.isfinite(t).all() or (time_unit is None and (t % 1).any()):
        raise EvmillError(f"{path}: its times are no whole microseconds. Set `time_unit` under `labels`.")
    times_us = to_microseconds(path, np.asarray(columns["t"]), time_unit or "us").tolist()
    found, companion = BoxFile("npy", path, is_timed=True, lists_empty_images=False), read_companion(path)
    if companion:
        found.view, found.lists_empty_images = companion.view, True
        found.images = {own: FileImage(str(path), size=companion.size, t_us=t_us) for own, t_us in companion.images}
    table = _table(found, classes, size, companion, rest[-1])
    found.has_public_classes = tuple(table.names.values()) in TABLES.values()
    found.categories = table.names
    track_classes = companion.track_classes if companion and classes is None else {}
    tracks = columns.get("track_id", np.zeros(len(t))).astype(np.int64)
    if not tracks.any():  # Gen1 files hold zeros
        tracks = tracks - 1
    scores = columns.get("class_confidence", np.ones(len(t))).astype(np.float64)
    if not scores.any():
        scores = scores + 1
    values = zip(times_us, tracks.tolist(), scores.tolist(), np.column_stack(rest).tolist(), strict=True)
    for row, (t_us, track, score, (*box, kind)) in enumerate(values, 1):
        place = f"{path}, row {row}"
        found.images.setdefault(t_us, FileImage(place))
        label = track_classes.get(str(track)) or table.name(place, kind)
        found.add(FileBox(place, t_us, track, label, from_corner(box), score))
    found.leave_out_fields(set(columns) - {*_NEEDED, "track_id", "class_confidence"})
    return found


def _table(
    found: BoxFile, classes: Classes, size: Size | None, companion: Companion | None, numbers: Array
) -> ClassTable:
    path = found.path
    table = class_table(companion.classes if companion and classes is None else classes, path.parent)
    if table.names or classes is not None:
        return table
    if path.name == "tracks.npy" and "object_detections" in path.parts:
        return class_table("dsec", path.parent)
    # eTraM also has files with three groups of classes, which only a higher number rules out.
    if re.fullmatch(r"(train|val|test)_(day|night)_\d+_bbox\.npy", path.name) and (numbers > 2).any():
        return class_table("etram", path.parent)
    if re.fullmatch(r"moorea_.*_bbox\.npy", path.name):
        return class_table("1mpx", path.parent)
    if path.name.endswith("_bbox.npy") and size in _PROPHESEE_SENSORS:
        name = _PROPHESEE_SENSORS[size]
        found.is_table_guessed = name != "gen1"  # no other dataset has Gen1's sensor
        say = found.notes.unchecked if found.is_table_guessed else found.notes.holds
        say(f"{path} names no classes, so Prophesee's {name} table is taken. `classes` sets another.")
        return class_table(name, path.parent)
    return table
