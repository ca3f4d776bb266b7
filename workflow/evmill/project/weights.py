"""Finds the weights of a build's networks, and fetches missing ones, before any job starts."""

import os
import re
from pathlib import Path

from evmill.config.params import Params
from evmill.errors import EvmillError
from evmill.extras import need_extra
from evmill.inputs.onnx_files import side_file_names
from evmill.layout import BUILD, PARAMS, WEIGHTS
from evmill.versioning.workspace import NotFetched, Workspace

_MODEL_CONFIG = "config.json"
"""The file that marks a folder as a Hugging Face model, and stands for the model."""

_WEIGHTS_SUFFIXES = (".pt", ".onnx")

_HUB_NAME = re.compile(r"\w[\w.-]*/\w[\w.-]*")
"""Matches a model's name on Hugging Face, such as `facebook/detr-resnet-50`."""


def wanted_weights(params: Params, for_baseline: bool) -> dict[str, str]:
    """Gives the settings that name weights which this build uses, with their values."""
    labels = params.labels
    lidar = params.lidar

    wanted: dict[str, str | None] = {}
    if labels.detector in ("yolo", "onnx"):
        wanted["labels.weights"] = labels.weights
    if labels.detector == "huggingface":
        wanted["labels.model"] = labels.model
    wanted["labels.masks"] = labels.masks
    if labels.event_detector == "yolo":
        wanted["labels.event_weights"] = labels.event_weights
    if lidar.reference in ("auto", "model"):
        wanted["lidar.reference_weights"] = lidar.reference_weights
    if lidar.night_fusion != "never":
        wanted["lidar.night_weights"] = lidar.night_weights
    if params.calibration.method == "clusters":
        wanted["calibration.instance_weights"] = params.calibration.instance_weights
    if params.anonymise.enabled:
        wanted["anonymise.face_weights"] = params.anonymise.face_weights
        wanted["anonymise.plate_weights"] = params.anonymise.plate_weights
    if for_baseline:
        wanted["baselines.yolo_weights"] = params.baselines.yolo_weights
    return {setting: value for setting, value in wanted.items() if value}


def weight_files(setting: str, value: str, workspace: Workspace, may_fetch: bool) -> list[Path]:
    """Lists the file that a setting names, and after it the other files that belong to the same network."""
    for place in (Path(value), WEIGHTS / value):
        workspace.need_file(place, may_fetch)

    path = find_weights(setting, value, may_fetch)
    if path.name == _MODEL_CONFIG:
        return [path, *_other_model_files(path)]
    if path.suffix == ".onnx":
        return [path, *_onnx_side_files(path, workspace, may_fetch)]
    return [path]


def find_weights(setting: str, value: str, may_fetch: bool) -> Path:
    """Finds the file of weights that a setting names, or the config.json of a Hugging Face model.

    It checks that the libraries which run them are installed. A model that is given by its name is fetched once, into
    weights/.
    """
    subject = f"{PARAMS}: `{setting}`"
    if _names_model_folder(setting, value):
        need_extra("huggingface", subject)
        return _find_model_folder(setting, value, may_fetch) / _MODEL_CONFIG

    need_extra("onnx" if _runs_in_onnxruntime(setting, value) else "models", subject)

    path = _find_local_file(setting, value) or _fetch_from_ultralytics(value, may_fetch)
    if path is None:
        raise _setting_error(
            setting, f"names {value}, which does not exist. Give the path of a .pt file, from the project's root."
        )
    return path


def _names_model_folder(setting: str, value: str) -> bool:
    """Tells whether a setting names a Hugging Face model, and not one file of weights."""
    if setting == "labels.masks":
        return not value.endswith(_WEIGHTS_SUFFIXES)
    return setting == "labels.model"


def _runs_in_onnxruntime(setting: str, value: str) -> bool:
    """Tells whether a setting names an ONNX file that evmill runs without torch and Ultralytics."""
    if not value.endswith(".onnx"):
        return False
    return setting.startswith("lidar.") or setting in ("labels.weights", "anonymise.face_weights")


def _find_local_file(setting: str, value: str) -> Path | None:
    """Looks for a file of weights from the project's root, and then in weights/. A file that is unfit is an error."""
    path = Path(value).expanduser()
    for candidate in (path, WEIGHTS / path):
        if candidate.resolve().is_relative_to(BUILD.resolve()):
            raise _setting_error(setting, f"lies in {BUILD}, which a build rewrites. Copy it to {WEIGHTS}/.")
        if not candidate.is_file():
            continue
        if candidate.suffix not in _WEIGHTS_SUFFIXES or candidate.stat().st_size == 0:
            raise _setting_error(setting, f"names {value}, which is no .pt or .onnx file of weights.")
        return candidate
    return None


def _fetch_from_ultralytics(value: str, may_fetch: bool) -> Path | None:
    """Downloads the weights with this bare file name into weights/, or gives None if they cannot be had."""
    is_bare_name = Path(value).expanduser().name == value
    is_offline = os.environ.get("YOLO_OFFLINE", "").lower() in ("1", "true", "yes")
    if is_offline or not is_bare_name:
        return None

    target = WEIGHTS / value
    if not may_fetch:
        raise NotFetched(f"{target} is not here. `evmill build` fetches it, if Ultralytics has it.")

    from evmill.labels.detectors.yolo import fetch_weights

    return target if fetch_weights(target) else None


def _find_model_folder(setting: str, value: str, may_fetch: bool) -> Path:
    """Finds a Hugging Face model's folder. A model that is given by its name is fetched once, into weights/."""
    path = Path(value).expanduser()
    download_folder = WEIGHTS / value.replace("/", "--")
    for folder in (path, WEIGHTS / path, download_folder):
        if _lacks_tracked_file(folder):
            raise _setting_error(setting, f"names {value}, which is not all here. Run `evmill pull`.")
        if (folder / _MODEL_CONFIG).is_file():
            return folder

    is_local_path = path.exists() or path.parent.is_dir()
    if is_local_path or not may_fetch or not _HUB_NAME.fullmatch(value):
        raise _setting_error(
            setting,
            f"names {value}, where there is no {_MODEL_CONFIG}. Give a model's folder, or a name on Hugging Face, "
            "which `evmill build` fetches.",
        )

    from evmill.labels.detectors.huggingface import fetch_model

    fetch_model(setting, value, download_folder)
    return download_folder


def _lacks_tracked_file(folder: Path) -> bool:
    """Tells whether a folder holds a DVC pointer whose file is not there."""
    return any(not pointer.with_suffix("").exists() for pointer in folder.glob("*.dvc"))


def _other_model_files(config: Path) -> list[Path]:
    """Lists the settings and weights that lie beside a Hugging Face model's config.json."""
    files = []
    for file in sorted(config.parent.iterdir()):
        if file != config and file.suffix in (".json", ".safetensors"):
            files.append(file)
    return files


def _onnx_side_files(path: Path, workspace: Workspace, may_fetch: bool) -> list[Path]:
    """Lists the files beside an ONNX file in which it keeps its weights, and makes sure that they are there."""
    digest = workspace.hashes.of_source(path)
    names = workspace.hashes.remembered(f"side files {digest}", lambda: side_file_names(path))
    files = [path.parent / name for name in names]

    for file in files:
        workspace.need_file(file, may_fetch)
    for file in files:
        if not file.is_file():
            raise EvmillError(f"{path} keeps its weights in {file}, which is missing. Copy or pull it too.")
    return files


def _setting_error(setting: str, predicate: str) -> EvmillError:
    """Gives an error whose sentence has a setting of params.yaml as its subject."""
    return EvmillError(f"{PARAMS}: `{setting}` {predicate}")
