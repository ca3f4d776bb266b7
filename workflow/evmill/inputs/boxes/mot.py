"""MOTChallenge's rows: frame, id, left, top, width, height, and then perhaps a flag or score, class and visibility."""

import re
from pathlib import Path

import numpy as np

from evmill.arrays import Array, Size
from evmill.errors import EvmillError
from evmill.inputs.boxes.class_tables import Classes, ClassTable, class_table
from evmill.inputs.boxes.companion import Companion, read_companion
from evmill.inputs.boxes.records import BoxFile, FileBox, FileImage, from_corner, numbers_in
from evmill.inputs.text.cells import name_words
from evmill.inputs.text.lines import TableLayout, find_layout, lines_of, rows_of

_HEADINGS = [{"frame"}, {"id", "track"}, {"left", "x"}, {"top", "y"}, {"width", "w"}, {"height", "h"}]
_HEADINGS += [{"conf", "confidence", "score", "flag"}, {"class", "label", "category", "cls"}, {"visibility"}]
_SCORE, _CLASS, _VISIBILITY = 6, 7, 8
_MOST_FRAMES = 10**7


def info_files(path: Path) -> list[Path]:
    """A benchmark keeps seqinfo.ini above gt/ and det/."""
    is_inner = path.parent.name in ("gt", "det") and path.stem == path.parent.name
    places = [path.parent, path.parent.parent] if is_inner else [path.parent]
    return [place / "seqinfo.ini" for place in places if (place / "seqinfo.ini").is_file()]


def benchmark_of(path: Path) -> str | None:
    """`MOT16`, `MOT17` or `MOT20`, where the sequence's name says so."""
    names = [sequence_info(path).get("name", ""), *reversed(path.parts[-3:])]
    return next((name[:5] for name in names if re.match(r"MOT(16|17|20)-", name)), None)


def read_mot(path: Path, classes: Classes, origin: int | None) -> BoxFile:
    info, companion = sequence_info(path), read_companion(path)
    found = BoxFile("mot", path, first_number=1, lists_empty_images=False)
    places, rows = _rows(found)
    found.origin = _origin(found) if origin is None else origin
    size = _list_frames(found, info, companion)
    table = _table(found, classes, companion, rows[:, _CLASS])
    found.categories = table.names
    track_classes = companion.track_classes if companion and classes is None else {}
    has_visibility = len(np.unique(rows[:, _VISIBILITY])) > 1
    only_class = _only_class(found, table, rows[:, _CLASS])
    # Among flags, 0 marks a box to ignore. Among scores it is only the lowest one.
    has_flags = np.isin(rows[:, _SCORE], (-1, 0, 1)).all() and (rows[:, _SCORE].any() or path.stem == "gt")
    for place, (frame, track, *box, score, kind, visibility) in zip(places, rows.tolist(), strict=True):
        if not (0 <= frame < 1e9 and frame.is_integer() and track.is_integer()):
            raise EvmillError(f"{place}: frame {frame:g}, id {track:g}; both must be whole, and frames count from 1.")
        is_ignored = has_flags and score == 0
        if is_ignored and table.names and kind not in table.names:
            label = ""
        else:
            label = only_class if kind == -1 else track_classes.get(f"{track:.0f}") or table.name(place, kind)
        image = int(frame) - 1
        found.images.setdefault(image, FileImage(place, number=int(frame), size=size))
        entry = FileBox(place, image, max(int(track), -1), label, from_corner(box, found.origin))
        if 0 <= visibility <= 1 and has_visibility:
            entry = entry._replace(attributes={"occlusion": round(1 - visibility, 3)})
        found.add(entry._replace(confidence=1.0 if score == -1 else score, role="ignored" if is_ignored else "object"))
    return found


def _only_class(found: BoxFile, table: ClassTable, numbers: Array) -> str:
    """Gives the class of a row that has -1 for it, as all of MOT15's do."""
    if (numbers != -1).any():
        return "-1"
    if len(table.names) == 1:
        return next(iter(table.names.values()))
    if found.path.parts[-2:] == ("gt", "gt.txt") and (found.path.parent.parent / "img1").is_dir() and not table.names:
        found.notes.holds(f"{found.path} has no classes, like MOT15, whose boxes are all pedestrians.")
        return "pedestrian"
    return "-1"


def _rows(found: BoxFile) -> tuple[list[str], Array]:
    """Each row's place, and its nine values, with -1 for one that the file lacks."""
    path, lines = found.path, list(lines_of(found.path))
    filled = [line for line in lines if TableLayout(None).cells(line)]
    if not filled or (len(filled) == 1 and {"frame", "id"} <= name_words(filled[0])):
        return [], np.empty((0, 9))
    layout = find_layout(path, notes=found.notes)
    if layout.width < 6:
        raise EvmillError(
            f"{path}: MOT rows are frame, id, left, top, width, height, but these have {layout.width} values. "
            "For YOLO's files, name their folder."
        )
    numbered = list(rows_of(path, layout, lines[layout.first_line :], layout.first_line))
    order = _named_order(path, layout.names) if layout.names else _usual_order([cells for _, cells in numbered])
    places = [f"{path}, line {number}" for number, _ in numbered]
    rows = [
        numbers_in(place, ["-1" if column is None else cells[column] for column in order])
        for place, (_, cells) in zip(places, numbered, strict=True)
    ]
    varied = [i for i in range(layout.width) if i not in order and len({cells[i] for _, cells in numbered}) > 1]
    found.leave_out_fields(_column_name(layout, column) for column in varied)
    return places, np.array(rows, np.float64).reshape(-1, 9)


def _usual_order(rows: list[list[str]]) -> list[int | None]:
    width = len(rows[0])
    order = [column if column < width else None for column in range(8)]
    order.append(_VISIBILITY if width == 9 else None)
    # MOT15's ten columns end in a point of the world, where others put a class and two small numbers.
    if width == 10 and not all(re.fullmatch(r"(-1|\d+)(\.0*)?", row[_CLASS]) for row in rows):
        order[_CLASS] = None
    return order


def _named_order(path: Path, names: tuple[str, ...]) -> list[int | None]:
    words = [name_words(name) for name in names]
    order: list[int | None] = []
    for spellings in _HEADINGS:
        places = [i for i, parts in enumerate(words) if parts & spellings and i not in order]
        places.sort(key=lambda i: bool(words[i] & {"x", "y", "class", "frame", "category"}))
        order.append(places[0] if places else None)
    is_centred = any(words[i] & {"center", "centre", "mid"} for i in order[2:4] if i is not None)
    if None in order[:6] or is_centred:
        raise EvmillError(f"{path}: its header must name frame, id, left, top, width and height, or be left out.")
    return order


def _column_name(layout: TableLayout, column: int) -> str:
    if layout.names:
        return layout.names[column]
    return f"in column {column + 1}"


def is_from_cvat(path: Path) -> bool:
    return path.name == "gt.txt" and path.with_name("labels.txt").is_file() and not info_files(path)


def _origin(found: BoxFile) -> int:
    if not is_from_cvat(found.path):
        return 1
    found.notes.remark(f"{found.path} has labels.txt beside it, as CVAT writes it, so 0 is taken as the image's edge.")
    return 0


def _list_frames(found: BoxFile, info: dict[str, str], companion: Companion | None) -> Size | None:
    """Adds the frames that are known to be labelled, and returns their size."""
    stated = {key: int(value) for key, value in info.items() if value.isdecimal()}
    size = (stated["imwidth"], stated["imheight"]) if {"imwidth", "imheight"} <= set(stated) else None
    if companion:
        found.view, found.lists_empty_images = companion.view, True
        for number, t_us in companion.images:
            found.images[number - 1] = FileImage(str(found.path), number=number, size=companion.size, t_us=t_us)
        return companion.size
    if 0 < stated.get("seqlength", 0) <= _MOST_FRAMES:
        for number in range(1, stated["seqlength"] + 1):
            found.images[number - 1] = FileImage(str(info_files(found.path)[0]), number=number, size=size)
    return size


def _table(found: BoxFile, classes: Classes, companion: Companion | None, numbers: Array) -> ClassTable:
    if classes is None and companion:
        classes = companion.classes
    table = class_table(classes, found.path.parent)
    if classes is None and not table.names and benchmark_of(found.path):
        table = class_table("motchallenge", found.path.parent)
    if table.names and not table.is_numbered and (numbers == 0).any():
        found.notes.holds(f"{found.path} has a class 0, so its classes are counted from 0 and not from 1.")
        return table.counted_from(0)
    return table.counted_from(1)


def sequence_info(path: Path) -> dict[str, str]:
    pairs = (line.partition("=") for file in info_files(path)[:1] for line in lines_of(file))
    return {key.strip().lower(): value.strip().strip("\"'") for key, _, value in pairs}
