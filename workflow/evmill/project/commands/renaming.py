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
from evmill.engine.stamps import read_stamp, remove_result, restamp, stamps_in
from evmill.errors import EvmillError
from evmill.inputs.recordings.stated import SEQUENCES
from evmill.layout import CORRECTIONS, PARAMS, RAW, check_name, write_atomically
from evmill.project import recording
from evmill.project.commands.removing import check_sequence, corrections_of
from evmill.project.commands.yaml_edits import entries, items, replace_name
from evmill.project.fetching import Fetcher
from evmill.project.plan import Plan, make_plan
from evmill.project.recorded_plan import owner_of
from evmill.steps.scopes import ExportedView, Rig
from evmill.versioning.store.pointers import pointer_beside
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
    """The new folder of each result that moves, by its old one."""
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
    """Checks a rename, brings the clone up to date with git, and works out what has to move."""
    workspace.catch_up()
    _check_names(old, new, workspace)
    plan = make_plan(workspace, may_fetch=True)
    rigs = _renamed_rigs(old, new, plan)
    views = {old: new, f"{old}@right": f"{new}@right"}
    stale = Fetcher(plan).fetch().stale

    folders = {}
    done = {}
    for job in plan.jobs:
        if not owner_of(job.unit):  # it is of the whole dataset
            continue
        folder = str(job.folder)
        new_names = rigs if isinstance(job.unit, Rig) else views
        if job.name in new_names:
            folders[folder] = str(job.folder.with_name(new_names[job.name]))
        if job not in stale:
            done[folders.get(folder, folder)] = job.key
    return _Rename([old, new], rigs, folders, done)


def _renamed_rigs(old: str, new: str, plan: Plan) -> dict[str, str]:
    """Gives the new name of each rig that is named after the sequence, and stops if another sequence is in the way."""
    rigs = {f"{old}@own": f"{new}@own"}
    has_own_rig = any(found.name == old and not found.manifest.rig for found in plan.recordings)
    if not has_own_rig:
        return rigs

    if any(found.rig == old for found in plan.recordings if found.name != old):
        raise EvmillError(f"Other sequences have the rig {old}. Add `rig: {old}` to {SEQUENCES / old}.yaml first.")
    if any(found.rig == new for found in plan.recordings):
        raise EvmillError(f"{new} is the name of a rig, which {old} would join. Choose another name.")
    return rigs | {old: new}


def _check_names(old: str, new: str, workspace: Workspace) -> None:
    """Stops unless `old` is a sequence without a fault, and `new` is a valid name that nothing has yet."""
    check_sequence(old, workspace)
    if old in workspace.faults:
        raise EvmillError(workspace.faults[old])
    if check_name(new) in load_params().simulate:
        raise EvmillError(f"{new} is the name of a simulated sequence. Choose another name.")
    for path in (RAW / new, pointer_beside(RAW / new), *_decision_files(new)):
        if os.path.lexists(path):
            raise EvmillError(f"{path} exists already. Choose another name, or move that out of the way.")


def _decision_files(name: str) -> list[Path]:
    """Lists the files that are named after a sequence, and may hold its corrections, its settings or its split."""
    return [*corrections_of(name), SEQUENCES / f"{name}.yaml", SEQUENCES / f"{name}.yml", SPLIT_PINS / f"{name}.yaml"]


def _move_decisions(old: str, new: str, rigs: dict[str, str]) -> list[Path]:
    """Carries the name into the files of people's decisions, and returns the files that this touched."""
    replace_name(PARAMS, old, new, lambda root: _names_in_params(root, rigs))
    touched = []
    for path in sorted(RIG_PINS.glob("*.yaml")):
        if replace_name(path, old, new, _names_in_rig_pin):
            touched.append(path)

    moves = list(zip(_decision_files(old), _decision_files(new), strict=True))
    for old_rig, new_rig in rigs.items():
        moves.append((RIG_PINS / f"{old_rig}.yaml", RIG_PINS / f"{new_rig}.yaml"))
    for source, target in moves:
        if source.exists():
            source.rename(target)
            touched += [source, target]
    return touched


def _names_in_params(root: yaml.Node, rigs: dict[str, str]) -> Iterator[yaml.Node]:
    """Yields the scalars of params.yaml that name a sequence, or one of these rigs."""
    for sequence, _ in entries(root, "splits", "sequences"):
        yield sequence
    for rig, sequences in entries(root, "calibration", "rigs"):
        yield from items(sequences)
        if rig.value in rigs:
            yield rig


def _names_in_rig_pin(root: yaml.Node) -> Iterator[yaml.Node]:
    """Yields the scalars of a rig's pin that name a sequence."""
    for _, sequences in entries(root):
        yield from items(sequences)


def _move_raw(old: str, new: str, workspace: Workspace) -> None:
    """Moves a raw folder. Its new pointer is written first and its old one deleted last, so it always has one."""
    source = workspace.raw.pop(old, None)
    if source is None:
        return

    new_path = str(RAW / new)
    new_pointer = pointer_beside(new_path)
    if source.recorded:
        write_atomically(new_pointer, source.pointer.read_text(encoding="utf-8"))  # with what people wrote into it
        workspace.sources.update_pointer(replace(source.recorded, path=new_path))
    if os.path.lexists(source.path):
        workspace.sources.move(source.path, new_path)
        workspace.sources.save()
    source.pointer.unlink(missing_ok=True)

    workspace.dvc.changed += [source.pointer, new_pointer]
    workspace.look(new)
    workspace.hide_links()


def _move_results(folders: dict[str, str], hashes: FileHashes) -> None:
    """Renames the jobs' folders, given as {old: new}, and keeps what is known of their files' hashes."""
    for old, new in folders.items():
        if os.path.isdir(old):
            remove_result(Path(new))
            moves = {f"{old}/{name}": f"{new}/{name}" for name in all_files(Path(old))}
            with hashes.carried(moves):
                os.rename(old, new)


def _move_versions(old: str, new: str, rigs: dict[str, str], folders: dict[str, str], workspace: Workspace) -> None:
    """Moves the pointers to built data. Their old entries go along, since some of their files may not be here."""
    versions = workspace.versions
    moves = {sequence_pointer(old): sequence_pointer(new)}
    for old_rig, new_rig in rigs.items():
        moves[rig_pointer(old_rig)] = rig_pointer(new_rig)

    for path, pointer in list(versions.pointers.items()):
        meta = _with_new_paths(pointer.meta, old, new)
        if path.parent.name == "rigs":
            _rename_rig_source(meta, old, new)
        if path not in moves and meta == pointer.meta:
            continue

        meta["stamps"] = {folders.get(folder, folder): stamp for folder, stamp in meta["stamps"].items()}
        outs = [replace(out, path=folders.get(out.path, out.path)) for out in pointer.outs]
        versions.write(moves.get(path, path), outs, meta)
        if path in moves:
            versions.remove(path)
    versions.note_moved(folders)


def _rename_rig_source(meta: dict[str, Any], old: str, new: str) -> None:
    """Renames a sequence wherever the settings in a rig's pointer list it as one that the rig is calibrated on."""
    for settings in meta.get("settings", {}).values():
        if settings and "sources" in settings:
            settings["sources"] = [new if name == old else name for name in settings["sources"]]


def _restamp(done: dict[str, str], plan: Plan, old: str, new: str) -> None:
    """Gives the jobs that were up to date their new keys. `done` has their old keys, by their new folders."""
    contents: dict[Job, dict[str, str]] = {}
    for job in plan.jobs:
        old_key = done.get(str(job.folder))
        if old_key is None or isinstance(job.unit, ExportedView):
            continue
        paths = [path for path in stamps_in(job.folder) if path.stem in (old_key, job.key)]
        stamp = read_stamp(paths[0]) if paths else None
        if stamp is None:
            continue

        contents[job] = stamp["content"]
        has_new_key = paths[0] == job.stamp
        knows_inputs = contents.keys() >= set(job.inputs.values())
        if has_new_key or _outputs_hold_name(job, stamp, old) or not knows_inputs:
            continue

        read = {role: contents[other][job.parts[role]] for role, other in job.inputs.items()}
        new_stamp = _with_new_paths(stamp, old, new) | job.recipe | {"read": read}
        restamp(paths[0], job.stamp, new_stamp)


def _outputs_hold_name(job: Job, stamp: dict[str, Any], name: str) -> bool:
    """Tells whether a job's files hold the name. Only a value or a path counts, since it may be an ordinary word."""
    escaped = re.escape(name)
    json_value = rf'"{escaped}(@right|@own)?"(?!:)'
    raw_path = rf"{RAW}/{escaped}\b"
    yaml_item = rf"- {escaped}$"
    pattern = re.compile(f"{json_value}|{raw_path}|{yaml_item}", re.MULTILINE)

    for file in stamp["outputs"]:
        path = job.folder / file
        is_text = file.endswith((".json", ".yaml")) and path.is_file()
        if is_text and pattern.search(path.read_text(encoding="utf-8", errors="replace")):
            return True
    return False


def _with_new_paths(content: dict[str, Any], old: str, new: str) -> dict[str, Any]:
    """Copies a JSON value, with the new name in the paths of the raw folder, the corrections and the settings."""
    escaped = re.escape(old)
    text = json.dumps(content, ensure_ascii=False)
    # The raw folder's name ends at a slash, at the string's end, or where a sentence that names it goes on or ends.
    text = re.sub(rf'(?<={RAW}/){escaped}(?=[/":]|[.,]? |\.")', new, text)
    text = re.sub(rf"(?<={CORRECTIONS}/){escaped}(?=(@right)?\.json)", new, text)
    text = re.sub(rf"(?<={SEQUENCES}/){escaped}(?=\.ya?ml)", new, text)
    return dict(json.loads(text))
