"""Brings a project whose dvc.yaml owns all of data/build to a pointer for each sequence and rig.

No raw or built file is moved or deleted. Each step can be done again, and leaves a project that works.
"""

import io
from pathlib import Path
from typing import Any

from evmill.config.pins import RIG_PINS, SPLIT_PINS, RigPin, SplitPin, read_pins, write_pin
from evmill.errors import EvmillError
from evmill.layout import BUILD, PLAN, RIGS, SPLITS, shipped, write_atomically
from evmill.project import bookkeeping
from evmill.project.build import open_holdings
from evmill.project.plan import make_plan
from evmill.project.rigs import read_listed_rigs
from evmill.project.supply import Supply
from evmill.records import history
from evmill.records.settings import is_migrated
from evmill.review.store import anchor_corrections
from evmill.steps.sequence_splits import read_listed_splits
from evmill.versioning.scaffold import complete_project

_PIPELINE, _LOCK = Path("dvc.yaml"), Path("dvc.lock")


def migrate() -> list[str]:
    """Returns what to tell the user."""
    if history.conflicts():
        raise EvmillError("A merge is under way. Finish it or run `git merge --abort`, and migrate then.")
    said = anchor_corrections()  # by the build that was reviewed, so before any other is made
    pins = _split_pins()
    if not is_migrated():
        _free_build_folder()
    _clean_lock()
    PLAN.unlink(missing_ok=True)
    history.stage([*pins, _PIPELINE, _LOCK, PLAN, *map(Path, complete_project())])
    holdings = open_holdings()
    if not holdings.raw and not BUILD.exists():
        return said
    plan = make_plan(holdings.digests, holdings=holdings)
    stale = Supply(plan).foresee().stale
    pins = plan.pin_choices()
    bookkeeping.record_sequences(plan, stale, plan.problems)
    holdings.stage(*pins)
    holdings.save()
    if stale or plan.problems:
        said.append("What is stale gets its versions from the next build; `evmill status` says what and why.")
    return said + holdings.warnings


def _split_pins() -> list[Path]:
    """The lists go only once their entries stand in the new files."""
    earlier = read_pins(SPLIT_PINS, SplitPin)
    written = [
        write_pin(SPLIT_PINS, name, earlier.get(name, SplitPin()).model_copy(update={"split": split}))
        for name, split in read_listed_splits().items()
    ]
    written += [write_pin(RIG_PINS, rig, RigPin(sequences=names)) for rig, names in read_listed_rigs().items()]
    for path in (SPLITS, RIGS):
        path.unlink(missing_ok=True)
    return [*written, SPLITS, RIGS]


def _free_build_folder() -> None:
    """Stages and comments that the user added stay."""
    content = _load(_PIPELINE)
    stages = content["stages"]
    for name, stage in list(stages.items()):
        if "evmill stage plan" in str(stage.get("cmd")):
            del stages[name]
        elif any(str(BUILD) in _paths(out) for out in stage.get("outs", ())):
            for key, path in (("outs", BUILD), ("deps", PLAN)):
                if rest := [entry for entry in stage.pop(key, ()) if str(path) not in _paths(entry)]:
                    stage[key] = rest
            stage["always_changed"] = True
    template = shipped() / _PIPELINE
    write_atomically(_PIPELINE, template.read_text() if content == _load(template) else _dump(content))


def _clean_lock() -> None:
    if not _LOCK.exists():
        return
    content, stages = _load(_LOCK) or {}, _load(_PIPELINE).get("stages", {})
    for name, stage in list(content.get("stages", {}).items()):
        if name not in stages and "evmill stage plan" in str(stage.get("cmd")):
            del content["stages"][name]
        for key, path in (("outs", BUILD), ("deps", PLAN)):
            if rest := [entry for entry in stage.pop(key, ()) if entry["path"] != str(path)]:
                stage[key] = rest
    if content:
        write_atomically(_LOCK, _dump(content))
    else:
        _LOCK.unlink()


def _paths(entry: str | dict[str, Any]) -> list[str]:
    return [entry] if isinstance(entry, str) else list(entry)


def _load(path: Path) -> Any:
    from ruamel.yaml import YAML

    return YAML().load(path.read_text(encoding="utf-8"))


def _dump(content: Any) -> str:
    from ruamel.yaml import YAML

    text, writer = io.StringIO(), YAML()
    writer.width = 4096
    writer.dump(content, text)
    return text.getvalue()
