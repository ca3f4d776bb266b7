"""The version that every stored artifact carries, and the JSON files among them."""

import json
from pathlib import Path
from typing import Any

from evmill.errors import EvmillError

FORMAT_VERSION = 1
"""The version of the formats in which artifacts are stored. A file of another version is refused."""


def check_version(path: Path, version: object) -> None:
    """Refuses a file whose format version is not the one that this evmill reads."""
    if version != FORMAT_VERSION:
        raise EvmillError(
            f"{path} has format version {version}, and this evmill reads {FORMAT_VERSION}. Upgrade evmill."
        )


def dump_json(content: Any, indent: int | None = 1) -> str:
    """Gives JSON text that ends in a line break. NumPy values become plain ones, and NaN is refused: JSON has none."""
    text = json.dumps(content, indent=indent, ensure_ascii=False, allow_nan=False, default=lambda value: value.tolist())
    return text + "\n"


def write_json(path: Path, content: dict[str, Any]) -> None:
    """Writes a mapping as JSON, with the format version as its first key."""
    versioned = {"format_version": FORMAT_VERSION, **content}
    path.write_text(dump_json(versioned), encoding="utf-8")


def read_json(path: Path) -> dict[str, Any]:
    """Reads what `write_json` wrote. The format version is checked and taken out."""
    content: dict[str, Any] = json.loads(path.read_bytes())
    check_version(path, content.pop("format_version", None))
    return content
