"""DVC's settings, and which of the two layouts a project has."""

from pathlib import Path
from typing import Any

import yaml

from evmill.errors import EvmillError
from evmill.layout import BUILD, CORRECTIONS, PARAMS, RIGS, SPLITS

DECISIONS = (PARAMS, CORRECTIONS, Path("sequences"), Path("splits"), Path("rigs"), SPLITS, RIGS)
"""What people and evmill have decided, and git holds."""
VERSIONS = Path("data/versions")
DATASET_POINTER = VERSIONS / "@dataset.dvc"
"""Of the files that span all sequences. Only a release writes it."""
RAW_REMOTE = "raw"
"""A DVC remote of this name takes the raw data, and the default one all else."""


def dvc_folder() -> Path:
    for folder in (Path.cwd(), *Path.cwd().parents):
        if (folder / ".dvc").is_dir():
            return folder / ".dvc"
    raise EvmillError("This project has no DVC repository. Run `evmill init .`, which keeps your files.")


def dvc_settings() -> dict[str, Any]:
    from dvc.config import Config, ConfigError

    try:
        return Config(str(dvc_folder()))
    except ConfigError as error:
        raise EvmillError(f"DVC cannot read its settings: {error}. Mend .dvc/config.") from None


def is_migrated() -> bool:
    """Whether each sequence has versions of its own. Otherwise a stage of dvc.yaml owns all of data/build."""
    path = Path("dvc.yaml")
    try:
        content = yaml.safe_load(path.read_bytes()) if path.exists() else {}
        outs = [out for stage in (content or {}).get("stages", {}).values() for out in stage.get("outs", ())]
    except (yaml.YAMLError, AttributeError, TypeError):
        raise EvmillError(f"{path} is damaged. Mend it, or restore it with `git checkout HEAD -- {path}`.") from None
    return not any(out == str(BUILD) or (isinstance(out, dict) and str(BUILD) in out) for out in outs)
