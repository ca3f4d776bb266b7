"""Ultralytics networks. Needs the `models` extra."""

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from evmill.arrays import Array
from evmill.errors import EvmillError
from evmill.labels.detectors.scales import LEAST_CONFIDENCE, Found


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
        import torch

        try:
            self._model = ultralytics.YOLO(weights)
            self.names: dict[int, str] = dict(self._model.names)
        except Exception as error:  # torch raises many kinds on a damaged file
            raise EvmillError(f"{weights} cannot be loaded as Ultralytics weights: {str(error)[:200]}") from None
        if self._model.task not in tasks:
            raise EvmillError(f"{weights} is a model for the task `{self._model.task}`, but `{tasks[0]}` is needed.")
        if device not in ("cpu", "mps") and not torch.cuda.is_available():
            raise EvmillError(f"params.yaml asks for the device {device}, but torch sees no GPU. Set `device: cpu`.")
        self._options = {"device": device, "imgsz": image_size, "verbose": False}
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
        """Boxes, scores and class names for each BGR image."""
        for result in self.results(images, batch, conf=LEAST_CONFIDENCE, imgsz=side or self.sides[0]):
            rows = result.boxes.data.cpu().numpy().astype(np.float64)
            boxes = np.hstack([rows[:, :2] - 0.5, rows[:, 2:4] - rows[:, :2]])
            yield boxes, rows[:, -2], [self.names[int(number)] for number in rows[:, -1]]

    def instance_masks(self, image: Array) -> list[Array]:
        masks = next(self.results([image], retina_masks=True)).masks
        return [] if masks is None else list(masks.data.cpu().numpy() > 0.5)
