"""Reads the boxes in a ZIP archive, as a labelling tool exports them."""

import tempfile
import zipfile
from dataclasses import replace
from pathlib import Path

from evmill.arrays import Size
from evmill.errors import EvmillError, Notes
from evmill.inputs.boxes.box_files import SUFFIXES, read_boxes
from evmill.inputs.boxes.records import BoxFile

_MOST_UNPACKED_BYTES = 1 << 30
"""An archive whose label files are larger than this in all is refused, so that a damaged one cannot fill the disk."""


def read_archive(path: Path, kind: str | None, classes: list[str] | None, size: Size) -> BoxFile:
    """Reads an archive as `read_boxes` reads a folder. Messages name the archive, and not where it was unpacked."""
    with tempfile.TemporaryDirectory() as scratch:
        # Three folders down, the search for a class list stays inside what was unpacked.
        unpacked = Path(scratch, "a", "b", path.name)
        unpacked.mkdir(parents=True)
        try:
            _unpack_labels(path, unpacked)
            found = read_boxes(_labels_folder(unpacked), kind, classes, size)
        except zipfile.BadZipFile as error:
            raise EvmillError(f"{path}: {error}") from None
        except EvmillError as error:
            raise EvmillError(str(error).replace(str(unpacked), str(path))) from None
    return _with_path_replaced(found, str(unpacked), str(path))


def _unpack_labels(path: Path, folder: Path) -> None:
    """Unpacks those files of an archive that may hold labels, and not its images."""
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if member.filename.lower().endswith(SUFFIXES)]
        if sum(member.file_size for member in members) > _MOST_UNPACKED_BYTES:
            raise EvmillError(f"{path} unpacks to over 1 GB of labels.")
        archive.extractall(folder, members)


def _labels_folder(root: Path) -> Path:
    """Gives the folder to read. A MOT folder that was zipped whole lies one level down."""
    entries = [entry for entry in root.iterdir() if entry.name != "__MACOSX"]
    if len(entries) == 1 and (entries[0] / "gt").is_dir():
        return entries[0]
    return root


def _with_path_replaced(found: BoxFile, old: str, new: str) -> BoxFile:
    """Replaces a path in all that messages quote: the file's own path, its notes, and each box's and image's place."""
    path = Path(str(found.path).replace(old, new))
    notes = Notes([text.replace(old, new) for text in found.notes.notices])
    boxes = [box._replace(place=box.place.replace(old, new)) for box in found.boxes]
    images = {key: image._replace(place=image.place.replace(old, new)) for key, image in found.images.items()}
    return replace(found, path=path, boxes=boxes, images=images, notes=notes)
