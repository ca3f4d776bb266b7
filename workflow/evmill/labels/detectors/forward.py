"""Runs an Ultralytics network on ready input pictures, in the precision that is fastest on its device."""

import copy
from queue import SimpleQueue
from typing import Any

import cv2
import numpy as np

from evmill.arrays import Array


class ForwardPass:
    """Calls a network's torch module. Threads may share one: each call takes its own copy, as the head keeps state."""

    def __init__(self, network: Any, device: str, copies: int) -> None:
        import torch

        module = copy.deepcopy(network).float().fuse(verbose=False).eval()
        head = module.model[-1]
        self.is_rtdetr = "RTDETR" in type(head).__name__
        self.mask_coefficients: int = getattr(head, "nm", 0)
        """How many numbers a segmentation network adds to each candidate."""
        self._device = device
        self._dtype = torch.float32 if self.is_rtdetr else _fastest_dtype(device)

        module = module.to(device, memory_format=torch.channels_last)
        if self._dtype != torch.float32:
            _lower_precision(module, self._dtype)
        self._idle_copies: SimpleQueue[Any] = SimpleQueue()
        for _ in range(copies):
            self._idle_copies.put(copy.deepcopy(module))

    def __call__(self, pictures: list[Array]) -> Array:
        """Gives the table of candidates for each BGR picture. All must have one size."""
        import torch

        rgb = np.stack([cv2.cvtColor(picture, cv2.COLOR_BGR2RGB) for picture in pictures])
        module = self._idle_copies.get()
        try:
            with torch.inference_mode():
                pixels = torch.from_numpy(rgb).to(self._device).permute(0, 3, 1, 2)
                output = module(pixels.to(self._dtype).div_(255))
        finally:
            self._idle_copies.put(module)

        while isinstance(output, tuple | list):
            output = output[0]
        return np.asarray(output.cpu().numpy())


def _fastest_dtype(device: str) -> Any:
    """Gives a 16-bit type where the device has instructions for it. Without them it takes several times as long."""
    import torch

    if device.startswith("cuda"):
        return torch.float16
    has_bfloat16 = getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)
    if device == "cpu" and has_bfloat16():
        return torch.bfloat16
    return torch.float32


def _lower_precision(module: Any, dtype: Any) -> None:
    """Puts the convolutions into 16 bits. The boxes are still worked out in 32, since 16 cannot count 640 pixels."""
    import torch

    def widen_features(_: Any, inputs: tuple[Any, ...]) -> tuple[Any, ...]:
        return ([features.float() for features in inputs[0]],)

    def narrow_input(_: Any, inputs: tuple[Any, ...]) -> tuple[Any, ...]:
        return inputs[0].to(dtype), *inputs[1:]

    def widen_output(_: Any, inputs: tuple[Any, ...], output: Any) -> Any:
        return output.float()

    *body, head = module.model
    for layer in body:
        layer.to(dtype)

    head.register_forward_pre_hook(widen_features)
    for child in head.children():
        if isinstance(child, torch.nn.ModuleList):
            for branch in child.to(dtype):
                branch.register_forward_pre_hook(narrow_input)
                branch.register_forward_hook(widen_output)
