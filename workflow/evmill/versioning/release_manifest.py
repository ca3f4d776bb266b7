"""A release's manifest: hashes of all that went in and came out, and enough of each sequence to compare releases."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from evmill import __version__
from evmill.dataset.reader import open_dataset
from evmill.dataset.sequence import Sequence
from evmill.engine.digests import Digests, digest_of
from evmill.engine.files import source_files
from evmill.engine.staleness import stale_jobs
from evmill.engine.stamps import read_stamp
from evmill.errors import EvmillError
from evmill.layout import BUILD, PARAMS, RAW, RELEASES
from evmill.project.leftovers import strays, unplanned
from evmill.project.plan import Plan, make_plan
from evmill.storage.json_files import FORMAT_VERSION, check_version
from evmill.tools import git

Manifest = dict[str, Any]
_CONTENT = ("events", "triplets", "event_images", "representations", "tables", "depth", "flow")


def finished_plan(digests: Digests) -> Plan:
    """The plan, if the build is whole and up to date."""
    plan = make_plan(digests)
    stale = stale_jobs(plan.jobs, digests)
    faults = [*plan.problems.values(), *(f"{job.title}: {reason}." for job, reason in stale.items())]
    faults += [f"{path} is no longer needed." for path in unplanned(plan)]
    faults += [f"{path} is not evmill's. Move it out of {BUILD}." for path in strays(plan)]
    if faults:
        raise EvmillError("\n".join(["The build is stale or damaged. Run `evmill build` first.", *faults[:5]]))
    return plan


def make_manifest(version: str, plan: Plan, digests: Digests) -> Manifest:
    dataset, files = open_dataset(), dict[str, str]()
    stamps = {job: read_stamp(job.stamp) or {} for job in plan.jobs}
    for job, stamp in stamps.items():
        listed = stamp["outputs"]
        files |= {f"{job.folder.as_posix()}/{name}": digest for name, digest in listed.items()}
        files[job.stamp.as_posix()] = digests.of_file(str(job.stamp))
    folders = [recording.folder for recording in plan.recordings if recording.folder.parent == RAW]
    beside = {
        p for job in plan.jobs for p in job.files.values() if p.parts[0] != "data" and p not in plan.weights.values()
    }
    sources = [file for path in (*folders, *sorted(beside)) for file in source_files(path, everything=True)]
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
        "raw": {os.path.relpath(file): digests.of_file(file) for file in sources},
        "outputs": dict(sorted(files.items())),
        "classes": dataset.classes,
        "sequences": {view.name: _describe(view, splits.get(view.name), files) for view in dataset.views()},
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


def version_numbers(name: str) -> tuple[int, ...] | None:
    parts = name[1:].split(".")
    is_valid = name.startswith("v") and len(parts) == 3 and all(part.isascii() and part.isdecimal() for part in parts)
    return tuple(map(int, parts)) if is_valid else None


def released(reachable_only: bool = False) -> list[str]:
    """The tags that `evmill release` made, oldest first."""
    tags = git("tag", "--list", "v*", *(["--merged", "HEAD"] if reachable_only else []), check=False).split()
    tags = [tag for tag in tags if version_numbers(tag)]
    own = [tag for tag in tags if git("ls-tree", f"refs/tags/{tag}", f"{RELEASES}/{tag}/manifest.json", check=False)]
    return sorted(own, key=lambda tag: version_numbers(tag) or ())


def _describe(sequence: Sequence, splits: Any, files: dict[str, str]) -> dict[str, Any]:
    frames, boxes = sequence.frames, sequence.boxes
    rows = dict(list(boxes.drop(columns="t_us").groupby("frame")))
    labels = [
        (digest_of(rows[frame].to_csv(index=False))[:8] if frame in rows else "empty") if labelled else "-"
        for frame, labelled in zip(frames["frame"].tolist(), frames["labelled"].tolist(), strict=True)
    ]
    content: dict[str, str] = {}
    for step in (step for step in _CONTENT if step in sequence.folders):
        folder = BUILD / sequence.folders[step].relative_to(BUILD.resolve())
        content |= {
            f"{step}/{name}": files[path]
            for name in sorted(os.listdir(folder))
            if not name.endswith(".done") and (path := (folder / name).as_posix()) in files
        }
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
