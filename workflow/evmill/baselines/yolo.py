"""Trains TUMTraf Event's event detector and its early fusion, as Ultralytics detectors."""

import math
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from evmill.arrays import Array
from evmill.baselines.crops import ClipObjects, Crops
from evmill.baselines.data import COARSEST_STRIDE, ViewRuns, decoded
from evmill.config.yaml_file import write_mapping
from evmill.inputs.boxes.box_files import EDGE
from evmill.inputs.frames.images import encode, suffix_of
from evmill.labels.detectors.yolo import quiet_ultralytics
from evmill.outputs.exports.view import ExportView, write
from evmill.outputs.exports.yolo import label_text

_STEPS = {"small": 1500, "paper": 40_000}
"""The number of training steps of each size, which is rounded up to whole epochs."""
_BATCHES = {"small": 8, "paper": 16}
"""The number of images in a batch of each size."""
_CROP_SIDE_PX = 256
"""The small size trains on crops of this side. Whole images that are shrunk to the same cost lose the small objects."""
_MOST_CROPS = 3000
"""At most this many crops are written to disk. A longer training goes through them several times."""
_PAPER_SIDE_PX = 640
"""The paper's size shrinks larger images to this side, YOLO's usual one."""
_RATE = 0.006
"""The highest learning rate of a network that starts untrained."""
_PRETRAINED_RATE = 0.001
"""Given weights are trained more slowly, so that they keep what they know."""

_PAPER_NETWORK = "yolov8m.yaml"
"""The paper trains YOLOv7, which Ultralytics lacks. This network is of its size."""

_SMALL_NETWORK = {
    "nc": 1,
    "reg_max": 12,
    "backbone": [
        [-1, 1, "Conv", [8, 3, 2]],
        [-1, 1, "Conv", [16, 3, 2]],
        [-1, 1, "Conv", [32, 3, 2]],
        [-1, 1, "Bottleneck", [32]],
        [-1, 1, "Conv", [48, 3, 2]],
        [-1, 1, "Bottleneck", [48]],
        [-1, 1, "Conv", [64, 3, 2]],
        [-1, 1, "Bottleneck", [64]],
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
"""The small network in Ultralytics' notation, in which a layer is its inputs, its repeats, its kind and its arguments.
It has no wide pooling, which would see more in an image than in any crop."""


class YoloExample(NamedTuple):
    """One training image, encoded, and the text of its YOLO label file."""

    image: bytes
    labels: str


def input_size(runs: ViewRuns, size: str) -> int:
    """Gives the side in pixels at which a network of this size sees the whole images of these runs."""
    longest_px = max(max(view.size) for view, _ in runs)
    side_px = math.ceil(longest_px / COARSEST_STRIDE) * COARSEST_STRIDE
    return side_px if size == "small" else min(side_px, _PAPER_SIDE_PX)


def train_yolo(
    runs: ViewRuns,
    classes: list[str],
    options: dict[str, Any],
    weights: Path | None,
    scratch: Path,
    threads: int,
    progress: Callable[[float], None],
) -> Path:
    """Trains a detector in the folder `scratch`, and gives the file of the last epoch's weights.

    It starts from `weights`, if there are any. A training that was killed goes on from its last epoch.
    """
    ultralytics = quiet_ultralytics()
    _provide_fonts()
    import torch

    scratch = scratch.resolve()
    is_small = options["size"] == "small"
    batch = _BATCHES[options["size"]]
    steps = options["steps"] or _STEPS[options["size"]]
    if is_small:
        examples = crop_examples(runs, classes, min(steps * batch, _MOST_CROPS), options["seed"])
    else:
        examples = _whole_examples(runs)
    example_count = _write_examples(examples, classes, scratch)
    epochs = math.ceil(steps / math.ceil(example_count / batch))

    last = scratch / "run" / "weights" / "last.pt"
    begun, is_finished = _earlier_training(ultralytics, last)
    if is_finished:
        return last

    write_mapping(scratch / "small.yaml", _SMALL_NETWORK)
    untrained = scratch / "small.yaml" if is_small else _PAPER_NETWORK
    model = ultralytics.YOLO(weights or untrained) if begun is None else begun
    model.add_callback("on_train_batch_start", lambda _: torch.set_num_threads(threads))
    model.add_callback("on_train_epoch_end", lambda trainer: progress((trainer.epoch + 1) / epochs))

    if begun is None:
        arguments = _training_arguments(options, scratch, epochs, batch, is_pretrained=bool(weights))
        model.train(**arguments, **_augmentation_arguments(runs, options["size"], epochs))
    else:
        model.train(resume=True)
    return last


def save_network(checkpoint: Path, path: Path) -> None:
    """Writes a checkpoint's network as weights that Ultralytics loads.

    The checkpoint also has the date, this machine's paths and a git remote's address, which a release must not show.
    """
    import torch

    content = torch.load(checkpoint, weights_only=False)
    network = content["model"]
    arguments = {name: content["train_args"][name] for name in ("task", "imgsz")}
    network.args = arguments
    network.yaml.pop("yaml_file", None)
    vars(network).pop("pt_path", None)
    kept = {name: content[name] for name in ("version", "license", "epoch")}
    with open(path, "wb") as file:  # given a path, torch would write its name into the file
        torch.save(kept | {"model": network, "train_args": arguments}, file)


def crop_examples(runs: ViewRuns, classes: list[str], count: int, seed: int) -> Iterator[YoloExample]:
    """Gives this many random crops of the runs' images, with their labels."""

    def picture(view: ExportView, row: int) -> Array:
        return decoded(next(view.images(view.frames.iloc[row : row + 1])))

    crops = Crops(runs, picture, classes, clip_frames=1, batch=1, side_px=_CROP_SIDE_PX, seed=seed)
    rng = np.random.default_rng(seed)
    for _ in range(count):
        pictures, objects = crops.crop(rng)
        yield YoloExample(encode(pictures[0], "jpeg"), _crop_label_text(objects))


def _crop_label_text(objects: ClipObjects) -> str:
    """Gives a line for each object of a crop: its class, and its centre and sides as shares of the crop's side."""
    spans = objects.boxes[:, 0].numpy() + EDGE
    centres = (spans[:, :2] + spans[:, 2:]) / 2
    sides = spans[:, 2:] - spans[:, :2]
    boxes = np.hstack([centres, sides]) / _CROP_SIDE_PX

    text = ""
    for number, (x, y, w, h) in zip(objects.classes.tolist(), boxes, strict=True):
        text += f"{number} {x:.6f} {y:.6f} {w:.6f} {h:.6f}\n"
    return text


def _whole_examples(runs: ViewRuns) -> Iterator[YoloExample]:
    """Gives every image of the runs, with its labels."""
    for view, run in runs:
        for frame, image in zip(run.frames["frame"].tolist(), view.images(run.frames), strict=True):
            yield YoloExample(image, label_text(view, frame))


def _write_examples(examples: Iterator[YoloExample], classes: list[str], folder: Path) -> int:
    """Writes the examples as a dataset for Ultralytics, and gives their number."""
    image_names = []
    for number, example in enumerate(examples):
        image_name = f"{number}{suffix_of(example.image)}"
        write(folder / "labels" / f"{number}.txt", example.labels)
        write(folder / "images" / image_name, example.image)
        image_names.append(image_name)

    # Ultralytics insists on validating the last epoch. One training image satisfies it, and picks nothing.
    write(folder / "val.txt", f"./images/{image_names[0]}\n")
    write_mapping(folder / "data.yaml", {"train": "images", "val": "val.txt", "names": classes})
    return len(image_names)


def _provide_fonts() -> None:
    """Keeps Ultralytics from fetching a font for its plots, which it does unless it has one of that name."""
    import matplotlib
    from ultralytics.utils import USER_CONFIG_DIR

    font = Path(matplotlib.get_data_path(), "fonts", "ttf", "DejaVuSans.ttf")
    for name in ("Arial.ttf", "Arial.Unicode.ttf"):
        shutil.copyfile(font, USER_CONFIG_DIR / name)


def _earlier_training(ultralytics: Any, checkpoint: Path) -> tuple[Any, bool]:
    """Gives the model that an earlier training left, or None, and whether that training had finished."""
    if not checkpoint.exists():
        return None, False
    try:
        model = ultralytics.YOLO(checkpoint)
        return model, model.ckpt["epoch"] < 0
    except Exception:  # it was killed while it was saving
        return None, False


def _training_arguments(
    options: dict[str, Any], scratch: Path, epochs: int, batch: int, is_pretrained: bool
) -> dict[str, Any]:
    """Gives Ultralytics' arguments for a new training, but for those on augmentation."""
    return {
        "data": str(scratch / "data.yaml"),
        "project": str(scratch),
        "name": "run",
        "exist_ok": True,
        "epochs": epochs,
        "batch": batch,
        "device": options["device"],
        "workers": options["workers"],
        "seed": options["seed"],
        "pretrained": is_pretrained,
        "val": False,
        "plots": False,
        "amp": False,
        # Its defaults suit long runs: they would spend a short one warming up and gathering gradients.
        "optimizer": "AdamW",
        "lr0": _PRETRAINED_RATE if is_pretrained else _RATE,
        "nbs": batch,
        "warmup_bias_lr": 0.0,
        "warmup_epochs": min(epochs / 15, 3),
    }


def _augmentation_arguments(runs: ViewRuns, size: str, epochs: int) -> dict[str, Any]:
    """Gives Ultralytics' arguments on the images' size and their augmentation."""
    if size != "small":
        return {"imgsz": input_size(runs, size), "scale": 0.3, "close_mosaic": epochs // 4}
    return {
        "imgsz": _CROP_SIDE_PX,
        # The crops are scaled and shifted already.
        "mosaic": 0.0,
        "scale": 0.0,
        "translate": 0.0,
        # Colours vary widely, since a small dataset shows few of them.
        "hsv_h": 0.5,
        "hsv_s": 1.0,
        "hsv_v": 0.6,
    }
