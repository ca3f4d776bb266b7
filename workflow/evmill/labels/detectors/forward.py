"""Runs an Ultralytics network on ready input pictures, in the precision that is fastest on its device."""

import copy
from queue import SimpleQueue
from typing import Any

import cv2
import numpy as np

from evmill.arrays import Array


class Forward:
    """Threads may share one. Each call takes a copy of the network of its own, since its head keeps state."""

    def __init__(self, network: Any, device: str, copies: int) -> None:
        import torch

        module = copy.deepcopy(network).float().fuse(verbose=False).eval()
        self.head, self._device = module.model[-1], device
        self.is_rtdetr = "RTDETR" in type(self.head).__name__
        self._dtype = torch.float32 if self.is_rtdetr else _fastest_dtype(device)
        module = module.to(device, memory_format=torch.channels_last)
        _narrow(module, self._dtype)
        self._free: SimpleQueue[Any] = SimpleQueue()
        for _ in range(copies):
            self._free.put(copy.deepcopy(module))

    def __call__(self, pictures: list[Array]) -> Array:
        """Gives the table of candidates for each BGR picture. They have one size."""
        import torch

        pixels = torch.from_numpy(np.stack([cv2.cvtColor(picture, cv2.COLOR_BGR2RGB) for picture in pictures]))
        module = self._free.get()
        try:
            with torch.inference_mode():
                output = module(pixels.to(self._device).permute(0, 3, 1, 2).to(self._dtype).div_(255))
        finally:
            self._free.put(module)
        while isinstance(output, tuple | list):
            output = output[0]
        return np.asarray(output.cpu().numpy())


def _fastest_dtype(device: str) -> Any:
    """A processor without instructions for bfloat16 would take several times as long with it."""
    import torch

    if device.startswith("cuda"):
        return torch.float16
    has_bfloat16 = device == "cpu" and getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()
    return torch.bfloat16 if has_bfloat16 else torch.float32


def _narrow(module: Any, dtype: Any) -> None:
    """Puts the convolutions into 16 bits. The boxes are still worked out in 32, since 16 cannot count 640 pixels."""
    import torch

    if dtype == torch.float32:
        return
    *body, head = module.model
    for layer in body:
        layer.to(dtype)
    head.register_forward_pre_hook(lambda _, inputs: ([features.float() for features in inputs[0]],))
    for branches in (child for child in head.children() if isinstance(child, torch.nn.ModuleList)):
        for branch in branches.to(dtype):
            branch.register_forward_pre_hook(lambda _, inputs: (inputs[0].to(dtype), *inputs[1:]))
            branch.register_forward_hook(lambda _, inputs, output: output.float())
