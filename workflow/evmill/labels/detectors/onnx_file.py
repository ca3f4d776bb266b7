"""Detectors in ONNX files, run by onnxruntime alone.

The kind is told from the outputs: YOLO's or RT-DETR's one table, DETR's `logits` and `pred_boxes`, or torchvision's
`boxes`, `labels` and `scores`.
"""

import ast
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from evmill.arrays import Array, Found, Size
from evmill.errors import EvmillError
from evmill.labels.detectors.network_input import NetworkInput
from evmill.labels.detectors.scales import LEAST_CONFIDENCE
from evmill.labels.detectors.tables import DecodedTable, detr_table, rtdetr_table, yolo_table

_IMAGENET_MEAN = np.array([0.485, 0.456, 0.406])
"""The mean of red, green and blue from 0 to 1, which DETR subtracts."""
_IMAGENET_STD = np.array([0.229, 0.224, 0.225])
"""Their standard deviations, by which DETR divides."""
_DETR_SIDE_PX = 1333
"""DETR is trained on pictures of up to this longest side."""
_YOLO_SIDES_PX = (640, 960, 1280)
"""The longest sides that are tried with any other network that takes several."""
_SURE_SCORE = 0.3
"""A candidate of this score or more must look like a box. Below it a network may give anything."""
_LARGEST_SHARE = 2
"""Sure boxes whose numbers are all below this are given in shares of the image, and not in pixels."""
_HIGHEST_SCORE = 1.001
"""A score above this is no probability, even with rounding errors."""


class OnnxDetector:
    """Runs an ONNX file. `names` are the classes by number. Without them the file's own metadata must list them."""

    def __init__(self, path: Path, threads: int, device: str = "cpu", names: Sequence[str] = ()) -> None:
        self._path = path
        self._session = _open(path, threads, device)
        self._input, *self._mask_inputs = self._session.get_inputs()
        takes_more = any(extra.name != "pixel_mask" for extra in self._mask_inputs)
        if takes_more or len(self._input.shape) not in (3, 4):
            raise EvmillError(
                f"{path} does not take one image of shape (batch, 3, height, width), so it cannot be run."
            )

        metadata = self._session.get_modelmeta().custom_metadata_map
        self.names = dict(enumerate(names)) or _stated_names(path, metadata)
        task = metadata.get("task", "detect")
        if task not in ("detect", "segment"):
            raise EvmillError(f"{path} is a model for the task `{task}`, but `detect` is needed.")

        self._outputs = [output.name for output in self._session.get_outputs()]
        self._is_detr = {"logits", "pred_boxes"} <= set(self._outputs)
        description = f"{metadata.get('head')} {metadata.get('description')}"
        self._is_rtdetr = "rtdetr" in description.lower().replace("-", "")

        self._fixed_size = _fixed_size(self._input.shape)
        self.takes_any_shape = not (self._fixed_size or self._is_detr or self._is_rtdetr)
        if self._fixed_size:
            self.sides = [max(self._fixed_size)]
        elif self._is_detr:
            self.sides = [_DETR_SIDE_PX]
        else:
            self.sides = list(_YOLO_SIDES_PX)

    def detect(self, images: Iterable[Array], batch: int, side: int | None = None) -> Iterator[Found]:
        """Gives boxes, scores and class names for each BGR image. They are run one at a time, whatever `batch` is."""
        side = side or self.sides[0]
        fixed_size = self._fixed_size
        if self._is_rtdetr and not fixed_size:
            fixed_size = side, side

        for image in images:
            fitted = NetworkInput.of(image, side, fixed_size, is_stretched=self._is_detr or self._is_rtdetr)
            candidates = self._decode(self._run(fitted.pixels), fitted.size)
            self._check(candidates)
            yield fitted.found(candidates, self.names)

    def _run(self, bgr: Array) -> dict[str, Array]:
        """Gives the network's outputs for one input picture, by their names."""
        feed = {self._input.name: self._as_tensor(bgr)}
        for mask_input in self._mask_inputs:
            feed[mask_input.name] = _full_mask(mask_input.shape, bgr)
        try:
            return dict(zip(self._outputs, self._session.run(None, feed), strict=True))
        except Exception as error:  # onnxruntime has its own kinds
            raise EvmillError(f"{self._path} fails on an image of {bgr.shape}: {str(error)[:300]}") from None

    def _as_tensor(self, bgr: Array) -> Array:
        """Gives a picture as RGB planes, in the range, type and shape that the network takes."""
        rgb = bgr[..., ::-1] / np.float32(255)
        if self._is_detr:
            rgb = (rgb - _IMAGENET_MEAN) / _IMAGENET_STD
        dtype = np.float16 if "float16" in self._input.type else np.float32
        planes = rgb.transpose(2, 0, 1).astype(dtype)
        takes_batch = len(self._input.shape) == 4
        return planes[None] if takes_batch else planes

    def _decode(self, outputs: dict[str, Array], input_size: Array) -> DecodedTable:
        """Reads the candidates off the network's outputs, whichever known layout they have."""
        if self._is_detr:
            return self._decode_detr(outputs, input_size)
        if {"boxes", "labels", "scores"} <= outputs.keys():
            classes = outputs["labels"].ravel().astype(int)
            return DecodedTable(outputs["boxes"].reshape(-1, 4), outputs["scores"].ravel(), classes)

        candidates = self._decode_table(outputs, input_size)
        if candidates is None:
            shapes = ", ".join(f"{name} {values.shape}" for name, values in outputs.items())
            raise EvmillError(
                f"{self._path} gives {shapes}, no known layout for {len(self.names)} classes. Check `labels.names`."
            )
        return candidates

    def _decode_detr(self, outputs: dict[str, Array], input_size: Array) -> DecodedTable:
        logits = outputs["logits"][0]
        if logits.shape[1] != len(self.names) + 1:
            raise EvmillError(
                f"{self._path} has {logits.shape[1]} scores a box, where DETR has one for each of "
                f"{len(self.names)} names and one for the background. Check `labels.names`. DETR's later kin "
                "prepare their images in other ways, so run those with `detector: huggingface`."
            )
        return detr_table(logits, outputs["pred_boxes"][0], input_size)

    def _decode_table(self, outputs: dict[str, Array], input_size: Array) -> DecodedTable | None:
        """Decodes the first output as the table of a YOLO or an RT-DETR, or gives None if it is neither."""
        tables, *others = outputs.values()
        if tables.ndim != 3:
            return None
        if self._is_rtdetr:
            return rtdetr_table(tables[0], len(self.names), input_size)
        # A segmentation network also gives prototype masks, and each candidate has a coefficient for each.
        has_masks = others and others[0].ndim == 4
        mask_coefficients = others[0].shape[1] if has_masks else 0
        return yolo_table(tables[0], len(self.names), mask_coefficients)

    def _check(self, candidates: DecodedTable) -> None:
        """Refuses a table that only has the shape of a known one."""
        corners, scores, classes = candidates
        likely_classes = set(classes[scores >= LEAST_CONFIDENCE].tolist())
        unknown = likely_classes - self.names.keys()
        if unknown:
            raise EvmillError(f"{self._path} finds class {max(unknown)}, which `labels.names` does not list.")

        are_boxes = _are_corners_in_pixels(corners[scores >= _SURE_SCORE])
        if not are_boxes or scores.max(initial=0) > _HIGHEST_SCORE:
            raise EvmillError(
                f"{self._path} gives rows that are no boxes in pixels with scores from 0 to 1, so its layout is "
                "unknown. Use its original weights, or wrap it as a plug-in's detector."
            )


def _are_corners_in_pixels(corners: Array) -> bool:
    if not len(corners):
        return True
    are_in_order = (corners[:, 2:] >= corners[:, :2]).all()
    return bool(are_in_order and corners.max() > _LARGEST_SHARE)


def _fixed_size(shape: list[Any]) -> Size | None:
    """Gives the width and height that an input's shape states, or None if it leaves one of them open."""
    height, width = shape[-2:]
    if isinstance(width, int) and isinstance(height, int):
        return width, height
    return None


def _full_mask(shape: list[Any], picture: Array) -> Array:
    """Gives a `pixel_mask` that hides nothing. The sides that its shape leaves open are the picture's."""
    sides = []
    for stated, own in zip(shape[1:], picture.shape, strict=False):
        sides.append(stated if isinstance(stated, int) else own)
    return np.ones((1, *sides), np.int64)


def _open(path: Path, threads: int, device: str) -> Any:
    """Loads a file into an onnxruntime session."""
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads
    options.log_severity_level = 3  # errors only
    providers = _providers(device, onnxruntime.get_available_providers())
    try:
        return onnxruntime.InferenceSession(path, options, providers=providers)
    except Exception as error:  # onnxruntime has its own kinds
        raise EvmillError(f"{path} cannot be loaded as an ONNX model: {str(error)[:200]}") from None


def _providers(device: str, available: list[str]) -> list[Any]:
    """Gives onnxruntime's execution providers for a `device` setting. Of several GPUs it takes the first."""
    has_gpu = "CUDAExecutionProvider" in available
    if device == "cpu" or (device == "auto" and not has_gpu):
        return ["CPUExecutionProvider"]
    if not has_gpu:
        raise EvmillError(f"params.yaml asks for the device {device}, but onnxruntime has no GPU. Set `device: cpu`.")

    numbers = device.partition(":")[2]
    first = numbers.partition(",")[0]
    device_id = int(first) if first.isdecimal() else 0
    return [("CUDAExecutionProvider", {"device_id": device_id}), "CPUExecutionProvider"]


def _stated_names(path: Path, metadata: dict[str, str]) -> dict[int, str]:
    """Reads the class names by number from a file's metadata, where they stand as a Python list or dict."""
    try:
        names = ast.literal_eval(metadata["names"])
        numbered = names.items() if isinstance(names, dict) else enumerate(names)
        return {int(number): str(name) for number, name in numbered}
    except (KeyError, ValueError, SyntaxError, TypeError):
        raise EvmillError(
            f"{path} does not name its classes. List them in its order in params.yaml: `labels: {{names: [...]}}`."
        ) from None
