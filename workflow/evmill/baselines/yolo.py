"""TUMTraf Event's event detector and early fusion, as Ultralytics detectors."""

import math
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

from evmill.dataset.exports.view import Run, View, write
from evmill.dataset.exports.yolo import label_text
from evmill.formats.yaml_file import write_mapping
from evmill.labels.yolo import quiet_ultralytics

_SCHEDULES = {"small": (8, 500), "paper": (16, 40_000)}
"""Batch and steps."""

_PAPER_NETWORK = "yolov8m.yaml"
"""The paper trains YOLOv7, which Ultralytics lacks; this is of its size."""

_SMALL_NETWORK = {
    "nc": 1,
    "reg_max": 8,
    "backbone": [
        [-1, 1, "Conv", [8, 3, 2]],
        [-1, 1, "Conv", [16, 3, 2]],
        *([-1, 1, *layer] for width in (32, 48, 64) for layer in (("Conv", [width, 3, 2]), ("Bottleneck", [width]))),
        [-1, 1, "SPPF", [64, 5]],
    ],
    "head": [
        [-1, 1, "nn.Upsample", ["None", 2, "nearest"]],
        [[-1, 5], 1, "Concat", [1]],
        [-1, 1, "Conv", [48, 1, 1]],
        [-1, 1, "nn.Upsample", ["None", 2, "nearest"]],
        [[-1, 3], 1, "Concat", [1]],
        [-1, 1, "Conv", [32, 1, 1]],
        [[14, 11, 8], 1, "Detect", ["nc"]],
    ],
}
"""In Ultralytics' notation. A step takes a quarter of the time of its smallest own network's."""


def without_downloads() -> None:
    """Ultralytics fetches a font for its plots before any training, unless it has one of that name."""
    import matplotlib
    from ultralytics.utils import USER_CONFIG_DIR

    for name in ("Arial.ttf", "Arial.Unicode.ttf"):
        shutil.copyfile(Path(matplotlib.get_data_path(), "fonts", "ttf", "DejaVuSans.ttf"), USER_CONFIG_DIR / name)


def input_size(runs: list[tuple[View, Run]], size: str) -> int:
    return min(math.ceil(max(max(view.size) for view, _ in runs) / 32) * 32, 352 if size == "small" else 640)


def train_yolo(
    runs: list[tuple[View, Run]],
    classes: list[str],
    settings: dict[str, Any],
    weights: Path | None,
    scratch: Path,
    threads: int,
    progress: Callable[[float], None],
) -> Path:
    """Returns the file of the last epoch's weights. A run that was killed goes on from its last epoch."""
    ultralytics, scratch = quiet_ultralytics(), scratch.resolve()
    without_downloads()
    import torch

    batch, steps = _SCHEDULES[settings["size"]]
    count, last = _write_images(runs, classes, scratch), scratch / "run" / "weights" / "last.pt"
    try:
        is_begun = last.exists() and (saved := ultralytics.YOLO(last)).ckpt["epoch"] >= 0
        if last.exists() and not is_begun:
            return last
    except Exception:  # killed while it was saving
        is_begun = False
    write_mapping(scratch / "small.yaml", _SMALL_NETWORK)
    network = scratch / "small.yaml" if settings["size"] == "small" else _PAPER_NETWORK
    model = saved if is_begun else ultralytics.YOLO(weights or network)
    epochs = math.ceil((settings["steps"] or steps) / math.ceil(count / batch))
    model.add_callback("on_train_batch_start", lambda _: torch.set_num_threads(threads))
    model.add_callback("on_train_epoch_end", lambda trainer: progress((trainer.epoch + 1) / epochs))
    options = {"data": str(scratch / "data.yaml"), "project": str(scratch), "name": "run", "exist_ok": True}
    options |= {key: settings[key] for key in ("device", "workers", "seed")} | {
        "imgsz": input_size(runs, settings["size"])
    }
    # Its defaults suit long runs: they would spend a short one warming up and gathering gradients.
    short = {
        "optimizer": "AdamW",
        "lr0": 0.001 if weights else 0.006,
        "warmup_bias_lr": 0.0,
        "nbs": batch,
        "scale": 0.3,
    }
    plain = {"val": False, "plots": False, "amp": False, "pretrained": bool(weights), "close_mosaic": epochs // 4}
    model.train(resume=True) if is_begun else model.train(epochs=epochs, batch=batch, **options, **short, **plain)
    return last


def _write_images(runs: list[tuple[View, Run]], classes: list[str], folder: Path) -> int:
    count = 0
    for view, run in runs:
        for frame, data in zip(run.frames["frame"].tolist(), view.images(run.frames), strict=True):
            write(folder / "images" / f"{count}{view.suffix}", data)
            write(folder / "labels" / f"{count}.txt", label_text(view, frame))
            count += 1
    # It insists on validating the last epoch. One training image satisfies it, and picks nothing.
    write(folder / "val.txt", f"./images/0{runs[0][0].suffix}\n")
    write_mapping(folder / "data.yaml", {"train": "images", "val": "val.txt", "names": classes})
    return count
