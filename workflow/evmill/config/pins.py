"""Reads and writes pins: choices that evmill made once and must not make again.

There is a file for each sequence or rig, so that branches merge.
"""

import os
from pathlib import Path
from typing import Any, TypeVar

import yaml

from evmill.config.fields import Name, Share
from evmill.config.schema import Section, validated
from evmill.config.splits import Split
from evmill.config.yaml_file import read_mapping
from evmill.layout import write_atomically

SPLIT_PINS = Path("splits")
RIG_PINS = Path("rigs")

Pin = TypeVar("Pin", bound=Section)


class SplitCuts(Section):
    """Holds the instants at which a sequence is cut into splits, and what they were found for."""

    at_us: list[int]
    """The middle of each gap between two splits, on the event clock."""
    span_us: tuple[int, int]
    fractions: dict[Split, Share]
    gap_s: float
    """This and `fractions` are the settings that the cuts were found for."""
    samples: str
    """The key of the samples that the cuts were found on."""


class SplitPin(Section):
    """Holds how one sequence was split: whole into one split, or at some cuts."""

    split: Split | None = None
    cuts: SplitCuts | None = None


class RigPin(Section):
    """Names the sequences that a rig is calibrated on."""

    sequences: list[Name]


_COMMENTS = {
    SplitPin: "How this sequence was split. Commit it; delete it to split the sequence anew.",
    RigPin: "The sequences that calibrate this rig. Commit it; edit it freely.",
}


def read_pins(folder: Path, kind: type[Pin]) -> dict[str, Pin]:
    """Reads a folder's pins, by the name of their sequence or rig.

    A file with none of a pin's keys is passed over, since a project may have had a folder of this name before.
    """
    if not folder.is_dir():
        return {}

    pins = {}
    for name in sorted(os.listdir(folder)):
        if not name.endswith(".yaml") or name.startswith("."):
            continue
        content = _read_quickly(folder / name)
        if any(key in content for key in kind.model_fields):
            pins[name.removesuffix(".yaml")] = validated(kind, content, folder / name)
    return pins


def write_pin(folder: Path, name: str, pin: SplitPin | RigPin) -> Path:
    """Writes the pin of a sequence or rig, under a comment that explains it, and returns its file."""
    content = pin.model_dump(mode="json", exclude_none=True)
    flow_style = None if "cuts" in content else False  # None puts each list of numbers on one line
    text = yaml.safe_dump(content, sort_keys=False, allow_unicode=True, default_flow_style=flow_style)
    path = folder / f"{name}.yaml"
    write_atomically(path, f"# {_COMMENTS[type(pin)]}\n{text}")
    return path


def _read_quickly(path: Path) -> dict[str, Any]:
    """Reads a pin with PyYAML's quickest loader, as there may be thousands. `read_mapping` gets what that refuses."""
    try:
        content = yaml.load(path.read_bytes(), getattr(yaml, "CBaseLoader", yaml.BaseLoader))
    except yaml.YAMLError:
        content = None
    return content if isinstance(content, dict) else read_mapping(path)
