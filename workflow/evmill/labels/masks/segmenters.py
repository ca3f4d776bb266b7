"""The networks that outline boxed objects in one frame."""

from pathlib import Path
from typing import Protocol

import numpy as np

from evmill.arrays import Array
from evmill.errors import EvmillError
from evmill.geometry.boxes import corners, iou
from evmill.labels.detectors.devices import torch_device
from evmill.labels.detectors.yolo import Network
from evmill.labels.tracking import assign

_SAME_OBJECT_IOU = 0.5
_BOXES_AT_ONCE = 16


class Segmenter(Protocol):
    def outlines(self, bgr: Array, boxes: Array) -> list[Array | None]:
        """Gives a mask of the whole frame for each box, or None where the network finds no object."""


def open_segmenter(weights: Path, threads: int, device: str) -> Segmenter:
    """`weights` is a file of Ultralytics' weights, or the config.json of a SAM 2 model."""
    return Sam(weights.parent, threads, device) if weights.suffix == ".json" else YoloMasks(weights, threads, device)


class YoloMasks:
    def __init__(self, weights: Path, threads: int, device: str) -> None:
        self._network = Network(weights, ("segment",), threads, device)

    def outlines(self, bgr: Array, boxes: Array) -> list[Array | None]:
        found, masks = self._network.instances(bgr)
        partners = dict(assign(iou(boxes, found), _SAME_OBJECT_IOU))
        return [masks[partners[row]] if row in partners else None for row in range(len(boxes))]


class Sam:
    def __init__(self, folder: Path, threads: int, device: str) -> None:
        import torch
        import transformers

        transformers.logging.set_verbosity_error()
        transformers.logging.disable_progress_bar()
        torch.set_num_threads(threads)
        self._device = torch_device(device)
        try:
            self._processor = transformers.Sam2Processor.from_pretrained(folder, local_files_only=True)
            model, loading = transformers.Sam2Model.from_pretrained(
                folder, local_files_only=True, use_safetensors=True, output_loading_info=True
            )
        except Exception as error:  # transformers raises many kinds on a wrong or damaged folder
            raise EvmillError(f"{folder} cannot be loaded as a SAM 2 model: {str(error)[:300]}") from None
        if missing := sorted(loading["missing_keys"]):
            raise EvmillError(f"{folder} lacks {len(missing):,} of SAM 2's weights, such as {missing[0]}.")
        self._model = model.to(self._device, torch.float32).eval()

    def outlines(self, bgr: Array, boxes: Array) -> list[Array | None]:
        import torch

        rgb, prompts = np.ascontiguousarray(bgr[..., ::-1]), [(corners(boxes) + 0.5).tolist()]
        inputs = self._processor(images=rgb, input_boxes=prompts, return_tensors="pt").to(self._device)
        masks: list[Array | None] = []
        with torch.inference_mode():
            features = self._model.get_image_embeddings(inputs["pixel_values"])
            for some in inputs["input_boxes"].split(_BOXES_AT_ONCE, dim=1):
                logits = self._model(image_embeddings=features, input_boxes=some, multimask_output=False).pred_masks
                masks += list(self._processor.post_process_masks(logits.cpu(), [bgr.shape[:2]])[0][:, 0].numpy())
        return masks
