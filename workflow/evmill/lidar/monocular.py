"""Estimates depth from one image, by an ONNX file such as Metric3D's."""

from pathlib import Path
from typing import Any

import cv2
import numpy as np

from evmill.arrays import Array, Size
from evmill.errors import EvmillError

_DEFAULT_SIZE = (1064, 616)
"""The width and height in pixels for a model that leaves them open. They are Metric3D's."""
_IMAGENET_MEAN = np.array([123.675, 116.28, 103.53])
"""The mean of red, green and blue in ImageNet, from 0 to 255."""
_IMAGENET_DEVIATION = np.array([58.395, 57.12, 57.375])
"""Their standard deviations."""


def open_model(path: Path, threads: int) -> Any:
    """Opens an ONNX file as a session on the processor."""
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads
    try:
        return onnxruntime.InferenceSession(str(path), options, providers=["CPUExecutionProvider"])
    except Exception as error:
        raise EvmillError(f"{path} cannot be loaded as an ONNX model: {str(error)[:200]}") from None


def fixed_size(model_input: Any) -> Size | None:
    """Gives the width and height that a model's input of images demands, or None if it leaves either open."""
    height, width = model_input.shape[2:]
    return (width, height) if isinstance(width, int) and isinstance(height, int) else None


def float_type(model_input: Any) -> type[np.floating[Any]]:
    """Gives the type of the numbers that a model's input takes."""
    return np.float16 if "float16" in model_input.type else np.float32


class OnnxDepth:
    """A model that takes one RGB image, channels first, and whose first output is depth at any scale."""

    def __init__(self, path: Path, scaling: str, threads: int) -> None:
        """Opens the model. `scaling` says which values it takes: `bytes`, `unit` or `imagenet`."""
        self._session = open_model(path, threads)
        self._input = self._session.get_inputs()[0]
        self._scaling = scaling
        if len(self._input.shape) != 4:
            raise EvmillError(f"{path} takes an input of shape {self._input.shape}, and no batch of images.")
        self._size = fixed_size(self._input) or _DEFAULT_SIZE

    def __call__(self, bgr: Array) -> Array:
        """Gives the depth of each pixel. The image keeps its proportions, in the top left of the model's input."""
        canvas_width, canvas_height = self._size
        height, width = bgr.shape[:2]
        scale = min(canvas_width / width, canvas_height / height)
        used_width = round(width * scale)
        used_height = round(height * scale)
        canvas = np.full((canvas_height, canvas_width, 3), _IMAGENET_MEAN)
        canvas[:used_height, :used_width] = cv2.resize(bgr, (used_width, used_height))[..., ::-1]

        batch = self._scaled(canvas).transpose(2, 0, 1)[None].astype(float_type(self._input))
        output = self._session.run(None, {self._input.name: batch})[0]
        on_canvas = cv2.resize(np.squeeze(output).astype(np.float32), self._size)
        return cv2.resize(on_canvas[:used_height, :used_width], (width, height))

    def _scaled(self, rgb: Array) -> Array:
        if self._scaling == "unit":
            return rgb / 255
        if self._scaling == "imagenet":
            return np.asarray((rgb - _IMAGENET_MEAN) / _IMAGENET_DEVIATION)
        return rgb
