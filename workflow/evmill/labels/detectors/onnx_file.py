"""Detectors in ONNX files, run by onnxruntime alone.

The kind is told from the outputs: YOLO's one table, DETR's `logits` and `pred_boxes`, or torchvision's `boxes`,
`labels` and `scores`.
"""

import ast
import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.errors import EvmillError
from evmill.geometry.boxes import from_corners
from evmill.labels.detectors.scales import LEAST_CONFIDENCE, Found, suppressed

_IMAGENET_MEAN, _IMAGENET_STD = np.array([0.485, 0.456, 0.406]), np.array([0.229, 0.224, 0.225])
_STRIDE, _PADDING = 32, 114
_NMS_IOU, _MOST_CANDIDATES = 0.7, 3000

Decoded = tuple[Array, Array, Array]
"""Corners in the input's pixels, scores and class numbers."""


class OnnxDetector:
    """`names` are the classes by number. Without them the file's own metadata must list them."""

    def __init__(self, path: Path, threads: int, device: str = "cpu", names: Sequence[str] = ()) -> None:
        self._path, self._session = path, _open(path, threads, device)
        self._input, *self._other_inputs = self._session.get_inputs()
        self._outputs = [output.name for output in self._session.get_outputs()]
        self._is_detr = {"logits", "pred_boxes"} <= set(self._outputs)
        shape = self._input.shape
        if len(shape) not in (3, 4) or any(extra.name != "pixel_mask" for extra in self._other_inputs):
            raise EvmillError(
                f"{path} does not take one image of shape (batch, 3, height, width), so it cannot be run."
            )
        self._fixed = (shape[-1], shape[-2]) if all(isinstance(side, int) for side in shape[-2:]) else None
        self.sides = [max(self._fixed)] if self._fixed else [1333] if self._is_detr else [640, 960, 1280]
        self.names = dict(enumerate(names)) or _stated_names(path, self._session.get_modelmeta().custom_metadata_map)

    def detect(self, images: Iterable[Array], batch: int, side: int | None = None) -> Iterator[Found]:
        for image in images:
            size = np.array(image.shape[1::-1])
            canvas, scaled, offset = self._canvas(image, side or self.sides[0])
            spans, scores, numbers = self._decode(self._run(canvas), np.array(canvas.shape[1::-1]))
            rows = np.flatnonzero(scores >= LEAST_CONFIDENCE)
            rows = rows[np.argsort(-scores[rows], kind="stable")[:_MOST_CANDIDATES]]
            if unknown := set(numbers[rows].tolist()) - self.names.keys():
                raise EvmillError(f"{self._path} finds class {max(unknown)}, which `labels.names` does not list.")
            spans = ((spans[rows] - np.tile(offset, 2)) * np.tile(size / scaled, 2)).clip(0, np.tile(size, 2))
            names = [self.names[number] for number in numbers[rows].tolist()]
            yield suppressed(from_corners(spans - 0.5), scores[rows].astype(np.float64), names, _NMS_IOU)

    def _canvas(self, image: Array, side: int) -> tuple[Array, Array, Array]:
        """The network's input, and the image's size and place in it. YOLO is trained with borders, DETR without."""
        size = np.array(image.shape[1::-1])
        scaled = np.maximum(np.round(size * (np.array(self._fixed or (side, side)) / size).min()), 1).astype(int)
        if self._is_detr:
            scaled = whole = np.array(self._fixed or scaled)
        else:
            whole = np.array(self._fixed or [_STRIDE * math.ceil(length / _STRIDE) for length in scaled])
        left, top = offset = (whole - scaled) // 2
        canvas = np.full((whole[1], whole[0], 3), _PADDING, np.uint8)
        canvas[top : top + scaled[1], left : left + scaled[0]] = cv2.resize(image, scaled.tolist())
        return canvas, scaled, offset

    def _run(self, canvas: Array) -> dict[str, Array]:
        pixels = canvas[..., ::-1] / np.float32(255)
        if self._is_detr:
            pixels = (pixels - _IMAGENET_MEAN) / _IMAGENET_STD
        tensor = pixels.transpose(2, 0, 1).astype(np.float16 if "float16" in self._input.type else np.float32)
        feed = {self._input.name: tensor[None] if len(self._input.shape) == 4 else tensor}
        for mask in self._other_inputs:
            stated = [
                side if isinstance(side, int) else own for side, own in zip(mask.shape[1:], canvas.shape, strict=False)
            ]
            feed[mask.name] = np.ones((1, *stated), np.int64)
        try:
            return dict(zip(self._outputs, self._session.run(None, feed), strict=True))
        except Exception as error:  # onnxruntime has its own kinds
            raise EvmillError(f"{self._path} fails on an image of {canvas.shape}: {str(error)[:300]}") from None

    def _decode(self, outputs: dict[str, Array], size: Array) -> Decoded:
        if self._is_detr:
            logits = outputs["logits"][0].astype(np.float64)
            if logits.shape[1] != len(self.names) + 1:
                raise EvmillError(
                    f"{self._path} has {logits.shape[1]} scores a box, where DETR has one for each of "
                    f"{len(self.names)} names and one for the background. Check `labels.names`. DETR's later kin "
                    "prepare their images in other ways, so run those with `detector: huggingface`."
                )
            odds = np.exp(logits - logits.max(axis=1, keepdims=True))
            scores = odds[:, :-1] / odds.sum(axis=1, keepdims=True)
            return _from_centres(outputs["pred_boxes"][0] * np.tile(size, 2)), scores.max(axis=1), scores.argmax(axis=1)
        if {"boxes", "labels", "scores"} <= outputs.keys():
            return outputs["boxes"].reshape(-1, 4), outputs["scores"].ravel(), outputs["labels"].ravel().astype(int)
        first, *others = outputs.values()
        masks = others[0].shape[1] if others and others[0].ndim == 4 else 0
        if first.ndim == 3 and (decoded := _yolo_table(first[0].astype(np.float64), len(self.names), masks)):
            return decoded
        shapes = ", ".join(f"{name} {values.shape}" for name, values in outputs.items())
        raise EvmillError(
            f"{self._path} gives {shapes}, no known layout for {len(self.names)} classes. Check `labels.names`."
        )


def _yolo_table(table: Array, classes: int, masks: int) -> Decoded | None:
    rows, columns = table.shape
    if rows == 4 + classes + masks and columns > rows:  # YOLOv8 and later: one column for each candidate
        scores = table[4 : 4 + classes]
        return _from_centres(table[:4].T), scores.max(axis=0), scores.argmax(axis=0)
    if columns == 6 + masks and (table[:, 5] == table[:, 5].round()).all():  # exported with its suppression
        return table[:, :4], table[:, 4], table[:, 5].astype(int)
    if columns == 5 + classes + masks:  # YOLOv5 and v7, with a score for being an object at all
        scores = table[:, 5 : 5 + classes] * table[:, 4:5]
        return _from_centres(table[:, :4]), scores.max(axis=1), scores.argmax(axis=1)
    return None


def _from_centres(boxes: Array) -> Array:
    return np.hstack([boxes[:, :2] - boxes[:, 2:] / 2, boxes[:, :2] + boxes[:, 2:] / 2])


def _open(path: Path, threads: int, device: str) -> Any:
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = threads, 3
    providers: list[Any] = ["CPUExecutionProvider"]
    if device != "cpu":
        if "CUDAExecutionProvider" not in onnxruntime.get_available_providers():
            raise EvmillError(
                f"params.yaml asks for the device {device}, but onnxruntime has no GPU. Set `device: cpu`."
            )
        number = device.rpartition(":")[2]
        providers.insert(0, ("CUDAExecutionProvider", {"device_id": int(number) if number.isdecimal() else 0}))
    try:
        return onnxruntime.InferenceSession(path, options, providers=providers)
    except Exception as error:  # onnxruntime has its own kinds
        raise EvmillError(f"{path} cannot be loaded as an ONNX model: {str(error)[:200]}") from None


def _stated_names(path: Path, metadata: dict[str, str]) -> dict[int, str]:
    try:
        names = ast.literal_eval(metadata["names"])
        return {int(n): str(name) for n, name in (names.items() if isinstance(names, dict) else enumerate(names))}
    except (KeyError, ValueError, SyntaxError, TypeError):
        raise EvmillError(
            f"{path} does not name its classes. List them in its order in params.yaml: `labels: {{names: [...]}}`."
        ) from None
