"""RAM Net (Gehrig et al., 2021), CoSEC's depth baseline: each sensor has an encoder, and both update one state."""

import math
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

BINS = 5
"""The number of bins of time in the events' voxel grid."""
COARSEST_STRIDE = 8
"""The network halves an image three times, so its sides in pixels must be multiples of this."""

_FIRST_WIDTHS = {"paper": 32, "small": 8}
"""The number of channels of the first layer, for each size. It doubles from level to level."""
_KERNELS = {"paper": 5, "small": 3}
"""The side of the encoders' and decoders' kernels, for each size."""
_NEAREST_M = 1.0
"""The least depth that the network can predict."""
_FURTHEST_M = 255.0
"""The greatest depth that the network can predict."""
_SCALE_SHARE = 0.5
"""How much of an error in overall scale the loss forgives. RAM Net forgives all, but our scores are in metres."""
_GRADIENT_WEIGHT = 0.25
"""The weight of the mean error of the depth's gradients, which keeps edges sharp."""
_GRADIENT_SCALES = (1, 2, 4, 8)
"""The gradients are compared after averaging over squares of these sides, in pixels."""

RecurrentState = list[Tensor]
"""The network's memory: a map of features at a half, a quarter and an eighth of the image's size."""


def _conv(inputs: int, outputs: int, kernel: int, stride: int = 1) -> nn.Module:
    """Makes a padded convolution with a ReLU."""
    return nn.Sequential(nn.Conv2d(inputs, outputs, kernel, stride, kernel // 2), nn.ReLU())


def _residual_branch(width: int) -> nn.Module:
    """Makes the two convolutions of a residual block."""
    return nn.Sequential(_conv(width, width, 3), nn.Conv2d(width, width, 3, padding=1))


class ConvGru(nn.Module):
    """A convolutional gated recurrent unit, which updates one level of the state by new features."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.gates = nn.Conv2d(2 * width, 2 * width, 3, padding=1)
        self.proposal = nn.Conv2d(2 * width, width, 3, padding=1)

    def forward(self, features: Tensor, state: Tensor) -> Tensor:
        update, reset = self.gates(torch.cat([features, state], 1)).sigmoid().chunk(2, 1)
        proposal = self.proposal(torch.cat([features, reset * state], 1)).tanh()
        return (1 - update) * state + update * proposal


class SensorEncoder(nn.Module):
    """The encoder of one sensor. Its features pass from level to level, and update the shared state at each."""

    def __init__(self, channels: int, widths: list[int], kernel: int) -> None:
        super().__init__()
        self.head = _conv(channels, widths[0], kernel)
        self.stages = nn.ModuleList(_conv(fine, coarse, kernel, 2) for fine, coarse in pairwise(widths))
        self.updates = nn.ModuleList(ConvGru(width) for width in widths[1:])

    def forward(self, inputs: Tensor, state: RecurrentState | None) -> RecurrentState:
        features = self.head(inputs.contiguous(memory_format=torch.channels_last))
        new_state = []
        for level, (stage, update) in enumerate(zip(self.stages, self.updates, strict=True)):
            features = stage(features)
            memory = state[level] if state else torch.zeros_like(features)
            new_state.append(update(features, memory))
        return new_state


class RamNet(nn.Module):
    """The whole network. A sample's channels are the grey frame, and a voxel grid of the events since the last one."""

    def __init__(self, size: str, modality: str = "both") -> None:
        super().__init__()
        first = _FIRST_WIDTHS[size]
        kernel = _KERNELS[size]
        widths = [first, 2 * first, 4 * first, 8 * first]

        self.events = SensorEncoder(BINS, widths, kernel) if modality != "rgb" else None
        self.frames = SensorEncoder(1, widths, kernel) if modality != "events" else None
        self.residuals = nn.ModuleList([_residual_branch(widths[-1]), _residual_branch(widths[-1])])
        self.decoders = nn.ModuleList(_conv(coarse, fine, kernel) for coarse, fine in pairwise(reversed(widths)))
        self.prediction = nn.Conv2d(first, 1, 1)

    def forward(self, samples: Tensor, state: RecurrentState | None = None) -> tuple[Tensor, RecurrentState]:
        """Gives the log of the depth in metres, of shape (batch, rows, columns), and the state for the next samples."""
        if self.events is not None:
            state = self.events(samples[:, 1:], state)
        if self.frames is not None:
            state = self.frames(samples[:, :1], state)
        assert state is not None
        half, quarter, eighth = state

        features = eighth
        for residual in self.residuals:
            features = functional.relu(features + residual(features))
        for decoder, skip in zip(self.decoders, [0, quarter, half], strict=True):
            features = decoder(functional.interpolate(features + skip, scale_factor=2, mode="bilinear"))

        share = self.prediction(features)[:, 0].sigmoid()
        return math.log(_NEAREST_M) + share * math.log(_FURTHEST_M / _NEAREST_M), state

    def loss(self, clips: Tensor, log_depths: list[Tensor]) -> Tensor:
        """Gives the mean `depth_loss` over the frames of a batch of clips.

        `log_depths` has a map for each frame of each clip, with NaN where there is no label.
        """
        truth = torch.stack(log_depths)
        state = None
        losses = []
        for frame in range(clips.shape[1]):
            predicted, state = self(clips[:, frame], state)
            losses.append(depth_loss(predicted, truth[:, frame]))
        return torch.stack(losses).mean()


def depth_loss(predicted: Tensor, truth: Tensor) -> Tensor:
    """Gives the scale-invariant error of log depths, plus the error of their gradients at four scales.

    Both have the shape (batch, rows, columns). A pixel whose truth is NaN does not count.
    """
    is_labelled = truth.isfinite().float()[:, None]
    errors = (predicted - truth.nan_to_num())[:, None] * is_labelled
    counts = is_labelled.sum((1, 2, 3)).clamp(min=1)
    mean = errors.sum((1, 2, 3)) / counts
    mean_square = errors.square().sum((1, 2, 3)) / counts
    loss = (mean_square - _SCALE_SHARE * mean.square()).mean()

    weight = _GRADIENT_WEIGHT / (2 * len(_GRADIENT_SCALES))  # there are two axes at each scale
    for side in _GRADIENT_SCALES:
        labelled_shares = functional.avg_pool2d(is_labelled, side)
        mean_errors = functional.avg_pool2d(errors, side) / labelled_shares.clamp(min=1e-6)
        for axis in (2, 3):
            is_known = _both_neighbours(labelled_shares > 0, axis)
            gradient_errors = mean_errors.diff(dim=axis).abs() * is_known
            loss = loss + weight * gradient_errors.sum() / is_known.sum().clamp(min=1)
    return loss


def _both_neighbours(mask: Tensor, axis: int) -> Tensor:
    """Tells for each pair of neighbours along an axis whether a mask holds at both."""
    pairs = mask.shape[axis] - 1
    return mask.narrow(axis, 0, pairs) & mask.narrow(axis, 1, pairs)
