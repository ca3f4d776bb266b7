"""Reads the manifest of a release: the hashes of all that went in and came out, and a summary of each sequence."""

import json
from typing import Any

from evmill.errors import EvmillError
from evmill.json_files import check_version
from evmill.versioning.history import at_tag
from evmill.versioning.releases.tags import manifest_path, released

Manifest = dict[str, Any]


def read_manifest(version: str) -> Manifest:
    """Reads a release's manifest at its git tag, whatever is checked out."""
    path = manifest_path(version)
    text = at_tag(version, path)
    if not text:
        known = ", ".join(released()) or "none"
        raise EvmillError(f"There is no release {version}. This project has {known}, and `build`.")

    manifest: Manifest = json.loads(text)
    check_version(path, manifest.get("format_version"))
    return manifest


def expand(spans: list[list[int]]) -> list[int]:
    """Lists the frames of spans, each of which is given by its first and last frame."""
    frames: list[int] = []
    for first, last in spans:
        frames += range(first, last + 1)
    return frames


def spans_of(frames: list[int]) -> list[list[int]]:
    """Gives the first and the last frame of each unbroken run of rising frames."""
    spans: list[list[int]] = []
    for frame in frames:
        if spans and spans[-1][1] == frame - 1:
            spans[-1][1] = frame
        else:
            spans.append([frame, frame])
    return spans
