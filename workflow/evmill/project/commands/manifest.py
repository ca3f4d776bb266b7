"""Makes a release's manifest: hashes of all that went in and came out, and a summary of each sequence."""

import json
import os
from pathlib import Path
from typing import Any

from evmill import __version__
from evmill.artifacts.publishing import ReportFigures
from evmill.dataset.opening import open_dataset
from evmill.dataset.sequence import Sequence
from evmill.engine.files import source_files
from evmill.engine.hashes import digest_of
from evmill.engine.jobs import Job
from evmill.engine.stamps import Stamp, read_stamp
from evmill.errors import EvmillError
from evmill.json_files import FORMAT_VERSION
from evmill.layout import BUILD, PARAMS, is_junk
from evmill.project.fetching import Fetcher
from evmill.project.leftovers import strays, unplanned, users_files
from evmill.project.plan import Plan, make_plan
from evmill.versioning.releases.label_digests import UNLABELLED, Description, packed_labels
from evmill.versioning.releases.manifests import Manifest, read_manifest, spans_of
from evmill.versioning.releases.tags import last_release
from evmill.versioning.sources import Source, State
from evmill.versioning.workspace import Workspace

_CONTENT_STEPS = ("events", "triplets", "event_images", "representations", "tables", "instances", "depth", "flow")
"""The steps whose files are a sequence's content, so that `evmill diff` reports a change to any of them."""
_MOST_LISTED = 100
"""A folder with more files is not listed, to keep the manifest small. Its stamp or its DVC hash stands for them."""
_MOST_FAULTS_NAMED = 5
"""A message gives at most this many reasons why a build is stale, since one cause can make every job so."""
_LABEL_DIGEST_DIGITS = 8
"""The number of hexadecimal digits that stand for one sample's labels: enough to notice an edit."""


def finished_plan(workspace: Workspace) -> Plan:
    """Gives the plan, and stops unless the build is whole and up to date."""
    plan = make_plan(workspace)
    work = Fetcher(plan).foresee()

    faults = list(plan.problems.values())
    faults += [f"{job.title}: {reason}." for job, reason in work.stale.items()]
    faults += [f"{job.title}: it is behind git." for job in work.unfetched]
    faults += [source.sentence for source in workspace.having(State.BEHIND)]
    faults += [f"{path} is no longer needed." for path in unplanned(plan)]
    faults += [f"{path} is not evmill's. Move it out of {BUILD}." for path in strays(plan)]
    if faults:
        heading = "The build is stale or damaged. Run `evmill build` first."
        raise EvmillError("\n".join([heading, *faults[:_MOST_FAULTS_NAMED]]))
    return plan


def make_manifest(version: str, plan: Plan) -> Manifest:
    """Describes a finished build, in the values that JSON gives back."""
    dataset = open_dataset()
    workspace = plan.workspace
    stamps = {job: read_stamp(job.stamp) or {} for job in plan.jobs}
    outputs_by_folder = {str(job.folder): stamp["outputs"] for job, stamp in stamps.items()}
    output_hashes = _output_hashes(plan, outputs_by_folder)

    raw_folders = [workspace.raw[recording.name] for recording in plan.recordings if recording.name in workspace.raw]
    raw_versions = {source.path: source.md5 or source.recorded_md5 for source in raw_folders}
    raw_hashes = _raw_hashes_of_last_release(raw_versions)
    for file in _input_files(plan, raw_folders):
        raw_hashes[os.path.relpath(file)] = workspace.hashes.of_file(file)

    figures = ReportFigures(BUILD / ReportFigures.name).figures.read()
    splits = dict(list(dataset.splits.groupby("sequence")))
    manifest = {
        "format_version": FORMAT_VERSION,
        "version": version,
        "evmill": __version__,
        "settings": plan.params.model_dump(mode="json"),
        "settings_sha256": workspace.hashes.of_source(PARAMS),
        "code": {job.rule: stamp["code"] for job, stamp in stamps.items()},
        "libraries": _libraries(stamps),
        "weights": _weights(plan),
        "raw": dict(sorted(raw_hashes.items())),
        "raw_versions": raw_versions,
        "outputs": dict(sorted(output_hashes.items())),
        "classes": dataset.classes,
        "verdict": figures["verdict"],
        "audit": figures["audit_figures"],
        "sequences": {view.name: _describe(view, splits.get(view.name), outputs_by_folder) for view in dataset.views()},
    }
    return dict(json.loads(json.dumps(manifest)))


def files_outside_data(plan: Plan) -> set[Path]:
    """Gives the files and folders that the jobs read from anywhere but data/, such as corrections and weights."""
    paths = set()
    for job in plan.jobs:
        paths |= {path for path in job.files.values() if path.parts[0] != "data"}
    return paths


def _output_hashes(plan: Plan, outputs_by_folder: dict[str, dict[str, str]]) -> dict[str, str]:
    """Gives the SHA-256, by path, of every stamp, the files of small folders, and what the user's own rules made."""
    digests: dict[str, str] = {}
    for folder, outputs in outputs_by_folder.items():
        if len(outputs) <= _MOST_LISTED:
            digests |= {f"{folder}/{name}": digest for name, digest in outputs.items()}

    stamp_paths = [str(job.stamp) for job in plan.jobs]
    for path in (*stamp_paths, *users_files(plan)):
        digests[path] = plan.workspace.hashes.of_file(path)
    return digests


def _input_files(plan: Plan, raw_folders: list[Source]) -> list[str]:
    """Lists the files that the jobs read outside data/, except weights, and those of the small raw folders here."""
    files: list[str] = []
    for path in sorted(files_outside_data(plan) - set(plan.weights.values())):
        files += source_files(path, True)

    for source in raw_folders:
        if len(source.listing) > _MOST_LISTED:
            continue
        for name in source.listing:
            if not any(map(is_junk, name.split("/"))):
                files.append(f"{source.path}/{name}")
    return files


def _raw_hashes_of_last_release(raw_versions: dict[str, str | None]) -> dict[str, str]:
    """Gives the hashes of the raw files that are unchanged since the last release, and perhaps not here."""
    version = last_release()
    if version is None:
        return {}

    earlier = read_manifest(version)
    earlier_versions = earlier.get("raw_versions", {})
    unchanged = {folder for folder, md5 in earlier_versions.items() if raw_versions.get(folder) == md5}
    digests = {}
    for path, digest in earlier.get("raw", {}).items():
        folder = "/".join(path.split("/")[:3])  # data/raw/NAME
        if folder in unchanged:
            digests[path] = digest
    return digests


def _libraries(stamps: dict[Job, Stamp]) -> dict[str, str]:
    """Gives the version of each library that any job used, in the order of their names."""
    versions = []
    for stamp in stamps.values():
        versions += stamp["libraries"].items()
    return dict(sorted(versions))


def _weights(plan: Plan) -> dict[str, dict[str, str]]:
    """Gives the path and the SHA-256 of each file of weights, by its setting."""
    weights = {}
    for role, path in plan.weights.items():
        weights[role] = {"path": os.path.relpath(path), "sha256": plan.workspace.hashes.of_source(path)}
    return weights


def _describe(sequence: Sequence, splits: Any, outputs_by_folder: dict[str, dict[str, str]]) -> Description:
    """Sums a sequence up for `evmill diff`. `splits` has its rows of the dataset's table of splits, or is None."""
    frames = sequence.frames["frame"].tolist()
    spans_by_split = {}
    if splits is not None:
        for split, rows in splits.groupby("split"):
            spans_by_split[split] = spans_of(rows["frame"].tolist())

    content = {}
    for step in _CONTENT_STEPS:
        if step in sequence.folders:
            folder = BUILD / sequence.folders[step].relative_to(BUILD.resolve())
            for name, digest in sorted(outputs_by_folder[str(folder)].items()):
                content[f"{step}/{name}"] = digest

    return {
        "tags": sequence.tags,
        "frames": spans_of(frames),
        "splits": spans_by_split,
        "boxes": len(sequence.boxes),
        **packed_labels(frames, _label_digests(sequence)),
        "content": content,
    }


def _label_digests(sequence: Sequence) -> list[str]:
    """Gives a short digest of each sample's boxes, without their times."""
    boxes_by_frame = dict(list(sequence.boxes.drop(columns="t_us").groupby("frame")))
    samples = sequence.frames
    digests = []
    for frame, is_labelled in zip(samples["frame"].tolist(), samples["labelled"].tolist(), strict=True):
        if not is_labelled:
            digests.append(UNLABELLED)
        elif frame in boxes_by_frame:
            text = boxes_by_frame[frame].to_csv(index=False)
            digests.append(digest_of(text)[:_LABEL_DIGEST_DIGITS])
        else:
            digests.append("empty")
    return digests
