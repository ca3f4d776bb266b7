"""Ultralytics networks. Needs the `models` extra."""

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cached_property
from itertools import groupby, islice
from pathlib import Path
from typing import Any

import numpy as np

from evmill.arrays import Array
from evmill.errors import EvmillError
from evmill.geometry.boxes import from_corners
from evmill.labels.detectors.devices import torch_device
from evmill.labels.detectors.forward import Forward
from evmill.labels.detectors.onnx_file import OnnxDetector
from evmill.labels.detectors.scales import Found
from evmill.labels.detectors.tables import Canvas, rtdetr_table, yolo_table
from evmill.threads import in_threads

ULTRALYTICS = f"{__name__}:quiet_ultralytics"
"""The `slow_import` of a step that runs such a network."""
_LEAST_MASK_SCORE = 0.1


def quiet_ultralytics(offline: bool = True) -> Any:
    """The library, with its analytics, update checks and automatic installs off."""
    config = Path(".evmill/ultralytics").resolve()
    config.mkdir(parents=True, exist_ok=True)
    os.environ |= {"YOLO_AUTOINSTALL": "false", "YOLO_VERBOSE": "false", "YOLO_CONFIG_DIR": str(config)}
    os.environ |= {"YOLO_OFFLINE": "1"} if offline else {}
    import ultralytics

    if ultralytics.settings.get("sync"):
        ultralytics.settings.update(sync=False)
    return ultralytics


def fetch_weights(path: Path) -> bool:
    """Downloads the Ultralytics model that has this file's name, if there is one."""
    quiet_ultralytics(offline=False)
    from ultralytics.utils import downloads

    if path.name in downloads.GITHUB_ASSETS_NAMES:
        path.parent.mkdir(exist_ok=True)
        with suppress(OSError):
            downloads.attempt_download_asset(path)
    return path.is_file()


class Network:
    def __init__(
        self, weights: Path, tasks: tuple[str, ...], threads: int, device: str = "cpu", image_size: int = 640
    ) -> None:
        ultralytics = quiet_ultralytics()
        try:
            self._model = ultralytics.YOLO(weights)
            self.names: dict[int, str] = dict(self._model.names)
        except Exception as error:  # torch raises many kinds on a damaged file
            raise EvmillError(f"{weights} cannot be loaded as Ultralytics weights: {str(error)[:200]}") from None
        if self._model.task not in tasks:
            raise EvmillError(f"{weights} is a model for the task `{self._model.task}`, but `{tasks[0]}` is needed.")
        self._device, self._weights = torch_device(device), weights
        self._options = {"device": self._device, "imgsz": image_size, "verbose": False}
        self._threads = threads
        factors = (1, 1.5, 2) if Path(weights).suffix == ".pt" else (1,)  # an exported network has its one size
        self.sides = [32 * round(image_size * factor / 32) for factor in factors]

    def results(self, images: Iterable[Array], batch: int = 1, **options: Any) -> Iterator[Any]:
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

        side, forward = side or self.sides[0], self._forward
        fixed = (side, side) if forward.is_rtdetr else None
        canvases = (Canvas.of(image, side, fixed, forward.is_rtdetr) for image in images)
        torch.set_num_threads(1)  # two pictures at once are faster than two threads on one
        batches = _batches(canvases, 1 if self._device == "cpu" else batch)
        for found in in_threads(self._found_in, batches, self._threads):
            yield from found

    def instances(self, image: Array) -> tuple[Array, list[Array]]:
        """Gives the boxes and the masks that segmentation weights find in one BGR image."""
        result = next(self.results([image], retina_masks=True, conf=_LEAST_MASK_SCORE))
        boxes = from_corners(result.boxes.xyxy.cpu().numpy().astype(np.float64) - 0.5)
        return boxes, [] if result.masks is None else list(result.masks.data.cpu().numpy() > 0.5)

    @cached_property
    def _exported(self) -> OnnxDetector:
        return OnnxDetector(self._weights, self._threads, self._device)

    @cached_property
    def _forward(self) -> Forward:
        return Forward(self._model.model, self._device, self._threads)

    def _found_in(self, canvases: list[Canvas]) -> list[Found]:
        forward, found = self._forward, []
        for canvas, table in zip(canvases, forward([canvas.pixels for canvas in canvases]), strict=True):
            if forward.is_rtdetr:
                decoded = rtdetr_table(table, len(self.names), canvas.size)
            else:
                decoded = yolo_table(table, len(self.names), getattr(forward.head, "nm", 0))
            if decoded is None:
                raise EvmillError(f"{self._weights} gives a table of {table.shape}, which is no known layout.")
            found.append(canvas.found(decoded, self.names))
        return found


def _batches(canvases: Iterable[Canvas], most: int) -> Iterator[list[Canvas]]:
    for _, alike in groupby(canvases, lambda canvas: canvas.pixels.shape):
        while batch := list(islice(alike, most)):
            yield batch
