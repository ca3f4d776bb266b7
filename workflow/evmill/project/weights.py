"""Finds a network's weights before any job starts."""

import os
import re
from importlib.util import find_spec
from pathlib import Path

from evmill.config.params import Params
from evmill.errors import EvmillError
from evmill.inputs.onnx_files import side_file_names
from evmill.layout import BUILD, PARAMS, WEIGHTS
from evmill.versioning.workspace import NotFetched, Workspace

_MODEL_CONFIG = "config.json"


def wanted_weights(params: Params, for_baseline: bool) -> dict[str, str]:
    """Gives the settings that name weights which this build uses, with their values."""
    labels, calibration, lidar = params.labels, params.calibration, params.lidar
    wanted = {
        "labels.weights": labels.weights if labels.detector in ("yolo", "onnx") else None,
        "labels.model": labels.model if labels.detector == "huggingface" else None,
        "labels.masks": labels.masks,
        "labels.event_weights": labels.event_weights if labels.event_detector == "yolo" else None,
        "lidar.reference_weights": lidar.reference_weights if lidar.reference in ("auto", "model") else None,
        "lidar.night_weights": lidar.night_weights if lidar.night_fusion != "never" else None,
        "calibration.instance_weights": calibration.instance_weights if calibration.method == "clusters" else None,
        "anonymise.face_weights": params.anonymise.face_weights if params.anonymise.enabled else None,
        "anonymise.plate_weights": params.anonymise.plate_weights if params.anonymise.enabled else None,
        "baselines.yolo_weights": params.baselines.yolo_weights if for_baseline else None,
    }
    return {setting: value for setting, value in wanted.items() if value}


def weight_files(setting: str, value: str, workspace: Workspace, may_fetch: bool) -> list[Path]:
    """Gives the file that a setting names, and then its side files."""
    for place in (Path(value), WEIGHTS / value):
        workspace.need_file(place, may_fetch)
    path = find_weights(setting, value, may_fetch)
    if path.name == _MODEL_CONFIG:
        others = [file for file in sorted(path.parent.iterdir()) if file.suffix in (".json", ".safetensors")]
        return [path, *(file for file in others if file != path)]
    if path.suffix != ".onnx":
        return [path]
    names = workspace.hashes.remembered(f"side files {workspace.hashes.of_source(path)}", lambda: side_file_names(path))
    for name in names:
        workspace.need_file(path.parent / name, may_fetch)
    if lacking := [name for name in names if not (path.parent / name).is_file()]:
        raise EvmillError(
            f"{path} keeps its weights in {path.parent / lacking[0]}, which is missing. Copy or pull it too."
        )
    return [path, *(path.parent / name for name in names)]


def need_models(purpose: str, libraries: tuple[str, ...] = ("torch", "ultralytics"), extra: str = "models") -> None:
    if missing := [name for name in libraries if find_spec(name) is None]:
        raise EvmillError(
            f"{purpose} needs the `{extra}` extra ({missing[0]} is not installed). "
            f'Install it with `pip install ".[{extra}]"` in a checkout of evmill.'
        )


def find_weights(setting: str, value: str, may_fetch: bool) -> Path:
    """Finds a file of weights. An Ultralytics model that is given by its name is fetched once, into weights/."""
    if setting == "labels.model" or (setting == "labels.masks" and not value.endswith((".pt", ".onnx"))):
        return _find_model(setting, value, may_fetch) / _MODEL_CONFIG
    if value.endswith(".onnx") and (
        setting.startswith("lidar.") or setting in ("labels.weights", "anonymise.face_weights")
    ):
        need_models(f"{PARAMS}: `{setting}`", ("onnxruntime",), "onnx")
    else:
        need_models(f"{PARAMS}: `{setting}`")
    path = Path(value).expanduser()
    for candidate in (path, WEIGHTS / path):
        if candidate.resolve().is_relative_to(BUILD.resolve()):
            raise EvmillError(f"{PARAMS}: `{setting}` lies in {BUILD}, which a build rewrites. Copy it to {WEIGHTS}/.")
        if candidate.is_file():
            if candidate.suffix not in (".pt", ".onnx") or not candidate.stat().st_size:
                raise EvmillError(f"{PARAMS}: `{setting}` names {value}, which is no .pt or .onnx file of weights.")
            return candidate
    is_offline = os.environ.get("YOLO_OFFLINE", "").lower() in ("1", "true", "yes")
    if path.name == value and not is_offline:
        if not may_fetch:
            raise NotFetched(f"{WEIGHTS / value} is not here. `evmill build` fetches it, if Ultralytics has it.")
        from evmill.labels.detectors.yolo import fetch_weights

        if fetch_weights(WEIGHTS / value):
            return WEIGHTS / value
    raise EvmillError(
        f"{PARAMS}: `{setting}` names {value}, which does not exist. "
        "Give the path of a .pt file, from the project's root."
    )


def _find_model(setting: str, value: str, may_fetch: bool) -> Path:
    """Finds a model's folder. One that is given by its name on Hugging Face is fetched once, into weights/."""
    need_models(f"{PARAMS}: `{setting}`", ("torch", "transformers"), "huggingface")
    path, fetched = Path(value).expanduser(), WEIGHTS / value.replace("/", "--")
    for folder in (path, WEIGHTS / path, fetched):
        if any(not pointer.with_suffix("").exists() for pointer in folder.glob("*.dvc")):
            raise EvmillError(f"{PARAMS}: `{setting}` names {value}, which is not all here. Run `evmill pull`.")
        if (folder / _MODEL_CONFIG).is_file():
            return folder
    if path.exists() or not may_fetch or not re.fullmatch(r"\w[\w.-]*/\w[\w.-]*", value) or path.parent.is_dir():
        raise EvmillError(
            f"{PARAMS}: `{setting}` names {value}, where there is no {_MODEL_CONFIG}. Give a model's folder, or a "
            "name on Hugging Face, which `evmill build` fetches."
        )
    from evmill.labels.detectors.huggingface import fetch_model

    fetch_model(setting, value, fetched)
    return fetched
