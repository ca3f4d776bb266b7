"""Reads and writes audit.json: samples drawn at random, with their labels as they were and as a person found them."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from evmill.errors import EvmillError
from evmill.inputs.boxes.corrections_file import ReviewedBox
from evmill.json_files import FORMAT_VERSION, check_version


@dataclass
class AuditedSample:
    """One sample of an audit."""

    sequence: str
    sequence_digest: str
    """A hash that finds the sequence again under another name."""
    frame: int
    t_us: int
    view: str
    labels: list[ReviewedBox]
    """The boxes as they were when the sample was drawn. No correction changes them."""
    truth: list[ReviewedBox] | None = None
    """The boxes as a person found them, or None until they have accepted the sample."""


@dataclass
class Audit:
    """A random draw of samples for a person to check."""

    only: str | None
    """The sequence that was drawn from, if not the whole dataset."""
    digest: str
    """A hash of the model's labels of the sequences that were drawn from. Corrections do not change it."""
    population: int
    """The number of labelled samples that were drawn from."""
    samples: list[AuditedSample]


def load_audit(path: Path) -> Audit | None:
    """Reads an audit, or gives None if there is no such file."""
    return parse_audit(path.read_bytes(), path) if path.exists() else None


def parse_audit(data: bytes, path: Path) -> Audit | None:
    """Parses the bytes of an audit file, or gives None if there are none. `path` names the file in errors."""
    if not data:
        return None
    try:
        content = json.loads(data)
        check_version(path, content.pop("format_version"))
        content["samples"] = [_parse_sample(entry) for entry in content["samples"]]
        return Audit(**content)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise EvmillError(f"{path} is damaged ({error}). Restore it from git, or delete it and audit again.") from None


def dump_audit(audit: Audit) -> str:
    """Gives the text of an audit file, with one line for each sample."""
    without_samples = {"format_version": FORMAT_VERSION, **vars(audit), "samples": []}
    opening = json.dumps(without_samples, ensure_ascii=False).removesuffix("]}")
    lines = [json.dumps(vars(sample), ensure_ascii=False, default=ReviewedBox.as_json) for sample in audit.samples]
    return opening + "\n" + ",\n".join(lines) + "\n]}\n"


def _parse_sample(entry: dict[str, Any]) -> AuditedSample:
    labels = [ReviewedBox.from_json(box) for box in entry["labels"]]
    truth = None
    if entry["truth"] is not None:
        truth = [ReviewedBox.from_json(box) for box in entry["truth"]]
    return AuditedSample(
        sequence=entry["sequence"],
        sequence_digest=entry["sequence_digest"],
        frame=entry["frame"],
        t_us=entry["t_us"],
        view=entry["view"],
        labels=labels,
        truth=truth,
    )
