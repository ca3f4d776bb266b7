"""Detectors in ONNX files, run by onnxruntime alone.

The kind is told from the outputs: YOLO's or RT-DETR's one table, DETR's `logits` and `pred_boxes`, or torchvision's
`boxes`, `labels` and `scores`.
"""

import ast
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from evmill.arrays import Array
from evmill.errors import EvmillError
from evmill.labels.detectors.scales import LEAST_CONFIDENCE, Found
from evmill.labels.detectors.tables import Canvas, Decoded, from_centres, rtdetr_table, yolo_table

_IMAGENET_MEAN, _IMAGENET_STD = np.array([0.485, 0.456, 0.406]), np.array([0.229, 0.224, 0.225])
_LARGEST_SHARE = 2
"""A sure box whose numbers are all below this is given in shares of the image, and not in pixels."""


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
        metadata = self._session.get_modelmeta().custom_metadata_map
        self.names = dict(enumerate(names)) or _stated_names(path, metadata)
        self._is_rtdetr = "rtdetr" in f"{metadata.get('head')} {metadata.get('description')}".lower().replace("-", "")
        if (task := metadata.get("task", "detect")) not in ("detect", "segment"):
            raise EvmillError(f"{path} is a model for the task `{task}`, but `detect` is needed.")

    def detect(self, images: Iterable[Array], batch: int, side: int | None = None) -> Iterator[Found]:
        side = side or self.sides[0]
        fixed = self._fixed or ((side, side) if self._is_rtdetr else None)
        for image in images:
            canvas = Canvas.of(image, side, fixed, self._is_detr or self._is_rtdetr)
            yield canvas.found(self._checked(self._decode(self._run(canvas.pixels), canvas.size)), self.names)

    def _checked(self, decoded: Decoded) -> Decoded:
        """Refuses a table that only has the shape of a known one."""
        spans, scores, numbers = decoded
        is_likely = scores >= LEAST_CONFIDENCE
        if unknown := set(numbers[is_likely].tolist()) - self.names.keys():
            raise EvmillError(f"{self._path} finds class {max(unknown)}, which `labels.names` does not list.")
        sure = spans[scores >= 0.3]
        are_boxes = not len(sure) or (sure.max() > _LARGEST_SHARE and (sure[:, 2:] >= sure[:, :2]).all())
        if not are_boxes or scores.max(initial=0) > 1.001:
            raise EvmillError(
                f"{self._path} gives rows that are no boxes in pixels with scores from 0 to 1, so its layout is "
                "unknown. Use its original weights, or wrap it as a plug-in's detector."
            )
        return decoded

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
            return from_centres(outputs["pred_boxes"][0] * np.tile(size, 2)), scores.max(axis=1), scores.argmax(axis=1)
        if {"boxes", "labels", "scores"} <= outputs.keys():
            return outputs["boxes"].reshape(-1, 4), outputs["scores"].ravel(), outputs["labels"].ravel().astype(int)
        first, *others = outputs.values()
        masks = others[0].shape[1] if others and others[0].ndim == 4 else 0
        if first.ndim == 3:
            count = len(self.names)
            decoded = rtdetr_table(first[0], count, size) if self._is_rtdetr else yolo_table(first[0], count, masks)
            if decoded:
                return decoded
        shapes = ", ".join(f"{name} {values.shape}" for name, values in outputs.items())
        raise EvmillError(
            f"{self._path} gives {shapes}, no known layout for {len(self.names)} classes. Check `labels.names`."
        )


def _open(path: Path, threads: int, device: str) -> Any:
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = threads, 3
    providers: list[Any] = ["CPUExecutionProvider"]
    has_gpu = "CUDAExecutionProvider" in onnxruntime.get_available_providers()
    if device != "cpu" and (has_gpu or device != "auto"):
        if not has_gpu:
            raise EvmillError(
                f"params.yaml asks for the device {device}, but onnxruntime has no GPU. Set `device: cpu`."
            )
        number = device.partition(":")[2].partition(",")[0]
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
