"""Makes a release's manifest: hashes of all that went in and came out, and a summary of each sequence."""

import json
import os
from typing import Any

from evmill import __version__
from evmill.artifacts.publishing import ReportFigures
from evmill.dataset.opening import open_dataset
from evmill.dataset.sequence import Sequence
from evmill.engine.files import source_files
from evmill.engine.hashes import digest_of
from evmill.engine.stamps import read_stamp
from evmill.errors import EvmillError
from evmill.json_files import FORMAT_VERSION
from evmill.layout import BUILD, PARAMS, is_junk
from evmill.project.fetching import Fetcher
from evmill.project.leftovers import strays, unplanned, users_files
from evmill.project.plan import Plan, make_plan
from evmill.versioning.releases.label_digests import packed_labels
from evmill.versioning.releases.manifests import Manifest, read_manifest, spans_of
from evmill.versioning.releases.tags import last_release
from evmill.versioning.sources import State
from evmill.versioning.workspace import Workspace

_CONTENT = ("events", "triplets", "event_images", "representations", "tables", "instances", "depth", "flow")
_MOST_LISTED = 100
"""A folder with more files is not listed, to keep the manifest small. Its stamp or its DVC hash stands for them."""


def finished_plan(workspace: Workspace) -> Plan:
    """Gives the plan, and stops unless the build is whole and up to date."""
    plan = make_plan(workspace)
    work = Fetcher(plan).foresee()
    faults = [*plan.problems.values(), *(f"{job.title}: {reason}." for job, reason in work.stale.items())]
    faults += [f"{job.title}: it is behind git." for job in work.unfetched]
    faults += [source.sentence for source in workspace.having(State.BEHIND)]
    faults += [f"{path} is no longer needed." for path in unplanned(plan)]
    faults += [f"{path} is not evmill's. Move it out of {BUILD}." for path in strays(plan)]
    if faults:
        raise EvmillError("\n".join(["The build is stale or damaged. Run `evmill build` first.", *faults[:5]]))
    return plan


def make_manifest(version: str, plan: Plan) -> Manifest:
    """Describes a finished build, in the values that JSON gives back."""
    dataset = open_dataset()
    workspace, hashes = plan.workspace, plan.workspace.hashes
    stamps = {job: read_stamp(job.stamp) or {} for job in plan.jobs}
    outputs = {str(job.folder): stamp["outputs"] for job, stamp in stamps.items()}
    short = {folder: listed for folder, listed in outputs.items() if len(listed) <= _MOST_LISTED}
    files = {f"{folder}/{name}": digest for folder, listed in short.items() for name, digest in listed.items()}
    files |= {path: hashes.of_file(path) for path in (*(str(job.stamp) for job in plan.jobs), *users_files(plan))}
    beside = {path for job in plan.jobs for path in job.files.values() if path.parts[0] != "data"}
    sources = [file for path in sorted(beside - set(plan.weights.values())) for file in source_files(path, True)]
    folders = [workspace.raw[recording.name] for recording in plan.recordings if recording.name in workspace.raw]
    for source in (source for source in folders if len(source.listing) <= _MOST_LISTED):
        sources += [f"{source.path}/{name}" for name in source.listing if not any(map(is_junk, name.split("/")))]
    raw_versions = {source.path: source.md5 or source.recorded_md5 for source in folders}
    raw = _raw_of_last_release(raw_versions) | {os.path.relpath(file): hashes.of_file(file) for file in sources}
    figures = ReportFigures(BUILD / ReportFigures.name).figures.read()
    splits = dict(list(dataset.splits.groupby("sequence")))
    manifest = {
        "format_version": FORMAT_VERSION,
        "version": version,
        "evmill": __version__,
        "settings": plan.params.model_dump(mode="json"),
        "settings_sha256": hashes.of_source(PARAMS),
        "code": {job.rule: stamp["code"] for job, stamp in stamps.items()},
        "libraries": dict(sorted(item for stamp in stamps.values() for item in stamp["libraries"].items())),
        "weights": {
            role: {"path": os.path.relpath(path), "sha256": hashes.of_source(path)}
            for role, path in plan.weights.items()
        },
        "raw": dict(sorted(raw.items())),
        "raw_versions": raw_versions,
        "outputs": dict(sorted(files.items())),
        "classes": dataset.classes,
        "verdict": figures["verdict"],
        "audit": figures["audit_figures"],
        "sequences": {view.name: _describe(view, splits.get(view.name), outputs) for view in dataset.views()},
    }
    return dict(json.loads(json.dumps(manifest)))


def _raw_of_last_release(versions: dict[str, str | None]) -> dict[str, str]:
    """Gives the hashes of the raw files that are unchanged since the last release, and perhaps not here."""
    earlier = read_manifest(version) if (version := last_release()) else {}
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
        {} if splits is None else {split: spans_of(part["frame"].tolist()) for split, part in splits.groupby("split")}
    )
    described = {
        "tags": sequence.tags,
        "frames": spans_of(frames["frame"].tolist()),
        "splits": by_split,
        "boxes": len(boxes),
    }
    return described | packed_labels(frames["frame"].tolist(), labels) | {"content": content}
