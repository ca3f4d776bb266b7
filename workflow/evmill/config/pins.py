"""Choices that evmill made once and must not make again: a file for each sequence or rig, so that branches merge."""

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
    at_us: list[int]
    """The middle of each gap between two splits, on the event clock."""
    span_us: tuple[int, int]
    fractions: dict[Split, Share]
    gap_s: float
    """With `fractions`, the settings that they were found for."""
    samples: str
    """The key of the samples that they were found on."""


class SplitPin(Section):
    split: Split | None = None
    cuts: SplitCuts | None = None


class RigPin(Section):
    sequences: list[Name]


_COMMENTS = {
    SplitPin: "How this sequence was split. Commit it; delete it to split the sequence anew.",
    RigPin: "The sequences that calibrate this rig. Commit it; edit it freely.",
}


def read_pins(folder: Path, kind: type[Pin]) -> dict[str, Pin]:
    """Only files that evmill wrote count, since a project may have had a folder of this name before."""
    pins = {}
    for name in sorted(os.listdir(folder)) if folder.is_dir() else ():
        if name.endswith(".yaml") and not name.startswith("."):
            content = _read(folder / name)
            if not content.keys().isdisjoint(kind.model_fields):
                pins[name.removesuffix(".yaml")] = validated(kind, content, folder / name)
    return pins


def write_pin(folder: Path, name: str, pin: SplitPin | RigPin) -> Path:
    content = pin.model_dump(mode="json", exclude_none=True)
    text = yaml.safe_dump(
        content, sort_keys=False, allow_unicode=True, default_flow_style=None if "cuts" in content else False
    )
    write_atomically(path := folder / f"{name}.yaml", f"# {_COMMENTS[type(pin)]}\n{text}")
    return path


def _read(path: Path) -> dict[str, Any]:
    """There may be thousands, so the careful reader gets only those that the quick one refuses."""
    try:
        content = yaml.load(path.read_bytes(), getattr(yaml, "CBaseLoader", yaml.BaseLoader))
    except yaml.YAMLError:
        content = None
    return content if isinstance(content, dict) else read_mapping(path)
