"""Ultralytics networks. Needs the `models` extra."""

import copy
import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cached_property
from itertools import groupby, islice
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.errors import EvmillError
from evmill.geometry.boxes import from_corners
from evmill.labels.detectors.devices import torch_device
from evmill.labels.detectors.onnx_file import OnnxDetector
from evmill.labels.detectors.scales import Found
from evmill.labels.detectors.tables import Canvas, rtdetr_table, yolo_table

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
        side, head = side or self.sides[0], self._module.model[-1]
        is_rtdetr = "RTDETR" in type(head).__name__
        canvases = (Canvas.of(image, side, (side, side) if is_rtdetr else None, is_rtdetr) for image in images)
        for _, alike in groupby(canvases, lambda canvas: canvas.pixels.shape):
            while chunk := list(islice(alike, 1 if self._device == "cpu" else batch)):
                for canvas, table in zip(chunk, self._tables(chunk), strict=True):
                    count, masks = len(self.names), getattr(head, "nm", 0)
                    decoded = rtdetr_table(table, count, canvas.size) if is_rtdetr else yolo_table(table, count, masks)
                    if decoded is None:
                        raise EvmillError(f"{self._weights} gives a table of {table.shape}, which is no known layout.")
                    yield canvas.found(decoded, self.names)

    def instances(self, image: Array) -> tuple[Array, list[Array]]:
        """Gives the boxes and the masks that segmentation weights find in one BGR image."""
        result = next(self.results([image], retina_masks=True, conf=_LEAST_MASK_SCORE))
        boxes = from_corners(result.boxes.xyxy.cpu().numpy().astype(np.float64) - 0.5)
        return boxes, [] if result.masks is None else list(result.masks.data.cpu().numpy() > 0.5)

    @cached_property
    def _exported(self) -> OnnxDetector:
        return OnnxDetector(self._weights, self._threads, self._device)

    @cached_property
    def _module(self) -> Any:
        import torch

        module = copy.deepcopy(self._model.model).float().fuse(verbose=False).eval()
        return module.to(self._device, memory_format=torch.channels_last)

    def _tables(self, canvases: list[Canvas]) -> Array:
        import torch

        torch.set_num_threads(self._threads)
        pixels = torch.from_numpy(np.stack([cv2.cvtColor(canvas.pixels, cv2.COLOR_BGR2RGB) for canvas in canvases]))
        with torch.inference_mode():
            output = self._module(pixels.to(self._device).permute(0, 3, 1, 2) / 255)
        while isinstance(output, tuple | list):
            output = output[0]
        return np.asarray(output.float().cpu().numpy())
