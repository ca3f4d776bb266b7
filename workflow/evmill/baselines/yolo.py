"""TUMTraf Event's event detector and early fusion, as Ultralytics detectors."""

import math
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.baselines.data import Crops
from evmill.config.yaml_file import write_mapping
from evmill.inputs.boxes.box_files import EDGE
from evmill.inputs.frames.images import encode, suffix_of
from evmill.labels.detectors.yolo import quiet_ultralytics
from evmill.outputs.exports.view import ExportView, Run, write
from evmill.outputs.exports.yolo import label_text

_SCHEDULES = {"small": (8, 1500), "paper": (16, 40_000)}
"""Batch and steps."""

_CROP_SIDE, _MOST_CROPS = 256, 3000
"""The small size trains on crops about objects. Whole images that are shrunk to the same cost lose the small ones."""

_PAPER_NETWORK = "yolov8m.yaml"
"""The paper trains YOLOv7, which Ultralytics lacks; this is of its size."""

_SMALL_NETWORK = {
    "nc": 1,
    "reg_max": 12,
    "backbone": [
        [-1, 1, "Conv", [8, 3, 2]],
        [-1, 1, "Conv", [16, 3, 2]],
        *([-1, 1, *layer] for width in (32, 48, 64) for layer in (("Conv", [width, 3, 2]), ("Bottleneck", [width]))),
        [-1, 1, "Bottleneck", [64]],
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
"""In Ultralytics' notation. It has no wide pooling, which would see more in an image than in any crop."""


def without_downloads() -> None:
    """Ultralytics fetches a font for its plots before any training, unless it has one of that name."""
    import matplotlib
    from ultralytics.utils import USER_CONFIG_DIR

    for name in ("Arial.ttf", "Arial.Unicode.ttf"):
        shutil.copyfile(Path(matplotlib.get_data_path(), "fonts", "ttf", "DejaVuSans.ttf"), USER_CONFIG_DIR / name)


def input_size(runs: list[tuple[ExportView, Run]], size: str) -> int:
    longest = math.ceil(max(max(view.size) for view, _ in runs) / 32) * 32
    return longest if size == "small" else min(longest, 640)


def train_yolo(
    runs: list[tuple[ExportView, Run]],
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
    steps, is_small = settings["steps"] or steps, settings["size"] == "small"
    examples = _crops(runs, classes, min(steps * batch, _MOST_CROPS), settings["seed"]) if is_small else _whole(runs)
    count, last = _write_examples(examples, classes, scratch), scratch / "run" / "weights" / "last.pt"
    try:
        is_begun = last.exists() and (saved := ultralytics.YOLO(last)).ckpt["epoch"] >= 0
        if last.exists() and not is_begun:
            return last
    except Exception:  # killed while it was saving
        is_begun = False
    write_mapping(scratch / "small.yaml", _SMALL_NETWORK)
    network = scratch / "small.yaml" if is_small else _PAPER_NETWORK
    model = saved if is_begun else ultralytics.YOLO(weights or network)
    epochs = math.ceil(steps / math.ceil(count / batch))
    model.add_callback("on_train_batch_start", lambda _: torch.set_num_threads(threads))
    model.add_callback("on_train_epoch_end", lambda trainer: progress((trainer.epoch + 1) / epochs))
    options = {"data": str(scratch / "data.yaml"), "project": str(scratch), "name": "run", "exist_ok": True}
    options |= {key: settings[key] for key in ("device", "workers", "seed")}
    if is_small:
        # The crops are scaled and shifted already. Colours vary widely, since a small dataset shows few of them.
        options |= {"imgsz": _CROP_SIDE, "mosaic": 0.0, "scale": 0.0, "translate": 0.0}
        options |= {"hsv_h": 0.5, "hsv_s": 1.0, "hsv_v": 0.6}
    else:
        options |= {"imgsz": input_size(runs, settings["size"]), "scale": 0.3, "close_mosaic": epochs // 4}
    # Its defaults suit long runs: they would spend a short one warming up and gathering gradients.
    short = {"optimizer": "AdamW", "lr0": 0.001 if weights else 0.006, "nbs": batch}
    short |= {"warmup_bias_lr": 0.0, "warmup_epochs": min(epochs / 15, 3)}
    plain = {"val": False, "plots": False, "amp": False, "pretrained": bool(weights)}
    model.train(resume=True) if is_begun else model.train(epochs=epochs, batch=batch, **options, **short, **plain)
    return last


def _whole(runs: list[tuple[ExportView, Run]]) -> Iterator[tuple[bytes, str]]:
    for view, run in runs:
        for frame, data in zip(run.frames["frame"].tolist(), view.images(run.frames), strict=True):
            yield data, label_text(view, frame)


def _crops(
    runs: list[tuple[ExportView, Run]], classes: list[str], count: int, seed: int
) -> Iterator[tuple[bytes, str]]:
    def picture(view: ExportView, row: int) -> Array:
        return cv2.imdecode(
            np.frombuffer(next(view.images(view.frames.iloc[row : row + 1])), np.uint8), cv2.IMREAD_COLOR
        )

    crops, rng = Crops(runs, picture, classes, 1, 1, _CROP_SIDE, seed), np.random.default_rng(seed)
    for _ in range(count):
        pictures, objects = crops.crop(rng)
        corners = objects.boxes[:, 0].numpy() + EDGE
        boxes = np.hstack([(corners[:, :2] + corners[:, 2:]) / 2, corners[:, 2:] - corners[:, :2]]) / _CROP_SIDE
        rows = zip(objects.classes.tolist(), boxes, strict=True)
        yield encode(pictures[0], "jpeg"), "".join(f"{n} {x:.6f} {y:.6f} {w:.6f} {h:.6f}\n" for n, (x, y, w, h) in rows)


def _write_examples(examples: Iterator[tuple[bytes, str]], classes: list[str], folder: Path) -> int:
    names: list[str] = []
    for data, text in examples:
        write(folder / "labels" / f"{len(names)}.txt", text)
        names.append(f"{len(names)}{suffix_of(data)}")
        write(folder / "images" / names[-1], data)
    # It insists on validating the last epoch. One training image satisfies it, and picks nothing.
    write(folder / "val.txt", f"./images/{names[0]}\n")
    write_mapping(folder / "data.yaml", {"train": "images", "val": "val.txt", "names": classes})
    return len(names)
