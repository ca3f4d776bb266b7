"""Object detectors of the `transformers` library, such as DETR, RT-DETR and YOLOS. Needs the `huggingface` extra."""

from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from evmill.arrays import Array, Found
from evmill.errors import EvmillError
from evmill.geometry.boxes import from_corners
from evmill.labels.detectors.devices import torch_device
from evmill.labels.detectors.scales import LEAST_CONFIDENCE

_FILES = ["config.json", "*processor_config.json", "*.safetensors", "*.safetensors.index.json"]
_LARGEST_BATCH = 2
"""At most this many images go through the network at once, which bounds its memory."""


def fetch_model(setting: str, name: str, folder: Path) -> None:
    """Copies a model's settings and weights from the hub. No code and no pickle is taken."""
    import shutil

    from huggingface_hub import snapshot_download

    partial = folder.with_name(f".partial-{folder.name}")
    try:
        snapshot_download(name, local_dir=partial, allow_patterns=_FILES)
        if not any(partial.glob("*.safetensors")):
            raise ValueError("it has no safetensors weights")
        shutil.rmtree(partial / ".cache", ignore_errors=True)
        partial.rename(folder)
    except Exception as error:  # the hub's client raises many kinds
        cause = " ".join(str(error).split())
        raise EvmillError(
            f"params.yaml: `{setting}` names {name}, which is no folder here and could not be fetched from "
            f"Hugging Face ({cause[:200]}). Check the name, or give a model's folder."
        ) from None
    finally:
        shutil.rmtree(partial, ignore_errors=True)


class HuggingFaceDetector:
    """Runs the model in a folder. It is trained for its processor's input size, so finer scales come from tiles."""

    def __init__(self, folder: Path, threads: int, device: str = "cpu") -> None:
        import torch

        self._device = torch_device(device)
        torch.set_num_threads(threads)
        config, self._processor, model = _load(folder)
        self._model = model.to(self._device, torch.float32).eval()

        self.names = {int(number): str(name) for number, name in config.id2label.items()}
        stated_size = dict(self._processor.size)
        self._size = {key: length for key, length in stated_size.items() if length}
        self.sides = [max(self._size.values())]
        self.takes_any_shape = False

    def detect(self, images: Iterable[Array], batch: int, side: int | None = None) -> Iterator[Found]:
        """Gives boxes, scores and class names for each BGR image."""
        factor = (side or self.sides[0]) / self.sides[0]
        size = {key: round(length * factor) for key, length in self._size.items()}
        rgb_images = (np.ascontiguousarray(image[..., ::-1]) for image in images)
        while chunk := list(islice(rgb_images, min(batch, _LARGEST_BATCH))):
            yield from self._detect_batch(chunk, size)

    def _detect_batch(self, rgb_images: list[Array], size: dict[str, int]) -> Iterator[Found]:
        import torch

        inputs = self._processor(images=rgb_images, size=size, input_data_format="channels_last", return_tensors="pt")
        with torch.inference_mode():
            outputs = self._model(**inputs.to(self._device))
        shapes = [image.shape[:2] for image in rgb_images]
        results = self._processor.post_process_object_detection(outputs, LEAST_CONFIDENCE, shapes)

        for result, (height, width) in zip(results, shapes, strict=True):
            corners = result["boxes"].cpu().numpy().astype(np.float64)
            corners = corners.clip(0, [width, height, width, height])
            scores = result["scores"].cpu().numpy().astype(np.float64)
            names = [self.names[number] for number in result["labels"].tolist()]
            yield from_corners(corners - 0.5), scores, names


def _load(folder: Path) -> tuple[Any, Any, Any]:
    """Reads a model's configuration, its image processor and its network, and refuses one that lacks weights."""
    import transformers

    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    options = {"local_files_only": True, "trust_remote_code": False}
    try:
        config = transformers.AutoConfig.from_pretrained(folder, **options)
        config.use_pretrained_backbone = False  # the folder's weights include it
        processor = transformers.AutoImageProcessor.from_pretrained(folder, **options)
        model, loading = transformers.AutoModelForObjectDetection.from_pretrained(
            folder, config=config, use_safetensors=True, output_loading_info=True, **options
        )
    except Exception as error:  # transformers raises many kinds on a wrong or damaged folder
        raise EvmillError(f"{folder} cannot be loaded as an object detector: {str(error)[:300]}") from None

    missing = sorted(loading["missing_keys"])
    if missing:
        raise EvmillError(f"{folder} lacks {len(missing):,} of its detector's weights, such as {missing[0]}.")
    return config, processor, model
