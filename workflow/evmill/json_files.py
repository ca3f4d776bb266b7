"""The version that every stored artifact carries, and the JSON files among them."""

import json
from pathlib import Path
from typing import Any

from evmill.errors import EvmillError

FORMAT_VERSION = 1


def check_version(path: Path, version: object) -> None:
    if version != FORMAT_VERSION:
        raise EvmillError(
            f"{path} has format version {version}, and this evmill reads {FORMAT_VERSION}. Upgrade evmill."
        )


def dump_json(content: Any, indent: int | None = 1) -> str:
    """NumPy values become plain ones. NaN is refused, since JSON has none."""
    return json.dumps(content, indent=indent, ensure_ascii=False, allow_nan=False, default=lambda v: v.tolist()) + "\n"


def write_json(path: Path, content: dict[str, Any]) -> None:
    path.write_text(dump_json({"format_version": FORMAT_VERSION, **content}), encoding="utf-8")


def read_json(path: Path) -> dict[str, Any]:
    content: dict[str, Any] = json.loads(path.read_bytes())
    check_version(path, content.pop("format_version", None))
    return content
