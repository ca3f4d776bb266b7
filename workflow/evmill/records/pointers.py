"""DVC's pointer files and folder listings.

evmill reads and writes them itself, since each DVC command first loads every pointer of the project.
"""

import hashlib
import json
import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from evmill.errors import EvmillError
from evmill.layout import write_atomically
from evmill.tools import git

Listing = dict[str, str]
"""The MD5 of each file of a folder, by its path in the folder. A single file has the empty path."""

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_MD5 = re.compile(r"[0-9a-f]{32}(\.dir)?")


@dataclass(frozen=True)
class Out:
    """One version of a file or a folder."""

    path: str
    """From the project's root."""
    md5: str
    size: int | None = None
    nfiles: int | None = None
    remote: str | None = None
    """None for the default remote."""

    @property
    def is_folder(self) -> bool:
        return self.md5.endswith(".dir")

    def file(self, name: str) -> str:
        return f"{self.path}/{name}" if name else self.path


@dataclass(frozen=True)
class Pointer:
    outs: list[Out]
    meta: dict[str, Any] = field(default_factory=dict)
    in_conflict: bool = False
    """git could not merge it. What was read is this branch's side."""


def listing_bytes(listing: Listing) -> bytes:
    return json.dumps([{"md5": listing[name], "relpath": name} for name in sorted(listing)]).encode()


def parse_listing(data: bytes) -> Listing:
    listing = {entry["relpath"]: entry["md5"] for entry in json.loads(data)}
    for name, md5 in listing.items():
        if name.startswith("/") or ".." in name.split("/") or not _MD5.fullmatch(md5):
            raise EvmillError(f"A recorded folder lists {name!r}, which cannot be a file in it.")
    return listing


def md5_of(listing: Listing) -> str:
    """What DVC calls this content."""
    if "" in listing:
        return listing[""]
    return hashlib.md5(listing_bytes(listing), usedforsecurity=False).hexdigest() + ".dir"


def read_pointer(path: Path) -> Pointer | None:
    """None if there is none, or it is empty, as DVC leaves one when it is killed."""
    try:
        text = path.read_text(encoding="utf-8-sig", errors="replace")
    except FileNotFoundError:
        return None
    if not text.strip():
        return None
    in_conflict = "\n=======" in text
    if in_conflict:
        # Taking only the marked lines would mix in what git merged of the other side.
        text = git("show", f":2:./{path}", check=False) or '{"outs": []}'
    try:
        content = _load(text)
        outs = [out_of(entry, str(path.parent)) for entry in content["outs"]]
    except (yaml.YAMLError, KeyError, TypeError, ValueError):
        raise EvmillError(f"{path} is damaged. Restore it with `git checkout HEAD -- '{path}'`.") from None
    meta = content.get("meta")
    return Pointer(outs, meta if isinstance(meta, dict) else {}, in_conflict)


def out_of(entry: dict[str, Any], folder: str) -> Out:
    path = os.path.normpath(f"{folder}/{entry['path']}")
    if path.startswith("..") or not _MD5.fullmatch(entry["md5"]):
        raise ValueError(path)
    return Out(path, entry["md5"], entry.get("size"), entry.get("nfiles"), entry.get("remote"))


def write_source_pointer(out: Out) -> None:
    """Beside the file or folder, as `dvc add` writes it. What people added to the pointer is kept."""
    path = Path(f"{out.path}.dvc")
    content: dict[str, Any] = {"outs": [{}]}
    if (old := read_pointer(path)) and not old.in_conflict:
        content = _load(path.read_text(encoding="utf-8-sig"))
    entry = _entry(out, path.parent)
    entry |= {key: value for key, value in content["outs"][0].items() if key not in entry}
    _write(path, yaml.safe_dump(content | {"outs": [entry]}, sort_keys=False, allow_unicode=True))


def write_pointer(path: Path, outs: list[Out], meta: dict[str, Any]) -> None:
    """As JSON, which is YAML to DVC and far quicker to read. Each folder has a line, for git's sake."""
    entries = [_json(_entry(out, path.parent)) for out in sorted(outs, key=lambda out: out.path)]
    facts = [f"{_json(key)}: {_json(value)}" for key, value in meta.items()]
    _write(path, '{"outs": [\n ' + ",\n ".join(entries) + '\n], "meta": {\n ' + ",\n ".join(facts) + "\n}}\n")


def _entry(out: Out, folder: Path) -> dict[str, Any]:
    entry = {"md5": out.md5, "size": out.size, "nfiles": out.nfiles, "hash": "md5"}
    entry |= {"path": os.path.relpath(out.path, folder), "remote": out.remote}
    return {key: value for key, value in entry.items() if value is not None}


def _load(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        return yaml.load(text, _LOADER)


def _json(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)


def _write(path: Path, text: str) -> None:
    if not path.exists() or path.read_bytes() != text.encode():
        write_atomically(path, text)
