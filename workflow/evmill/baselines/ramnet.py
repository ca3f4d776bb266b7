"""RAM Net (Gehrig et al., 2021), CoSEC's depth baseline: each sensor has an encoder, and both update one state."""

import math
from itertools import pairwise
from typing import Any

import torch
from torch import nn
from torch.nn import functional

BINS = 5
SIZES = {"paper": (32, 5), "small": (8, 3)}
"""The first layer's width, and the side of the kernels."""
_NEAREST_M, _FURTHEST_M = 1.0, 255.0
_SCALE_SHARE = 0.5
"""How much of an error in overall scale the loss forgives. RAM Net forgives all, but our scores are in metres."""
_GRADIENT_WEIGHT = 0.25

State = list[Any]
"""A map of features at a half, a quarter and an eighth of the image's size."""


def _conv(inputs: int, outputs: int, kernel: int, stride: int = 1) -> Any:
    return nn.Sequential(nn.Conv2d(inputs, outputs, kernel, stride, kernel // 2), nn.ReLU())


class ConvGru(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.gates = nn.Conv2d(2 * width, 2 * width, 3, padding=1)
        self.proposal = nn.Conv2d(2 * width, width, 3, padding=1)

    def forward(self, features: Any, state: Any) -> Any:
        update, reset = self.gates(torch.cat([features, state], 1)).sigmoid().chunk(2, 1)
        proposal = self.proposal(torch.cat([features, reset * state], 1)).tanh()
        return (1 - update) * state + update * proposal


class Encoder(nn.Module):
    """One sensor's. Its features pass from level to level, and update the shared state at each."""

    def __init__(self, channels: int, widths: list[int], kernel: int) -> None:
        super().__init__()
        self.head = _conv(channels, widths[0], kernel)
        self.stages = nn.ModuleList(_conv(fine, coarse, kernel, 2) for fine, coarse in pairwise(widths))
        self.updates = nn.ModuleList(ConvGru(width) for width in widths[1:])

    def forward(self, inputs: Any, state: State | None) -> State:
        features, updated = self.head(inputs.contiguous(memory_format=torch.channels_last)), []
        for level, (stage, update) in enumerate(zip(self.stages, self.updates, strict=True)):
            features = stage(features)
            updated.append(update(features, state[level] if state else torch.zeros_like(features)))
        return updated


class RamNet(nn.Module):
    """A sample has six channels: the grey frame, and a voxel grid of the events since the sample before."""

    def __init__(self, size: str, modality: str = "both") -> None:
        super().__init__()
        base, kernel = SIZES[size]
        widths = [base, 2 * base, 4 * base, 8 * base]
        self.events = Encoder(BINS, widths, kernel) if modality != "rgb" else None
        self.frames = Encoder(1, widths, kernel) if modality != "events" else None
        self.residuals = nn.ModuleList(
            nn.Sequential(_conv(widths[-1], widths[-1], 3), nn.Conv2d(widths[-1], widths[-1], 3, padding=1))
            for _ in range(2)
        )
        self.decoders = nn.ModuleList(_conv(coarse, fine, kernel) for coarse, fine in pairwise(reversed(widths)))
        self.prediction = nn.Conv2d(base, 1, 1)

    def forward(self, samples: Any, state: State | None = None) -> tuple[Any, State]:
        """The log of the depth in metres, of shape (batch, rows, columns), and the state for the next samples."""
        if self.events is not None:
            state = self.events(samples[:, 1:], state)
        if self.frames is not None:
            state = self.frames(samples[:, :1], state)
        assert state is not None
        features = state[-1]
        for residual in self.residuals:
            features = functional.relu(features + residual(features))
        for decoder, skip in zip(self.decoders, [0, state[1], state[0]], strict=True):
            features = decoder(functional.interpolate(features + skip, scale_factor=2, mode="bilinear"))
        share = self.prediction(features)[:, 0].sigmoid()
        return math.log(_NEAREST_M) + share * math.log(_FURTHEST_M / _NEAREST_M), state

    def loss(self, clips: Any, log_depths: list[Any]) -> Any:
        """`log_depths` has a map for each frame of each clip, with NaN where there is no label."""
        truth, state, losses = torch.stack(log_depths), None, []
        for frame in range(clips.shape[1]):
            predicted, state = self(clips[:, frame], state)
            losses.append(depth_loss(predicted, truth[:, frame]))
        return torch.stack(losses).mean()


def depth_loss(predicted: Any, truth: Any) -> Any:
    """The scale-invariant error of log depths, plus the error of their gradients at four scales."""
    weights = truth.isfinite().float()[:, None]
    errors = (predicted - truth.nan_to_num())[:, None] * weights
    counts = weights.sum((1, 2, 3)).clamp(min=1)
    mean, mean_square = errors.sum((1, 2, 3)) / counts, errors.square().sum((1, 2, 3)) / counts
    loss = (mean_square - _SCALE_SHARE * mean.square()).mean()
    for side in (1, 2, 4, 8):
        shares = functional.avg_pool2d(weights, side)
        pooled, is_known = functional.avg_pool2d(errors, side) / shares.clamp(min=1e-6), shares > 0
        for axis in (2, 3):
            both = is_known.narrow(axis, 0, is_known.shape[axis] - 1) & is_known.narrow(
                axis, 1, is_known.shape[axis] - 1
            )
            loss = loss + _GRADIENT_WEIGHT / 8 * (pooled.diff(dim=axis).abs() * both).sum() / both.sum().clamp(min=1)
    return loss
