"""audit.json: samples that were drawn at random, each with its labels as they were and as a person found them."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from evmill.errors import EvmillError
from evmill.inputs.boxes.corrections_file import ReviewedBox
from evmill.json_files import FORMAT_VERSION, check_version


@dataclass
class AuditedSample:
    sequence: str
    sequence_digest: str
    """Finds the sequence again under another name."""
    frame: int
    t_us: int
    view: str
    labels: list[ReviewedBox]
    """As they were when the sample was drawn. No correction changes them."""
    truth: list[ReviewedBox] | None = None
    """None until a person has accepted the sample."""


@dataclass
class Audit:
    only: str | None
    """The sequence that was drawn from, if not the whole dataset."""
    digest: str
    """Identifies the model's labels of the sequences that were drawn from. Corrections do not change it."""
    population: int
    samples: list[AuditedSample]


def load_audit(path: Path) -> Audit | None:
    return parse_audit(path.read_bytes(), path) if path.exists() else None


def parse_audit(data: bytes, path: Path) -> Audit | None:
    if not data:
        return None
    try:
        content = json.loads(data)
        check_version(path, content.pop("format_version"))
        return Audit(**content | {"samples": [_sample(entry) for entry in content["samples"]]})
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise EvmillError(f"{path} is damaged ({error}). Restore it from git, or delete it and audit again.") from None


def dump_audit(audit: Audit) -> str:
    head = json.dumps({"format_version": FORMAT_VERSION} | vars(audit) | {"samples": []}, ensure_ascii=False)
    lines = [json.dumps(vars(sample), ensure_ascii=False, default=ReviewedBox.as_json) for sample in audit.samples]
    return head.removesuffix("]}") + "\n" + ",\n".join(lines) + "\n]}\n"


def _sample(entry: dict[str, Any]) -> AuditedSample:
    labels = [ReviewedBox.from_json(box) for box in entry["labels"]]
    truth = None if entry["truth"] is None else [ReviewedBox.from_json(box) for box in entry["truth"]]
    place = entry["sequence"], entry["sequence_digest"], entry["frame"], entry["t_us"], entry["view"]
    return AuditedSample(*place, labels, truth)
