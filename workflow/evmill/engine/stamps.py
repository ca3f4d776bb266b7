"""A job's stamp lists the files that it made. evmill deletes no file that no stamp lists.

`<key>.done` says that the folder holds that job's whole result. `<key>.was` only lists files, while they are replaced.
"""

import filecmp
import json
import os
import re
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from evmill.engine.files import all_files
from evmill.layout import write_atomically

Stamp = dict[str, Any]
_STAMP = re.compile(r"[0-9a-f]{20}\.(done|was)")


def is_stamp(name: str) -> bool:
    return bool(_STAMP.fullmatch(name))


def stamps_in(folder: Path) -> list[Path]:
    try:
        return [folder / name for name in sorted(os.listdir(folder)) if is_stamp(name)]
    except (FileNotFoundError, NotADirectoryError):
        return []


def read_stamp(path: Path) -> Stamp | None:
    try:
        stamp = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None
    return stamp if isinstance(stamp, dict) and isinstance(stamp.get("outputs"), dict) else None


def write_stamp(path: Path, stamp: Stamp) -> None:
    write_atomically(path, json.dumps(stamp, indent=1, sort_keys=True) + "\n")


def withdraw(stamp: Path) -> None:
    """Makes its job run again."""
    with suppress(FileNotFoundError):
        stamp.rename(stamp.with_suffix(".was"))


def restamp(old: Path, new: Path, stamp: Stamp) -> None:
    """Replaces a folder's stamp, so that its files are listed at every moment."""
    withdraw(old)
    listing = old.with_suffix(".was")
    write_stamp(listing, stamp)
    listing.rename(new)


def undate(stamps: Iterable[Path]) -> None:
    """Dates stamps from a clock that was ahead to now. Snakemake fails a job whose output is older than an input."""
    for stamp in stamps:
        with suppress(OSError):
            if stamp.stat().st_mtime > time.time():
                os.utime(stamp)


def remove_made(folder: Path) -> None:
    """Deletes a folder's stamps, the files that they list, and the folders that this empties."""
    for stamp in stamps_in(folder):
        withdraw(stamp)
    emptied = {folder}
    for stamp in stamps_in(folder):
        for name in map(Path, (read_stamp(stamp) or {}).get("outputs", ())):
            if not (name.is_absolute() or ".." in name.parts or (folder / name).is_dir()):
                (folder / name).unlink(missing_ok=True)
                emptied.update(folder / parent for parent in name.parents)
        stamp.unlink()
    for place in sorted(emptied, reverse=True):
        with suppress(OSError):
            place.rmdir()


def swap_in(partial: Path, stamp: Path) -> None:
    """The old stamp goes first and the new one comes last, so no moment shows a stamp beside other files."""
    folder = stamp.parent
    remove_made(folder)
    if not folder.exists():
        partial.rename(folder)
        return
    # Other jobs or the user have files here.
    names = [name for name in all_files(partial) if name != stamp.name]
    for name in names:
        _make_room(folder / name, partial / name)
    listing = (partial / stamp.name).rename(stamp.with_suffix(".was"))
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (partial / name).replace(folder / name)
    listing.rename(stamp)


def _make_room(place: Path, new: Path) -> None:
    if not place.exists() or (place.is_file() and filecmp.cmp(place, new, shallow=False)):
        return
    aside = place
    while aside.exists():
        aside = aside.with_name(f"{aside.name}.kept")
    place.rename(aside)
