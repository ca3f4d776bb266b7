"""A release's manifest: hashes of all that went in and came out, and enough of each sequence to compare releases."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from evmill import __version__
from evmill.artifacts.publishing import ReportFigures
from evmill.dataset.reader import open_dataset
from evmill.dataset.sequence import Sequence
from evmill.engine.digests import Digests, digest_of
from evmill.engine.files import source_files
from evmill.engine.stamps import read_stamp
from evmill.errors import EvmillError
from evmill.json_files import FORMAT_VERSION, check_version
from evmill.layout import BUILD, PARAMS, RELEASES, is_junk
from evmill.project.leftovers import strays, unplanned, users_files
from evmill.project.plan import Plan, make_plan
from evmill.project.supply import Supply
from evmill.records.holdings import Holdings
from evmill.records.sources import State
from evmill.tools import git
from evmill.versioning.tags import last_release
from evmill.versioning.tags import released as released
from evmill.versioning.tags import version_numbers as version_numbers

Manifest = dict[str, Any]
_CONTENT = ("events", "triplets", "event_images", "representations", "tables", "depth", "flow")


def finished_plan(digests: Digests, holdings: Holdings | None = None) -> Plan:
    """The plan, if the build is whole and up to date."""
    plan = make_plan(digests, holdings=holdings)
    work = Supply(plan).foresee()
    faults = [*plan.problems.values(), *(f"{job.title}: {reason}." for job, reason in work.stale.items())]
    faults += [f"{job.title}: it is behind git." for job in work.unfetched]
    faults += [source.sentence for source in plan.replay.holdings.having(State.BEHIND)]
    faults += [f"{path} is no longer needed." for path in unplanned(plan)]
    faults += [f"{path} is not evmill's. Move it out of {BUILD}." for path in strays(plan)]
    if faults:
        raise EvmillError("\n".join(["The build is stale or damaged. Run `evmill build` first.", *faults[:5]]))
    return plan


def make_manifest(version: str, plan: Plan, digests: Digests) -> Manifest:
    dataset, holdings = open_dataset(), plan.replay.holdings
    stamps = {job: read_stamp(job.stamp) or {} for job in plan.jobs}
    outputs = {str(job.folder): stamp["outputs"] for job, stamp in stamps.items()}
    files = {f"{folder}/{name}": digest for folder, listed in outputs.items() for name, digest in listed.items()}
    files |= {path: digests.of_file(path) for path in (*(str(job.stamp) for job in plan.jobs), *users_files(plan))}
    beside = {path for job in plan.jobs for path in job.files.values() if path.parts[0] != "data"}
    sources = [file for path in sorted(beside - set(plan.weights.values())) for file in source_files(path, True)]
    folders = [holdings.raw[recording.name] for recording in plan.recordings if recording.name in holdings.raw]
    for source in (source for source in folders if source.md5):
        names = holdings.sources.listing(source.path)
        sources += [f"{source.path}/{name}" for name in names if not any(map(is_junk, name.split("/")))]
    raw_versions = {source.path: source.md5 or source.recorded_md5 for source in folders}
    raw = _raw_of_last_release(raw_versions) | {os.path.relpath(file): digests.of_file(file) for file in sources}
    splits = dict(list(dataset.splits.groupby("sequence")))
    return {
        "format_version": FORMAT_VERSION,
        "version": version,
        "evmill": __version__,
        "settings": plan.params.model_dump(mode="json"),
        "settings_sha256": digests.of(PARAMS),
        "code": {job.rule: stamp["code"] for job, stamp in stamps.items()},
        "libraries": dict(sorted(item for stamp in stamps.values() for item in stamp["libraries"].items())),
        "weights": {
            role: {"path": os.path.relpath(path), "sha256": digests.of(path)} for role, path in plan.weights.items()
        },
        "raw": dict(sorted(raw.items())),
        "raw_versions": raw_versions,
        "outputs": dict(sorted(files.items())),
        "classes": dataset.classes,
        "audit": ReportFigures(BUILD / ReportFigures.name).figures.read().get("audit_figures"),
        "sequences": {view.name: _describe(view, splits.get(view.name), outputs) for view in dataset.views()},
    }


def manifest_at(name: str) -> Manifest:
    """Of a release, or of the current build for `build`."""
    if name == "build":
        digests = Digests()
        return dict(json.loads(json.dumps(make_manifest(name, finished_plan(digests), digests))))
    path = RELEASES / name / "manifest.json"
    text = git("show", f"refs/tags/{name}:./{path.as_posix()}", check=False)
    if not text:
        raise EvmillError(
            f"There is no release {name}. This project has {', '.join(released()) or 'none'}, and `build`."
        )
    manifest: Manifest = json.loads(text)
    check_version(path, manifest.get("format_version"))
    return manifest


def _raw_of_last_release(versions: dict[str, str | None]) -> dict[str, str]:
    """The hashes of raw files that are unchanged since, and perhaps not here."""
    earlier = manifest_at(version) if (version := last_release()) else {}
    same = {folder for folder, md5 in earlier.get("raw_versions", {}).items() if versions.get(folder) == md5}
    return {path: digest for path, digest in earlier.get("raw", {}).items() if "/".join(path.split("/")[:3]) in same}


def _describe(sequence: Sequence, splits: Any, outputs: dict[str, dict[str, str]]) -> dict[str, Any]:
    frames, boxes = sequence.frames, sequence.boxes
    rows = dict(list(boxes.drop(columns="t_us").groupby("frame")))
    labels = [
        (digest_of(rows[frame].to_csv(index=False))[:8] if frame in rows else "empty") if labelled else "-"
        for frame, labelled in zip(frames["frame"].tolist(), frames["labelled"].tolist(), strict=True)
    ]
    content: dict[str, str] = {}
    for step in (step for step in _CONTENT if step in sequence.folders):
        folder = BUILD / sequence.folders[step].relative_to(BUILD.resolve())
        content |= {f"{step}/{name}": digest for name, digest in sorted(outputs[str(folder)].items())}
    by_split = (
        {} if splits is None else {split: _spans(part["frame"].tolist()) for split, part in splits.groupby("split")}
    )
    described = {
        "tags": sequence.tags,
        "frames": _spans(frames["frame"].tolist()),
        "splits": by_split,
        "boxes": len(boxes),
    }
    return described | {"labels": " ".join(labels), "content": content}


def _spans(frames: list[int]) -> list[list[int]]:
    """First and last of each run."""
    return [[int(run[0]), int(run[-1])] for run in np.split(frames, np.flatnonzero(np.diff(frames) != 1) + 1)]


def expand(spans: list[list[int]]) -> list[int]:
    return [frame for first, last in spans for frame in range(first, last + 1)]


def manifest_path(version: str) -> Path:
    return RELEASES / version / "manifest.json"
