"""Depth from one image, by an ONNX file such as Metric3D's."""

from pathlib import Path
from typing import Any

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.errors import EvmillError

_INPUT_SIZE = (1064, 616)
_MEAN, _SPREAD = np.array([123.675, 116.28, 103.53]), np.array([58.395, 57.12, 57.375])


def open_model(path: Path, threads: int) -> Any:
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads
    try:
        return onnxruntime.InferenceSession(str(path), options, providers=["CPUExecutionProvider"])
    except Exception as error:
        raise EvmillError(f"{path} cannot be loaded as an ONNX model: {str(error)[:200]}") from None


class OnnxDepth:
    """The model takes one RGB image, channels first, and its first output is depth at any scale."""

    def __init__(self, path: Path, scaling: str, threads: int) -> None:
        self._session = open_model(path, threads)
        self._input, self._scaling = self._session.get_inputs()[0], scaling
        if len(self._input.shape) != 4:
            raise EvmillError(f"{path} takes an input of shape {self._input.shape}, and no batch of images.")
        height, width = self._input.shape[2:]
        self._size = (width, height) if isinstance(width, int) and isinstance(height, int) else _INPUT_SIZE

    def __call__(self, bgr: Array) -> Array:
        scale = min(self._size[0] / bgr.shape[1], self._size[1] / bgr.shape[0])
        width, height = round(bgr.shape[1] * scale), round(bgr.shape[0] * scale)
        canvas = np.full((self._size[1], self._size[0], 3), _MEAN)
        canvas[:height, :width] = cv2.resize(bgr, (width, height))[..., ::-1]
        canvas = {"bytes": canvas, "unit": canvas / 255, "imagenet": (canvas - _MEAN) / _SPREAD}[self._scaling]
        batch = canvas.transpose(2, 0, 1)[None].astype(np.float16 if "float16" in self._input.type else np.float32)
        depth = np.squeeze(self._session.run(None, {self._input.name: batch})[0]).astype(np.float32)
        return cv2.resize(cv2.resize(depth, self._size)[:height, :width], bgr.shape[1::-1])
