"""Finds a network's weights before any job starts."""

import os
from importlib.util import find_spec
from pathlib import Path

from evmill.errors import EvmillError
from evmill.layout import BUILD, PARAMS, WEIGHTS


def need_models(purpose: str, libraries: tuple[str, ...] = ("torch", "ultralytics")) -> None:
    if missing := [name for name in libraries if find_spec(name) is None]:
        raise EvmillError(
            f"{purpose} needs the `models` extra ({missing[0]} is not installed). "
            'Install it with `pip install ".[models]"` in a checkout of evmill.'
        )


def find_weights(setting: str, value: str, may_fetch: bool) -> Path:
    """A file; or the name of an Ultralytics model, which is fetched once into weights/."""
    is_onnx_depth = value.endswith(".onnx") and setting.startswith("lidar")
    need_models(f"{PARAMS}: `{setting}`", ("onnxruntime",) if is_onnx_depth else ("torch", "ultralytics"))
    path = Path(value).expanduser()
    for candidate in (path, WEIGHTS / path):
        if candidate.resolve().is_relative_to(BUILD.resolve()):
            raise EvmillError(f"{PARAMS}: `{setting}` lies in {BUILD}, which a build rewrites. Copy it to {WEIGHTS}/.")
        if candidate.is_file():
            if candidate.suffix not in (".pt", ".onnx") or not candidate.stat().st_size:
                raise EvmillError(f"{PARAMS}: `{setting}` names {value}, which is no .pt or .onnx file of weights.")
            return candidate
    is_offline = os.environ.get("YOLO_OFFLINE", "").lower() in ("1", "true", "yes")
    is_pulled_later = any(Path(f"{candidate}.dvc").exists() for candidate in (path, WEIGHTS / path))
    if path.name == value and may_fetch and not is_offline and not is_pulled_later:
        from evmill.labels.yolo import fetch_weights

        if fetch_weights(WEIGHTS / value):
            return WEIGHTS / value
    mend = "Fetch it with `dvc pull`" if is_pulled_later else "Give the path of a .pt file, from the project's root"
    raise EvmillError(f"{PARAMS}: `{setting}` names {value}, which does not exist. {mend}.")
