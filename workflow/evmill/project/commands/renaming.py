"""Renames a sequence with all that people decided about it, and gives its results their new keys."""

import json
import os
import re
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import yaml

from evmill.config.params import load_params
from evmill.config.pins import RIG_PINS, SPLIT_PINS
from evmill.engine.files import all_files
from evmill.engine.hashes import FileHashes
from evmill.engine.jobs import Job
from evmill.engine.memory import SavedCache
from evmill.engine.stamps import read_stamp, remove_made, restamp, stamps_in
from evmill.errors import EvmillError
from evmill.inputs.recordings.stated import SEQUENCES
from evmill.layout import CORRECTIONS, PARAMS, RAW, check_name, write_atomically
from evmill.project import recording
from evmill.project.commands.removing import check_sequence
from evmill.project.commands.yaml_edits import entries, items, replace_name
from evmill.project.fetching import Fetcher
from evmill.project.plan import Plan, make_plan
from evmill.project.recorded_plan import owner_of
from evmill.steps.scopes import ExportedView, Rig
from evmill.versioning.versions import rig_pointer, sequence_pointer
from evmill.versioning.workspace import RENAME, Workspace


@dataclass(frozen=True)
class _Rename:
    """All that a rename needs to know of the project as it was. It is stored, so that a rerun can finish the work."""

    names: list[str]
    """The old name and the new."""
    rigs: dict[str, str]
    """The new name of each rig that is named after the sequence."""
    folders: dict[str, str]
    """The new place of each result that moves."""
    done: dict[str, str]
    """The old key of each job that was up to date, by its new folder."""


def rename(old: str, new: str, workspace: Workspace) -> None:
    """Renames a sequence. Each step can be done again. Exports, whose files bear the name, are left to a build."""
    stored = SavedCache(RENAME)
    if not stored:
        stored.update(asdict(_prepare(old, new, workspace)))
        stored.save()
    work = _Rename(**stored)
    workspace.dvc.changed += _move_decisions(old, new, work.rigs)
    _move_raw(old, new, workspace)
    _move_results(work.folders, workspace.hashes)
    _move_versions(old, new, work.rigs, work.folders, workspace)
    workspace.save()
    plan = make_plan(workspace)
    _restamp(work.done, plan, old, new)
    workspace.dvc.changed += plan.pin_choices()
    recording.record_finished_jobs(plan)
    workspace.dvc.stage_changes()
    stored.clear()
    stored.save()


def _prepare(old: str, new: str, workspace: Workspace) -> _Rename:
    workspace.catch_up()
    _check(old, new, workspace)
    plan = make_plan(workspace, may_fetch=True)
    has_own_rig = any(found.name == old and not found.manifest.rig for found in plan.recordings)
    if has_own_rig and any(found.rig == old for found in plan.recordings if found.name != old):
        raise EvmillError(f"Other sequences have the rig {old}. Add `rig: {old}` to {SEQUENCES / old}.yaml first.")
    if has_own_rig and any(found.rig == new for found in plan.recordings):
        raise EvmillError(f"{new} is the name of a rig, which {old} would join. Choose another name.")
    views = {old: new, f"{old}@right": f"{new}@right"}
    rigs = {f"{old}@own": f"{new}@own"} | ({old: new} if has_own_rig else {})
    stale = Fetcher(plan).fetch().stale
    folders, done = {}, {}
    for job in (job for job in plan.jobs if owner_of(job.unit)):
        folder = str(job.folder)
        if renamed := (rigs if isinstance(job.unit, Rig) else views).get(job.name):
            folders[folder] = str(job.folder.with_name(renamed))
        if job not in stale:
            done[folders.get(folder, folder)] = job.key
    return _Rename([old, new], rigs, folders, done)


def _check(old: str, new: str, workspace: Workspace) -> None:
    check_sequence(old, workspace)
    if old in workspace.faults:
        raise EvmillError(workspace.faults[old])
    if check_name(new) in load_params().simulate:
        raise EvmillError(f"{new} is the name of a simulated sequence. Choose another name.")
    taken = [RAW / new, Path(f"{RAW / new}.dvc"), *_decisions(new)]
    if path := next((path for path in taken if os.path.lexists(path)), None):
        raise EvmillError(f"{path} exists already. Choose another name, or move that out of the way.")


def _decisions(name: str) -> list[Path]:
    corrections = [CORRECTIONS / f"{name}.json", CORRECTIONS / f"{name}@right.json"]
    return [*corrections, SEQUENCES / f"{name}.yaml", SEQUENCES / f"{name}.yml", SPLIT_PINS / f"{name}.yaml"]


def _move_decisions(old: str, new: str, rigs: dict[str, str]) -> list[Path]:
    """Carries the name into the files of people's decisions, and returns the files that this touched."""

    def in_params(root: yaml.Node) -> Iterator[yaml.Node]:
        yield from (key for key, _ in entries(root, "splits", "sequences"))
        for rig, sources in entries(root, "calibration", "rigs"):
            yield from items(sources)
            if rig.value in rigs:
                yield rig

    def in_pin(root: yaml.Node) -> Iterator[yaml.Node]:
        return (node for _, sources in entries(root) for node in items(sources))

    replace_name(PARAMS, old, new, in_params)
    touched = [path for path in sorted(RIG_PINS.glob("*.yaml")) if replace_name(path, old, new, in_pin)]
    moves = list(zip(_decisions(old), _decisions(new), strict=True))
    moves += [(RIG_PINS / f"{rig}.yaml", RIG_PINS / f"{renamed}.yaml") for rig, renamed in rigs.items()]
    for source, target in moves:
        if source.exists():
            source.rename(target)
            touched += [source, target]
    return touched


def _move_raw(old: str, new: str, workspace: Workspace) -> None:
    source = workspace.raw.pop(old, None)
    if source is None:
        return
    if source.recorded:
        pointer = Path(f"{RAW / new}.dvc")
        write_atomically(pointer, source.pointer.read_text(encoding="utf-8"))  # with what people wrote into it
        workspace.sources.point(replace(source.recorded, path=str(RAW / new)))
    if os.path.lexists(source.path):
        workspace.sources.move(source.path, str(RAW / new))
        workspace.sources.save()
    source.pointer.unlink(missing_ok=True)
    workspace.dvc.changed += [source.pointer, Path(f"{RAW / new}.dvc")]
    workspace.look(new)
    workspace.hide_links()


def _move_results(folders: dict[str, str], hashes: FileHashes) -> None:
    for old, new in folders.items():
        if os.path.isdir(old):
            remove_made(Path(new))
            with hashes.carried({f"{old}/{name}": f"{new}/{name}" for name in all_files(Path(old))}):
                os.rename(old, new)


def _move_versions(old: str, new: str, rigs: dict[str, str], folders: dict[str, str], workspace: Workspace) -> None:
    """Moves the pointers to built data. Their old entries go along, since some of their files may not be here."""
    versions = workspace.versions
    moves = {sequence_pointer(old): sequence_pointer(new)} | {rig_pointer(a): rig_pointer(b) for a, b in rigs.items()}
    for path, pointer in list(versions.pointers.items()):
        meta = _with_new_paths(pointer.meta, old, new)
        for settings in filter(None, meta.get("settings", {}).values()):
            if "sources" in settings and path.parent.name == "rigs":
                settings["sources"] = [new if name == old else name for name in settings["sources"]]
        if path in moves or meta != pointer.meta:
            meta["stamps"] = {folders.get(folder, folder): stamp for folder, stamp in meta["stamps"].items()}
            outs = [replace(out, path=folders.get(out.path, out.path)) for out in pointer.outs]
            versions.write(moves.get(path, path), outs, meta)
            if path in moves:
                versions.remove(path)
    versions.note_moved(folders)


def _restamp(done: dict[str, str], plan: Plan, old: str, new: str) -> None:
    """Gives the jobs that were up to date their new keys. `done` has their old keys, by their new folders."""
    contents: dict[Job, dict[str, str]] = {}
    for job in plan.jobs:
        if str(job.folder) not in done or isinstance(job.unit, ExportedView):
            continue
        paths = [path for path in stamps_in(job.folder) if path.stem in (done[str(job.folder)], job.key)]
        stamp = read_stamp(paths[0]) if paths else None
        if stamp is None:
            continue
        contents[job] = stamp["content"]
        if paths[0] == job.stamp or _bears_name(job, stamp, old) or not contents.keys() >= set(job.inputs.values()):
            continue
        read = {role: contents[other][job.parts[role]] for role, other in job.inputs.items()}
        restamp(paths[0], job.stamp, _with_new_paths(stamp, old, new) | job.recipe | {"read": read})


def _bears_name(job: Job, stamp: dict[str, Any], name: str) -> bool:
    """Tells whether a job's files hold the name. Only a value or a path counts, since it may be an ordinary word."""
    pattern = re.compile(
        rf'"{re.escape(name)}(@right|@own)?"(?!:)|{RAW}/{re.escape(name)}\b|- {re.escape(name)}$', re.M
    )
    texts = (job.folder / file for file in stamp["outputs"] if file.endswith((".json", ".yaml")))
    return any(path.is_file() and pattern.search(path.read_text(encoding="utf-8", errors="replace")) for path in texts)


def _with_new_paths(content: dict[str, Any], old: str, new: str) -> dict[str, Any]:
    text = json.dumps(content, ensure_ascii=False)
    text = re.sub(rf'(?<={RAW}/){re.escape(old)}(?=[/":]|[.,]? |\.")', new, text)
    text = re.sub(rf"(?<={CORRECTIONS}/){re.escape(old)}(?=(@right)?\.json)", new, text)
    text = re.sub(rf"(?<={SEQUENCES}/){re.escape(old)}(?=\.ya?ml)", new, text)
    return dict(json.loads(text))
