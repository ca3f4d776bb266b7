"""Brings a project whose dvc.yaml owns all of data/build to today's layout, with a pointer for each sequence and rig.

No raw or built file is moved or deleted, and each step can be done again. The next build writes the pointers.
"""

import io
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, YAMLError

from evmill.config.calibration import CalibrationParams
from evmill.config.pins import RIG_PINS, SPLIT_PINS, RigPin, SplitPin, read_pins, write_pin
from evmill.config.schema import validated
from evmill.config.splits import Splits
from evmill.config.yaml_file import read_mapping
from evmill.errors import EvmillError
from evmill.layout import BUILD, OLD_RIGS, OLD_SPLITS, shipped, write_atomically
from evmill.tools import git
from evmill.versioning.history import conflicts
from evmill.versioning.scaffold import complete_project

_PIPELINE = Path("dvc.yaml")
_LOCK = Path("dvc.lock")
_OLD_PLAN = Path("data/plan.json")
_OLD_STAGE = "evmill stage plan"


def need_todays_layout() -> None:
    """Stops a command in a project that has not been migrated, or not to the end."""
    if OLD_SPLITS.exists() or OLD_RIGS.exists() or any(map(_owns_build, _stages(_load(_PIPELINE)).values())):
        raise EvmillError("This project has the layout of an earlier evmill. Run `evmill migrate`; it moves no data.")


def need_no_merge() -> None:
    if conflicts():
        raise EvmillError("A merge is under way. Finish it or run `git merge --abort`, and migrate then.")


def migrate() -> None:
    """Rewrites the project's small files. dvc.yaml comes last, so a project counts as migrated only once all is."""
    changed = [*_split_lists(), _LOCK, _OLD_PLAN, _PIPELINE]
    _clean_lock()
    _OLD_PLAN.unlink(missing_ok=True)
    changed += map(Path, complete_project())
    _rewrite_pipeline()
    git("update-index", "--add", "--remove", "--", *changed, check=False)


def _split_lists() -> list[Path]:
    """Turns the lists of splits and rigs into a file for each. The lists go only once those stand."""
    written = []
    if OLD_SPLITS.exists():
        pins = read_pins(SPLIT_PINS, SplitPin)
        for name, split in validated(Splits, {"sequences": read_mapping(OLD_SPLITS)}, OLD_SPLITS).sequences.items():
            written.append(write_pin(SPLIT_PINS, name, pins.get(name, SplitPin()).model_copy(update={"split": split})))
    if OLD_RIGS.exists():
        for rig, names in validated(CalibrationParams, {"rigs": read_mapping(OLD_RIGS)}, OLD_RIGS).rigs.items():
            written.append(write_pin(RIG_PINS, rig, RigPin(sequences=names)))
    OLD_SPLITS.unlink(missing_ok=True)
    OLD_RIGS.unlink(missing_ok=True)
    return [*written, OLD_SPLITS, OLD_RIGS]


def _rewrite_pipeline() -> None:
    """Frees data/build from its stage, and adds the plots. Stages and comments that the user added stay."""
    content, template = _load(_PIPELINE), shipped() / _PIPELINE
    for stage in _stages(content).values():
        if _owns_build(stage):
            stage["always_changed"] = True
    _drop_old_entries(content)
    content.setdefault("plots", _load(template)["plots"])
    if content != _load(_PIPELINE):
        write_atomically(_PIPELINE, template.read_text() if content == _load(template) else _dump(content))


def _clean_lock() -> None:
    if content := _load(_LOCK):
        _drop_old_entries(content)
        write_atomically(_LOCK, _dump(content))
    else:
        _LOCK.unlink(missing_ok=True)  # DVC refuses an empty one, as it leaves when it is killed


def _drop_old_entries(content: Any) -> None:
    stages = _stages(content)
    for name, stage in list(stages.items()):
        if _OLD_STAGE in str(stage.get("cmd")):
            del stages[name]
        for key, path in (("outs", BUILD), ("deps", _OLD_PLAN)):
            if any(_names(entry, path) for entry in stage.get(key, ())):
                stage[key] = [entry for entry in stage[key] if not _names(entry, path)]
                if not stage[key]:
                    del stage[key]


def _stages(content: Any) -> dict[str, Any]:
    return content.get("stages") or {}


def _owns_build(stage: Any) -> bool:
    return isinstance(stage, dict) and any(_names(entry, BUILD) for entry in stage.get("outs") or ())


def _names(entry: str | dict[str, Any], path: Path) -> bool:
    """Tells whether an entry of dvc.yaml or dvc.lock is about this path."""
    return entry == str(path) or (isinstance(entry, dict) and (str(path) in entry or entry.get("path") == str(path)))


def _load(path: Path) -> Any:
    try:
        content = YAML().load(path.read_bytes()) if path.exists() else None
    except YAMLError:
        content = "damaged"
    if not isinstance(content, dict | None):
        raise EvmillError(f"{path} is damaged. Mend it, or restore it with `git checkout HEAD -- {path}`.")
    return {} if content is None else content


def _dump(content: Any) -> str:
    text, writer = io.StringIO(), YAML()
    writer.width = 4096
    writer.dump(content, text)
    return text.getvalue()
