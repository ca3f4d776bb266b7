"""The networks that outline boxed objects in one frame."""

from pathlib import Path
from typing import Protocol

import numpy as np

from evmill.arrays import Array
from evmill.errors import EvmillError
from evmill.geometry.boxes import corners, iou
from evmill.labels.detectors.devices import torch_device
from evmill.labels.detectors.yolo import UltralyticsNetwork
from evmill.labels.tracking.trackers import assign

_SAME_OBJECT_IOU = 0.5
"""An instance that YOLO finds must overlap a box this much to give it its mask. Less may be a neighbour's."""
_BOXES_AT_ONCE = 16
"""SAM 2 decodes this many masks at a time, which bounds its memory in a crowd."""


class Segmenter(Protocol):
    """A network that gives masks for given boxes."""

    def outlines(self, bgr: Array, boxes: Array) -> list[Array | None]:
        """Gives a mask of the whole frame for each box, or None where the network finds no object."""


def open_segmenter(weights: Path, threads: int, device: str) -> Segmenter:
    """Loads a segmenter from a file of Ultralytics' weights, or from the config.json of a SAM 2 model."""
    if weights.suffix == ".json":
        return SamMasks(weights.parent, threads, device)
    return YoloMasks(weights, threads, device)


class YoloMasks:
    """An Ultralytics segmentation model. It finds its own instances, which are then paired with the boxes."""

    def __init__(self, weights: Path, threads: int, device: str) -> None:
        self._network = UltralyticsNetwork(weights, ("segment",), threads, device)

    def outlines(self, bgr: Array, boxes: Array) -> list[Array | None]:
        """Gives each box the mask of the instance that it overlaps best, or None."""
        instance_boxes, instance_masks = self._network.instances(bgr)
        masks: list[Array | None] = [None] * len(boxes)
        for row, instance in assign(iou(boxes, instance_boxes), _SAME_OBJECT_IOU):
            masks[row] = instance_masks[instance]
        return masks


class SamMasks:
    """A SAM 2 model from `transformers`, which takes the boxes as prompts."""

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
        """Gives a mask of the whole frame for each box."""
        import torch

        rgb = np.ascontiguousarray(bgr[..., ::-1])
        prompts = [(corners(boxes) + 0.5).tolist()]  # SAM counts from the image's edge
        inputs = self._processor(images=rgb, input_boxes=prompts, return_tensors="pt").to(self._device)

        masks: list[Array | None] = []
        with torch.inference_mode():
            features = self._model.get_image_embeddings(inputs["pixel_values"])
            for batch in inputs["input_boxes"].split(_BOXES_AT_ONCE, dim=1):
                logits = self._model(image_embeddings=features, input_boxes=batch, multimask_output=False).pred_masks
                full_size = self._processor.post_process_masks(logits.cpu(), [bgr.shape[:2]])[0]
                masks += list(full_size[:, 0].numpy())
        return masks
