"""Loads and runs Ultralytics networks. Needs the `models` extra."""

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cached_property
from itertools import groupby, islice
from pathlib import Path
from typing import Any

import numpy as np

from evmill.arrays import Array, Found
from evmill.errors import EvmillError
from evmill.geometry.boxes import from_corners
from evmill.labels.detectors.devices import torch_device
from evmill.labels.detectors.forward import ForwardPass
from evmill.labels.detectors.network_input import STRIDE_PX, NetworkInput
from evmill.labels.detectors.onnx_file import OnnxDetector
from evmill.labels.detectors.tables import DecodedTable, rtdetr_table, yolo_table
from evmill.threads import in_threads

ULTRALYTICS = f"{__name__}:quiet_ultralytics"
"""The `slow_import` of a step that runs such a network."""
DEFAULT_SIDE_PX = 640
"""The longest side of the input that Ultralytics trains its networks for."""
_SIDE_FACTORS = (1, 1.5, 2)
"""The multiples of a network's own input size that are worth trying."""
_LEAST_MASK_SCORE = 0.1
"""Masks are made for detections down to this score, so that a weakly seen object gets one too."""


def quiet_ultralytics(offline: bool = True) -> Any:
    """Imports and gives the library, with its analytics, update checks and automatic installs off."""
    config = Path(".evmill/ultralytics").resolve()
    config.mkdir(parents=True, exist_ok=True)
    os.environ["YOLO_AUTOINSTALL"] = "false"
    os.environ["YOLO_VERBOSE"] = "false"
    os.environ["YOLO_CONFIG_DIR"] = str(config)
    if offline:
        os.environ["YOLO_OFFLINE"] = "1"
    import ultralytics

    if ultralytics.settings.get("sync"):
        ultralytics.settings.update(sync=False)
    return ultralytics


def fetch_weights(path: Path) -> bool:
    """Downloads the Ultralytics model that has this file's name, if there is one. Tells whether the file is there."""
    quiet_ultralytics(offline=False)
    from ultralytics.utils import downloads

    if path.name in downloads.GITHUB_ASSETS_NAMES:
        path.parent.mkdir(exist_ok=True)
        with suppress(OSError):
            downloads.attempt_download_asset(path)
    return path.is_file()


class UltralyticsNetwork:
    """An Ultralytics model. Its weights must be for one of `tasks`, such as `detect` or `segment`."""

    def __init__(
        self,
        weights: Path,
        tasks: tuple[str, ...],
        threads: int,
        device: str = "cpu",
        image_size: int = DEFAULT_SIDE_PX,
    ) -> None:
        ultralytics = quiet_ultralytics()
        try:
            self._model = ultralytics.YOLO(weights)
            self.names: dict[int, str] = dict(self._model.names)
        except Exception as error:  # torch raises many kinds on a damaged file
            raise EvmillError(f"{weights} cannot be loaded as Ultralytics weights: {str(error)[:200]}") from None
        if self._model.task not in tasks:
            raise EvmillError(f"{weights} is a model for the task `{self._model.task}`, but `{tasks[0]}` is needed.")

        self._weights = weights
        self._threads = threads
        self._device = torch_device(device)
        self._options = {"device": self._device, "imgsz": image_size, "verbose": False}
        factors = _SIDE_FACTORS if Path(weights).suffix == ".pt" else (1,)  # an exported network has its one size
        self.sides = [STRIDE_PX * round(image_size * factor / STRIDE_PX) for factor in factors]

    @property
    def takes_any_shape(self) -> bool:
        if Path(self._weights).suffix == ".onnx":
            return self._exported.takes_any_shape
        return not self._forward.is_rtdetr

    def results(self, images: Iterable[Array], batch: int = 1, **options: Any) -> Iterator[Any]:
        """Gives Ultralytics' own result for each BGR image. `options` go to its `predict`."""
        import torch

        images = iter(images)
        while chunk := list(islice(images, batch)):
            torch.set_num_threads(self._threads)  # Ultralytics resets it when it picks the device
            yield from self._model.predict(chunk, **self._options | options)

    def detect(self, images: Iterable[Array], batch: int, side: int | None = None) -> Iterator[Found]:
        """Gives boxes, scores and class names for each BGR image.

        It calls the network itself. Ultralytics' `predict` drops the rest of a batch after a pause of two seconds.
        """
        if Path(self._weights).suffix == ".onnx":
            yield from self._exported.detect(images, batch, side)
            return
        import torch

        side = side or self.sides[0]
        is_rtdetr = self._forward.is_rtdetr
        fixed_size = (side, side) if is_rtdetr else None
        inputs = (NetworkInput.of(image, side, fixed_size, is_stretched=is_rtdetr) for image in images)

        torch.set_num_threads(1)  # two pictures at once are faster than two threads on one
        batch_size = 1 if self._device == "cpu" else batch
        for found in in_threads(self._detect_batch, _batches(inputs, batch_size), self._threads):
            yield from found

    def instances(self, image: Array) -> tuple[Array, list[Array]]:
        """Gives the boxes and the masks that segmentation weights find in one BGR image."""
        result = next(self.results([image], retina_masks=True, conf=_LEAST_MASK_SCORE))
        corners = result.boxes.xyxy.cpu().numpy().astype(np.float64)
        boxes = from_corners(corners - 0.5)
        if result.masks is None:
            return boxes, []
        return boxes, list(result.masks.data.cpu().numpy() > 0.5)

    @cached_property
    def _exported(self) -> OnnxDetector:
        return OnnxDetector(self._weights, self._threads, self._device)

    @cached_property
    def _forward(self) -> ForwardPass:
        return ForwardPass(self._model.model, self._device, self._threads)

    def _detect_batch(self, inputs: list[NetworkInput]) -> list[Found]:
        tables = self._forward([fitted.pixels for fitted in inputs])
        found = []
        for fitted, table in zip(inputs, tables, strict=True):
            found.append(fitted.found(self._decode(table, fitted.size), self.names))
        return found

    def _decode(self, table: Array, input_size: Array) -> DecodedTable:
        if self._forward.is_rtdetr:
            candidates = rtdetr_table(table, len(self.names), input_size)
        else:
            candidates = yolo_table(table, len(self.names), self._forward.mask_coefficients)
        if candidates is None:
            raise EvmillError(f"{self._weights} gives a table of {table.shape}, which is no known layout.")
        return candidates


def _batches(inputs: Iterable[NetworkInput], most: int) -> Iterator[list[NetworkInput]]:
    """Groups successive inputs of one size into lists of at most this length."""
    for _, alike in groupby(inputs, lambda fitted: fitted.pixels.shape):
        while batch := list(islice(alike, most)):
            yield batch
