"""Boxes in other tools' files: MOT, COCO, YOLO, OpenLABEL in both dialects, and Prophesee's and DSEC's .npy.

All of them but MOT put 0 on the image's edge, half a pixel before evmill's 0. MOT puts 1 there.
"""

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from evmill.arrays import Size
from evmill.errors import EvmillError
from evmill.formats.sniff import is_junk
from evmill.formats.text.lines import Layout, find_layout, is_number, lines_of, rows_of
from evmill.formats.text.timestamps import name_words, natural_order
from evmill.formats.text.yaml_file import read_mapping, read_text

EDGE = 0.5
MOT_EDGE = 1.5
_MAX_JSON_BYTES = 1 << 30
_CLASS_LISTS = ("labels.txt", "classes.txt", "obj.names")
_MOT_NAMES = [{"frame"}, {"id", "track"}, {"left", "x"}, {"top", "y"}, {"width", "w"}, {"height", "h"}]
_MOT_NAMES += [{"conf", "confidence", "score", "flag"}, {"class", "label", "category"}]


class FileBox(NamedTuple):
    place: str
    """File and line, for messages."""
    image: int | str
    """A frame index from 0, the stem of an image's name, or a time in µs."""
    track_id: int
    label: str
    box: tuple[float, float, float, float]
    confidence: float = 1.0
    moving: bool | None = None


@dataclass
class BoxFile:
    format: str
    boxes: list[FileBox] = field(default_factory=list)
    images: dict[int | str, str] = field(default_factory=dict)
    """Every image that the file speaks of, empty ones too, with its place."""
    is_timed: bool = False

    def add(self, box: FileBox) -> None:
        if not np.isfinite([*box.box, box.confidence]).all() or min(box.box[2:]) <= 0:
            raise EvmillError(f"{box.place}: a box needs a width and a height above 0, but is {box.box}.")
        self.boxes.append(box)
        self.images.setdefault(box.image, box.place)


def read_boxes(
    path: Path, kind: str | None = None, classes: Sequence[str] | None = None, size: Size | None = None
) -> BoxFile:
    """`classes` names class numbers where the file does not (an empty list keeps the numbers).

    YOLO needs the image's `size`.
    """
    if not path.exists():
        raise EvmillError(f"{path} does not exist.")
    if path.is_dir() and (gt := next((p for p in (path / "gt" / "gt.txt", path / "gt.txt") if p.is_file()), None)):
        path = gt
    kind = kind or _kind(path)
    if kind in ("mot", "yolo", "npy"):
        classes = (_class_list(path if path.is_dir() else path.parent) if classes is None else classes) or None
        return (
            _mot(path, classes)
            if kind == "mot"
            else _npy(path, classes)
            if kind == "npy"
            else _yolo(path, classes, size)
        )
    found = BoxFile(kind)
    for file in _files(path, ".json"):
        try:
            (_coco if kind == "coco" else _openlabel)(file, read_json_text(file), found, path.is_dir())
        except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
            cause = f"the key {error} is missing" if isinstance(error, KeyError) else str(error)
            raise EvmillError(f"{file} is no valid {kind} file: {cause}.") from None
    return found


def label_files(path: Path) -> list[Path]:
    """Every file that `read_boxes` may open for this path. It reads none of them."""
    folder = path if path.is_dir() else path.parent
    found = {place / name for place in (folder, folder.parent) for name in (*_CLASS_LISTS, "data.yaml")}
    found.add(path)
    if path.is_dir():
        found |= {file for file in path.rglob("*") if file.suffix.lower() in (".txt", ".json", ".names", ".yaml")}
    return sorted(file for file in found if file.is_file() and not is_junk(file.name))


def read_json_text(path: Path) -> Any:
    try:
        return json.loads(read_text(path, _MAX_JSON_BYTES))
    except json.JSONDecodeError as error:
        raise EvmillError(f"{path}, line {error.lineno}: not valid JSON: {error.msg}.") from None
    except RecursionError:
        raise EvmillError(f"{path}: its JSON is nested too deeply.") from None


def _files(path: Path, suffix: str) -> list[Path]:
    if not path.is_dir():
        return [path]
    names = [p.name for p in path.iterdir() if p.suffix.lower() == suffix and not is_junk(p.name)]
    return [path / name for name in natural_order(names) if name not in _CLASS_LISTS]


def _kind(path: Path) -> str:
    if files := [file for file in _files(path, ".json") if file.suffix.lower() == ".json"]:
        content = read_json_text(files[0])
        return "openlabel" if isinstance(content, dict) and "openlabel" in content else "coco"
    if path.suffix.lower() in (".mat", ".xml", ".zip"):
        raise EvmillError(
            f"{path}: labels are read from MOT, COCO, YOLO, OpenLABEL and .npy files. Unpack or export one."
        )
    return "yolo" if path.is_dir() else "npy" if path.suffix.lower() == ".npy" else "mot"


def _class_list(folder: Path) -> list[str] | None:
    for path in (place / name for place in (folder, folder.parent) for name in (*_CLASS_LISTS, "data.yaml")):
        if path.is_file() and path.suffix == ".yaml":
            names = read_mapping(path).get("names") or []
            return [str(name) for name in (names.values() if isinstance(names, dict) else names)]
        if path.is_file() and path.stat().st_size < 100_000:
            names = [line.strip() for line in lines_of(path) if line.strip()]
            if not any(name[0].isdecimal() for name in names):
                return names
    return None


def _class_name(place: str, number: float, classes: Sequence[str] | None, first: int = 0) -> str:
    """Without a list of names, the number stands for itself."""
    if classes is None or (first and number == -1):
        return f"{number:g}"
    if number != int(number) or not first <= number < len(classes) + first:
        raise EvmillError(f"{place}: class {number:g} is not among the {len(classes)} classes, counted from {first}.")
    return classes[int(number) - first]


def _numbers(place: str, cells: list[str]) -> list[float]:
    if bad := [cell for cell in cells if not is_number(cell) or abs(float(cell)) > 1e15]:
        raise EvmillError(f"{place}: {bad[0][:40]!r} is not a number.")
    return [float(cell) for cell in cells]


def _mot(path: Path, classes: Sequence[str] | None) -> BoxFile:
    found, lines = BoxFile("mot"), list(lines_of(path))
    if not "".join(lines).strip():
        return found
    layout = find_layout(path)
    if layout.width < 6:
        raise EvmillError(
            f"{path}: MOT rows are frame, id, left, top, width, height, but these have {layout.width} values."
        )
    order = _mot_order(path, layout)
    seen = set()
    for number, cells in rows_of(path, layout, lines[layout.first_line :], layout.first_line):
        place = f"{path}, line {number}"
        values = _numbers(place, [cells[i] if i >= 0 else "-1" for i in order])
        frame, track, left, top, width, height, score, kind = values
        if frame < 1 or frame != int(frame) or track != int(track):
            raise EvmillError(f"{place}: frame {frame:g}, id {track:g}; both must be whole, and frames count from 1.")
        if track >= 0 and (frame, track) in seen:
            raise EvmillError(f"{place}: frame {frame:g} has id {track:g} twice.")
        seen.add((frame, track))
        box, label = (left - MOT_EDGE, top - MOT_EDGE, width, height), _class_name(place, kind, classes, first=1)
        found.add(FileBox(place, int(frame) - 1, int(track), label, box, 1.0 if score == -1 else score))
    return found


def _mot_order(path: Path, layout: Layout) -> list[int]:
    """The place of each of the eight values that are read; -1 for one that the file lacks."""
    if not layout.names:
        # In the ten-column form, the eighth value is a world coordinate and no class.
        return [i if i < layout.width and (i, layout.width) != (7, 10) else -1 for i in range(8)]
    words = [name_words(name) for name in layout.names]
    order = []
    for spellings in _MOT_NAMES:
        places = [i for i, parts in enumerate(words) if parts & spellings and i not in order]
        places.sort(key=lambda i: bool(words[i] & {"x", "y", "class", "frame"}))
        order.append(places[0] if places else -1)
    if min(order[:6]) < 0:
        raise EvmillError(f"{path}: its header must name frame, id, left, top, width and height, or be left out.")
    return order


def _yolo(path: Path, classes: Sequence[str] | None, size: Size | None) -> BoxFile:
    if size is None:
        raise EvmillError(f"{path}: YOLO boxes are fractions of the image, whose size is not known here. Give --size.")
    folder = next((path / name for name in ("labels", "obj_train_data") if (path / name).is_dir()), path)
    found = BoxFile("yolo")
    for file in _files(folder, ".txt"):
        found.images[file.stem] = str(file)
        for number, line in enumerate(lines_of(file), 1):
            place, cells = f"{file}, line {number}", Layout(None).cells(line)
            if not cells:
                continue
            kind, *values = _numbers(place, cells)
            if len(values) not in (4, 5) or not all(-0.5 <= value <= 1.5 for value in values):
                raise EvmillError(f"{place}: a YOLO row is class, centre x, centre y, width, height, as fractions.")
            box = _from_centre(np.array(values[:4]) * np.tile(size, 2))
            found.add(
                FileBox(place, file.stem, -1, _class_name(place, kind, classes), box, values[4] if values[4:] else 1)
            )
    if not found.images:
        raise EvmillError(f"{path} holds no label files.")
    return found


def _from_centre(values: Any) -> tuple[float, float, float, float]:
    x, y, width, height = map(float, values)
    return x - width / 2 - EDGE, y - height / 2 - EDGE, width, height


def _coco(path: Path, content: Any, found: BoxFile, _: bool) -> None:
    """A whole COCO file, or a bare list of results, whose images go by their ids."""
    whole = content if isinstance(content, dict) else {"annotations": content}
    names = {category["id"]: str(category["name"]) for category in whole.get("categories", [])}
    images = {image["id"]: _coco_image(image) for image in whole.get("images", [])}
    if len(set(images.values())) < len(images):  # several sequences in one file
        images = {image["id"]: str(Path(image["file_name"]).with_suffix("")) for image in whole["images"]}
    found.images |= {image: f"{path}, image {number}" for number, image in images.items()}
    for number, entry in enumerate(whole["annotations"], 1):
        place = f"{path}, annotation {number}"
        if (images and entry["image_id"] not in images) or (names and entry["category_id"] not in names):
            raise EvmillError(f"{place}: its image or category is not listed in the file.")
        x, y, width, height = map(float, entry["bbox"])
        extra = entry | entry.get("attributes", {})
        image, label = (
            images.get(entry["image_id"], entry["image_id"]),
            names.get(entry["category_id"], entry["category_id"]),
        )
        box = (x - EDGE, y - EDGE, width, height)
        found.add(
            FileBox(
                place,
                image,
                int(extra.get("track_id", -1)),
                str(label),
                box,
                float(extra.get("score", 1)),
                extra.get("moving"),
            )
        )


def _coco_image(image: dict[str, Any]) -> int | str:
    if "frame" in image:
        return int(image["frame"])
    return Path(image["file_name"]).stem if "file_name" in image else int(image["id"])


def coco_names(path: Path) -> tuple[dict[Any, int | str], dict[str, str]]:
    """What a COCO file's image ids and category numbers stand for, to read a bare list of results against it."""
    content, found = read_json_text(path), BoxFile("coco")
    if not isinstance(content, dict):
        return {}, {}
    _coco(path, content | {"annotations": []}, found, False)
    images = dict(zip((image["id"] for image in content.get("images", [])), found.images, strict=False))
    return images, {str(category["id"]): str(category["name"]) for category in content.get("categories", [])}


def _openlabel(path: Path, content: Any, found: BoxFile, is_one_of_many: bool) -> None:
    """The standard keeps a class with its object. TUMTraf keeps it in each frame, and has no track ids."""
    root = content["openlabel"]
    objects, frames = root.get("objects", {}), root.get("frames", {})
    numbers = {uid: int(uid) if uid.isdecimal() else 10**9 + i for i, uid in enumerate(objects)}
    for key, frame in frames.items():
        image = path.stem if is_one_of_many and len(frames) == 1 else int(key)
        found.images[image] = f"{path}, frame {key}"
        for uid, entry in frame.get("objects", {}).items():
            data, place = entry.get("object_data", {}), f"{path}, frame {key}, object {uid}"
            for bbox in data.get("bbox", [])[:1]:
                label = data["type"] if "type" in data else objects[uid]["type"]
                extra = dict(_attributes(bbox))
                box, confidence = _from_centre(bbox["val"]), float(extra.get("confidence", 1))
                found.add(FileBox(place, image, numbers.get(uid, -1), label, box, confidence, extra.get("moving")))


def _attributes(bbox: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    for entries in bbox.get("attributes", {}).values():
        yield from ((entry.get("name"), entry["val"]) for entry in entries)


def _npy(path: Path, classes: Sequence[str] | None) -> BoxFile:
    try:
        rows = np.load(path, allow_pickle=False, mmap_mode="r")
        renamed = {"ts": "t", "confidence": "class_confidence"}
        columns = {renamed.get(name, name): rows[name].tolist() for name in rows.dtype.names or ()}
        table = zip(*(columns[name] for name in ("t", "x", "y", "w", "h", "class_id")), strict=True)
    except (ValueError, KeyError, EOFError, AttributeError):
        raise EvmillError(f"{path} is no array of boxes with the fields t, x, y, w, h and class_id.") from None
    found = BoxFile("npy", is_timed=True)
    has_tracks = len(set(columns.get("track_id", [0]))) > 1  # Gen1 files hold zeros
    for row, (t, x, y, width, height, kind) in enumerate(table):
        place, track = f"{path}, row {row + 1}", columns["track_id"][row] if has_tracks else -1
        confidence = columns["class_confidence"][row] if "class_confidence" in columns else 1
        label = _class_name(place, kind, classes)
        found.add(FileBox(place, int(t), int(track), label, (x - EDGE, y - EDGE, width, height), confidence))
    return found


def frame_in_name(stem: str) -> int | None:
    """The number that ends an image's name."""
    return int(match[1]) if (match := re.search(r"(?<![\d.])(\d{1,9})$", stem)) else None
