"""Reads and writes DVC's pointer files, each by itself, so that no command has to load them all."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from evmill.engine.hashes import MD5, FileHashes
from evmill.errors import EvmillError
from evmill.layout import replacing
from evmill.tools import git

LEGACY_MD5 = "md5-dos2unix"
"""The hash in pointers from before DVC 3, which has a place of its own in the cache and on a remote."""
_VERSION_KEYS = ("md5", "size", "nfiles", "hash", "path", "remote")
"""The keys of an entry for which `Out` has a field. The others are its options."""


@dataclass(frozen=True)
class Out:
    """One version of a file or a folder, which DVC calls an output."""

    path: str
    """The path from the project's root."""
    md5: str
    size: int | None = None
    nfiles: int | None = None
    remote: str | None = None
    """The name of its remote, or None for the default one."""
    hash_name: str = MD5
    options: Mapping[str, Any] = field(default_factory=dict, hash=False)
    """The entry's other keys, such as `desc` and `push`."""

    @property
    def is_folder(self) -> bool:
        return self.md5.endswith(".dir")

    @property
    def is_cached(self) -> bool:
        return bool(self.options.get("cache", True))

    @property
    def is_pushed(self) -> bool:
        """Tells whether its options let a push send it."""
        return self.is_cached and bool(self.options.get("push", True))

    def file(self, name: str) -> str:
        """Gives the path in the project of a file that its listing names."""
        return joined(self.path, name)


@dataclass(frozen=True)
class Pointer:
    """The content of a `.dvc` file."""

    outs: list[Out]
    meta: dict[str, Any] = field(default_factory=dict)
    in_conflict: bool = False
    """git could not merge the file. What was read is this branch's side."""
    is_faulty: bool = False
    """evmill can read the file, but it must be written again for DVC's sake."""


def joined(path: str, name: str) -> str:
    """Gives the path of a folder's file. The empty name stands for an output that is a single file."""
    return f"{path}/{name}" if name else path


def pointer_beside(path: str | Path) -> Path:
    """Gives the path of the pointer that `dvc add` would write for a file or folder."""
    return Path(f"{path}.dvc")


def read_pointer(path: Path, hashes: FileHashes) -> Pointer | None:
    """Reads a pointer. One that is absent, or empty as DVC leaves it when it is killed, gives None."""
    if not path.is_file() or not path.stat().st_size:
        return None

    digest = hashes.of_file(str(path))
    content = hashes.remembered(f"pointer {path} {digest}", lambda: _parse(path))
    outs = [out_of(entry, str(path.parent)) for entry in content["outs"] if entry.get("md5")]
    meta = content.get("meta")
    if not isinstance(meta, dict):
        meta = {}
    return Pointer(outs, meta, in_conflict="in_conflict" in content, is_faulty="is_faulty" in content)


def out_of(entry: dict[str, Any], folder: str) -> Out:
    """Converts an entry of a pointer or a lock file, whose path starts from `folder`."""
    return Out(
        path=os.path.normpath(f"{folder}/{entry['path']}"),
        md5=entry["md5"],
        size=entry.get("size"),
        nfiles=entry.get("nfiles"),
        remote=entry.get("remote"),
        hash_name=entry.get("hash", LEGACY_MD5),
        options={key: value for key, value in entry.items() if key not in _VERSION_KEYS},
    )


def write_pointer(repo: Any, path: Path, outs: list[Out], meta: dict[str, Any] | None = None) -> None:
    """Has DVC write a pointer. Without `meta`, the comments and keys that people put into the old file stay."""
    from dvc.dvcfile import SingleStageFile
    from dvc.stage.loader import SingleStageLoader

    kept = {"meta": meta}
    old_text = None
    if meta is None and path.exists():
        kept = _parse(path)
        if "in_conflict" not in kept:
            old_text = path.read_text(encoding="utf-8")

    in_order = sorted(outs, key=lambda out: out.path)
    content = {
        "desc": kept.get("desc"),
        "meta": kept.get("meta"),
        "outs": [_entry_of(out, path.parent) for out in in_order],
    }
    with replacing(path) as partial:  # DVC would empty the file first, and a full disk would leave it so
        file = SingleStageFile(repo, str(partial.absolute()), verify=False)
        file.dump(SingleStageLoader.load_stage(file, content, old_text))


def _parse(path: Path) -> dict[str, Any]:
    """Gives a pointer's `outs`, `meta` and `desc` as JSON values, and the keys `in_conflict` and `is_faulty` if so."""
    from dvc.dvcfile import SingleStageFile
    from dvc.exceptions import DvcException
    from dvc.utils.serialize import parse_yaml

    text = path.read_text(encoding="utf-8", errors="replace")
    flags = {}
    if "\n=======" in text:
        # Stage 2 of git's index is our side. Taking only the marked lines would mix in what git merged of theirs.
        text = git("show", f":2:./{path}", check=False) or "outs: []"
        flags["in_conflict"] = True

    try:
        content = {"outs": []} | parse_yaml(text, str(path))
        for entry in content["outs"]:
            if isinstance(entry["path"], int | float):  # evmill 0.1 wrote a name such as 08 without quotes
                entry["path"] = path.stem
                flags["is_faulty"] = True
            target = os.path.normpath(path.parent / entry["path"])
            if target.startswith(("..", "/")) and entry.get("md5"):
                raise ValueError("it leads out of the project")
        SingleStageFile.validate(content, str(path))
    except (DvcException, KeyError, TypeError, ValueError):
        raise EvmillError(f"{path} is damaged. Restore it with `git checkout HEAD -- '{path}'`.") from None

    kept = {key: content.get(key) for key in ("outs", "meta", "desc")}
    return dict(json.loads(json.dumps(kept, default=str))) | flags


def _entry_of(out: Out, folder: Path) -> dict[str, Any]:
    """Converts a version to an entry of a pointer that lies in `folder`."""
    entry = {"md5": out.md5, "size": out.size, "nfiles": out.nfiles, "remote": out.remote, **out.options}
    entry["path"] = os.path.relpath(out.path, folder)
    entry["hash"] = None if out.hash_name == LEGACY_MD5 else out.hash_name
    return {key: value for key, value in entry.items() if value is not None}
