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
_OLD_COMMAND = "evmill stage plan"
"""The command of the stage that wrote the old plan."""
_LINE_WIDTH = 4096
"""The width in characters of the YAML that is written, so large that no line of the user's is folded."""


def need_todays_layout() -> None:
    """Stops a command in a project that has not been migrated, or not to the end."""
    has_old_lists = OLD_SPLITS.exists() or OLD_RIGS.exists()
    if has_old_lists or _stages_that_own_build(_load(_PIPELINE)):
        raise EvmillError("This project has the layout of an earlier evmill. Run `evmill migrate`; it moves no data.")


def need_no_merge() -> None:
    """Stops while a merge has unresolved files."""
    if conflicts():
        raise EvmillError("A merge is under way. Finish it or run `git merge --abort`, and migrate then.")


def migrate() -> None:
    """Rewrites the project's small files. dvc.yaml comes last, so a project counts as migrated only once all is."""
    changed = [*_convert_old_lists(), _LOCK, _OLD_PLAN, _PIPELINE]
    _clean_lock()
    _OLD_PLAN.unlink(missing_ok=True)
    changed += map(Path, complete_project())
    _rewrite_pipeline()
    git("update-index", "--add", "--remove", "--", *changed, check=False)


def _convert_old_lists() -> list[Path]:
    """Turns splits.yaml and rigs.yaml into a file for each sequence and rig, and returns all files that this touched.

    The two lists are deleted only once the new files stand.
    """
    written = []
    if OLD_SPLITS.exists():
        pins = read_pins(SPLIT_PINS, SplitPin)
        splits = validated(Splits, {"sequences": read_mapping(OLD_SPLITS)}, OLD_SPLITS)
        for name, split in splits.sequences.items():
            pin = pins.get(name, SplitPin()).model_copy(update={"split": split})
            written.append(write_pin(SPLIT_PINS, name, pin))
    if OLD_RIGS.exists():
        calibration = validated(CalibrationParams, {"rigs": read_mapping(OLD_RIGS)}, OLD_RIGS)
        for rig, names in calibration.rigs.items():
            written.append(write_pin(RIG_PINS, rig, RigPin(sequences=names)))

    OLD_SPLITS.unlink(missing_ok=True)
    OLD_RIGS.unlink(missing_ok=True)
    return [*written, OLD_SPLITS, OLD_RIGS]


def _rewrite_pipeline() -> None:
    """Takes data/build from its stage in dvc.yaml, and adds the plots. The user's own stages and comments stay."""
    content = _load(_PIPELINE)
    template = shipped() / _PIPELINE
    for stage in _stages_that_own_build(content):
        stage["always_changed"] = True
    _drop_old_entries(content)
    content.setdefault("plots", _load(template)["plots"])

    if content != _load(_PIPELINE):
        text = template.read_text() if content == _load(template) else _dump(content)
        write_atomically(_PIPELINE, text)


def _clean_lock() -> None:
    """Drops the old entries from dvc.lock."""
    if content := _load(_LOCK):
        _drop_old_entries(content)
        write_atomically(_LOCK, _dump(content))
    else:
        _LOCK.unlink(missing_ok=True)  # DVC refuses an empty one, as it leaves when it is killed


def _drop_old_entries(content: Any) -> None:
    """Drops the planning stage, the output data/build and the dependency on the plan from dvc.yaml or dvc.lock."""
    stages = _stages(content)
    for name, stage in list(stages.items()):
        if _OLD_COMMAND in str(stage.get("cmd")):
            del stages[name]
        _drop_entry(stage, "outs", BUILD)
        _drop_entry(stage, "deps", _OLD_PLAN)


def _drop_entry(stage: Any, key: str, path: Path) -> None:
    """Drops a path from a stage's list under `key`, and the list itself if that empties it."""
    entries = stage.get(key, ())
    kept = [entry for entry in entries if not _is_about(entry, path)]
    if len(kept) == len(entries):
        return
    if kept:
        stage[key] = kept
    else:
        del stage[key]


def _stages(content: Any) -> dict[str, Any]:
    return content.get("stages") or {}


def _stages_that_own_build(content: Any) -> list[Any]:
    """Lists the stages of dvc.yaml that have data/build as an output."""
    owners = []
    for stage in _stages(content).values():
        outs = stage.get("outs") if isinstance(stage, dict) else None
        if any(_is_about(entry, BUILD) for entry in outs or ()):
            owners.append(stage)
    return owners


def _is_about(entry: str | dict[str, Any], path: Path) -> bool:
    """Tells whether an entry of dvc.yaml or dvc.lock is about this path."""
    if isinstance(entry, dict):
        return str(path) in entry or entry.get("path") == str(path)
    return entry == str(path)


def _load(path: Path) -> Any:
    """Reads a YAML mapping together with its comments. An absent or empty file gives an empty one."""
    message = f"{path} is damaged. Mend it, or restore it with `git checkout HEAD -- {path}`."
    try:
        content = YAML().load(path.read_bytes()) if path.exists() else None
    except YAMLError:
        raise EvmillError(message) from None

    if content is None:
        return {}
    if not isinstance(content, dict):
        raise EvmillError(message)
    return content


def _dump(content: Any) -> str:
    writer = YAML()
    writer.width = _LINE_WIDTH
    text = io.StringIO()
    writer.dump(content, text)
    return text.getvalue()
