"""Renames a sequence with all that people decided about it, and gives its results their new keys."""

import json
import os
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import yaml

from evmill.config.pins import RIG_PINS, SPLIT_PINS
from evmill.engine.digests import Digests
from evmill.engine.jobs import Job
from evmill.engine.stamps import read_stamp, remove_made, withdraw, write_stamp
from evmill.errors import EvmillError
from evmill.inputs.recordings.stated import SEQUENCES
from evmill.layout import CORRECTIONS, PARAMS, RAW, RIGS, SPLITS, check_name
from evmill.project import bookkeeping
from evmill.project.plan import Plan, make_plan
from evmill.project.replay import owner_of
from evmill.project.supply import Supply
from evmill.records.holdings import Holdings
from evmill.records.memory import Memory
from evmill.records.pointers import write_pointer, write_source_pointer
from evmill.records.sources import keep_out_of_git
from evmill.records.versions import rig_pointer, sequence_pointer
from evmill.steps.scopes import ExportedView, Rig
from evmill.versioning.removing import check_sequence
from evmill.versioning.yaml_edits import entries, items, replace_name


def rename(old: str, new: str, holdings: Holdings) -> None:
    """Exports, whose files bear the name, are left to the next build."""
    _check(old, new, holdings)
    before = make_plan(holdings.digests, may_fetch=True, holdings=holdings)
    stale = Supply(before).fetch().stale
    has_own_rig = any(recording.name == old and not recording.manifest.rig for recording in before.recordings)
    if has_own_rig and any(recording.rig == old for recording in before.recordings if recording.name != old):
        raise EvmillError(f"Other sequences have the rig {old}. Add `rig: {old}` to {SEQUENCES / old}.yaml first.")
    if has_own_rig and any(recording.rig == new for recording in before.recordings):
        raise EvmillError(f"{new} is the name of a rig, which {old} would join. Choose another name.")
    names = {old: new, f"{old}@right": f"{new}@right"}
    rigs = {f"{old}@own": f"{new}@own"} | ({old: new} if has_own_rig else {})
    done = [job for job in before.jobs if job not in stale and owner_of(job.unit)]
    touched = _move_decisions(old, new, rigs)
    folders = {}
    for job in before.jobs:
        renamed = (rigs if isinstance(job.unit, Rig) else names).get(job.name)
        folders[job] = job.folder.with_name(renamed) if renamed else job.folder
    _move_raw(old, new, holdings)
    _move_results(folders, holdings.digests)
    _move_versions(old, new, rigs, {str(job.folder): str(folder) for job, folder in folders.items()}, holdings)
    holdings.stage(*touched)
    holdings.save(has_planned=False)
    holdings = Holdings(Digests(), holdings.tell)
    holdings.survey()
    after = make_plan(holdings.digests, holdings=holdings)
    _restamp({folders[job]: job for job in done}, after, old, new)
    pins = after.pin_choices()
    bookkeeping.record_finished_jobs(after)
    holdings.stage(*pins)
    holdings.save()
    under_way = Memory("rename")
    under_way.clear()
    under_way.save()


def _check(old: str, new: str, holdings: Holdings) -> None:
    check_sequence(old, holdings)
    if old in holdings.faults:
        raise EvmillError(holdings.faults[old])
    check_name(new)
    taken = [RAW / new, Path(f"{RAW / new}.dvc")]
    under_way = Memory("rename")
    if under_way.get("names") != [old, new]:  # else it was cut short, and these are the old name's files
        taken += _decisions(new)
    if path := next((path for path in taken if os.path.lexists(path)), None):
        raise EvmillError(f"{path} exists already. Choose another name, or move that out of the way.")
    under_way["names"] = [old, new]
    under_way.save()


def _decisions(name: str) -> list[Path]:
    corrections = [CORRECTIONS / f"{name}.json", CORRECTIONS / f"{name}@right.json"]
    return [*corrections, SEQUENCES / f"{name}.yaml", SEQUENCES / f"{name}.yml", SPLIT_PINS / f"{name}.yaml"]


def _move_decisions(old: str, new: str, rigs: dict[str, str]) -> list[Path]:
    """Returns the files that it touched."""

    def in_params(root: yaml.Node) -> Iterator[yaml.Node]:
        yield from (key for key, _ in entries(root, "splits", "sequences"))
        yield from in_rigs(root, "calibration", "rigs")

    def in_rigs(root: yaml.Node, *keys: str) -> Iterator[yaml.Node]:
        for rig, sources in entries(root, *keys):
            yield from items(sources)
            if rig.value in rigs:
                yield rig

    def in_pin(root: yaml.Node) -> Iterator[yaml.Node]:
        return (node for _, sources in entries(root) for node in items(sources))

    replace_name(PARAMS, old, new, in_params)
    replace_name(RIGS, old, new, in_rigs)
    replace_name(SPLITS, old, new, lambda root: (key for key, _ in entries(root)))
    touched = [path for path in sorted(RIG_PINS.glob("*.yaml")) if replace_name(path, old, new, in_pin)]
    moves = list(zip(_decisions(old), _decisions(new), strict=True))
    moves += [(RIG_PINS / f"{rig}.yaml", RIG_PINS / f"{renamed}.yaml") for rig, renamed in rigs.items()]
    for source, target in moves:
        if source.exists():
            source.rename(target)
            touched += [source, target]
    return touched


def _move_raw(old: str, new: str, holdings: Holdings) -> None:
    source, pointer = holdings.raw[old], Path(f"{RAW / old}.dvc")
    keep_out_of_git(RAW / new)
    if source.recorded:
        pointer.rename(f"{RAW / new}.dvc")
        write_source_pointer(replace(source.recorded, path=str(RAW / new)))
        holdings.sources.changed += [pointer, Path(f"{RAW / new}.dvc")]
    if os.path.lexists(RAW / old):
        holdings.sources.move(str(RAW / old), str(RAW / new))


def _move_results(folders: dict[Job, Path], digests: Digests) -> None:
    for job, folder in folders.items():
        if folder != job.folder and job.folder.is_dir():
            known = {
                name: digests.of_file(f"{job.folder}/{name}")
                for name in (read_stamp(job.stamp) or {}).get("outputs", ())
                if (job.folder / name).is_file()
            }
            remove_made(folder)
            job.folder.rename(folder)
            for name, digest in known.items():
                digests.learn(f"{folder}/{name}", digest)


def _move_versions(old: str, new: str, rigs: dict[str, str], folders: dict[str, str], holdings: Holdings) -> None:
    """Their old entries go along, since some of the files that they list may not be here."""
    versions = holdings.versions
    moves = {sequence_pointer(old): sequence_pointer(new)} | {rig_pointer(a): rig_pointer(b) for a, b in rigs.items()}
    for path, pointer in list(versions.pointers.items()):
        meta = _with_new_paths(pointer.meta, old, new)
        for settings in filter(None, meta.get("settings", {}).values()):
            if "sources" in settings and path.parent.name == "rigs":
                settings["sources"] = [new if name == old else name for name in settings["sources"]]
        if path in moves or meta != pointer.meta:
            meta["stamps"] = {folders.get(folder, folder): stamp for folder, stamp in meta["stamps"].items()}
            outs = [replace(out, path=folders.get(out.path, out.path)) for out in pointer.outs]
            versions.remove(path)
            write_pointer(moves.get(path, path), outs, meta)
            versions.changed.append(moves.get(path, path))
    versions.note_moved(folders)


def _restamp(done: dict[Path, Job], plan: Plan, old: str, new: str) -> None:
    """`done` has the jobs that were up to date, by their new folders."""
    contents: dict[Job, dict[str, str]] = {}
    for job in plan.jobs:
        earlier = done.get(job.folder)
        path = job.folder / f"{earlier.key}.done" if earlier else None
        stamp = read_stamp(path) if path else None
        if path is None or stamp is None or isinstance(job.unit, ExportedView):
            continue
        contents[job] = stamp["content"]
        if path == job.stamp or _bears_name(job, stamp, old) or not contents.keys() >= set(job.inputs.values()):
            continue
        read = {role: contents[other][job.parts[role]] for role, other in job.inputs.items()}
        withdraw(path)
        write_stamp(path.with_suffix(".was"), _with_new_paths(stamp, old, new) | job.recipe | {"read": read})
        path.with_suffix(".was").rename(job.stamp)


def _bears_name(job: Job, stamp: dict[str, Any], name: str) -> bool:
    """Then it must be made again. Only a value or a path counts, since the name may be an ordinary word."""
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
