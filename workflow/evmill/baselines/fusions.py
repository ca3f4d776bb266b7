"""Ways to fuse RGB and event features at one depth: RENet's own, and those of its Tables I and III.

Features have the shape (images, channels, rows, columns). A width is a number of channels.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn import functional
from torchvision.ops import SqueezeExcitation


def _squeezed(width: int) -> int:
    """Gives the width of a channel attention's hidden layer: a sixteenth, but enough for a narrow network."""
    return max(width // 16, 4)


class ChannelAttention(nn.Module):
    """CBAM's weight from 0 to 1 for each channel, from the channels' means and maxima over the image."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.mlp = nn.Sequential(
            nn.Conv2d(width, _squeezed(width), 1, bias=False),
            nn.ReLU(),
            nn.Conv2d(_squeezed(width), width, 1, bias=False),
        )

    def forward(self, x: Tensor) -> Tensor:
        from_means = self.mlp(x.mean((2, 3), keepdim=True))
        from_maxima = self.mlp(functional.adaptive_max_pool2d(x, 1))
        return (from_means + from_maxima).sigmoid()


class SpatialAttention(nn.Module):
    """CBAM's weight from 0 to 1 for each pixel, from the mean and the maximum over the channels."""

    def __init__(self) -> None:
        super().__init__()
        self.conv = nn.Conv2d(2, 1, 7, padding=3, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        means = x.mean(1, keepdim=True)
        maxima = x.max(1, keepdim=True).values
        return self.conv(torch.cat([means, maxima], 1)).sigmoid()


class BiDirectionalCalibration(nn.Module):
    """RENet's fusion (eq. 4 to 8), in which each modality is weighted by the other's attention.

    The events' 1x1 convolution also brings them to the RGB features' width.
    """

    def __init__(self, width: int, event_width: int, axes: tuple[str, ...] = ("channel", "spatial")) -> None:
        super().__init__()
        self.from_rgb = nn.Conv2d(width, width, 1)
        self.from_events = nn.Conv2d(event_width, width, 1)
        self.channel = nn.ModuleList([ChannelAttention(width), ChannelAttention(width)]) if "channel" in axes else None
        self.spatial = nn.ModuleList([SpatialAttention(), SpatialAttention()]) if "spatial" in axes else None
        self.merge = nn.Conv2d(2 * width, width, 3, padding=1)

    def forward(self, rgb: Tensor, events: Tensor) -> Tensor:
        rgb = self.from_rgb(rgb)
        events = self.from_events(events)
        activated_rgb = rgb * events + rgb
        events = rgb * events + events
        rgb = activated_rgb

        for attention_of_rgb, attention_of_events in filter(None, (self.channel, self.spatial)):
            calibrated_rgb = attention_of_events(events) * rgb + rgb
            events = attention_of_rgb(rgb) * events + events
            rgb = calibrated_rgb
        return self.merge(torch.cat([rgb * events, torch.maximum(rgb, events)], 1))


class Concatenation(nn.Module):
    """A convolution over both modalities, as in FPN-Fusion. With `attention`, each first attends to itself."""

    def __init__(self, width: int, event_width: int, attention: Callable[[int], nn.Module] = nn.Identity) -> None:
        super().__init__()
        self.of_rgb = attention(width)
        self.of_events = attention(event_width)
        self.merge = nn.Conv2d(width + event_width, width, 3, padding=1)

    def forward(self, rgb: Tensor, events: Tensor) -> Tensor:
        return self.merge(torch.cat([self.of_rgb(rgb), self.of_events(events)], 1))


class Cbam(nn.Module):
    """The whole of CBAM, which weights features by channel attention and then by spatial attention."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.channel = ChannelAttention(width)
        self.spatial = SpatialAttention()

    def forward(self, x: Tensor) -> Tensor:
        x = self.channel(x) * x
        return self.spatial(x) * x


class EfficientChannelAttention(nn.Module):
    """ECANet's attention, which weights each channel by the means of itself and its two neighbours."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.conv = nn.Conv1d(1, 1, 3, padding=1, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        means = x.mean((2, 3))[:, None]
        weights = self.conv(means).sigmoid()
        return x * weights[:, 0, :, None, None]


class CrossChannelAttention(nn.Module):
    """EFNet's fusion: attention across channels, with queries from RGB, and keys and values from events."""

    def __init__(self, width: int, event_width: int) -> None:
        super().__init__()
        self.query = nn.Sequential(nn.GroupNorm(1, width), nn.Conv2d(width, width, 1))
        self.key_and_value = nn.Sequential(nn.GroupNorm(1, event_width), nn.Conv2d(event_width, 2 * width, 1))
        self.temperature = nn.Parameter(torch.ones(()))
        self.mlp = nn.Sequential(
            nn.GroupNorm(1, width),
            nn.Conv2d(width, 2 * width, 1),
            nn.GELU(),
            nn.Conv2d(2 * width, width, 1),
        )

    def forward(self, rgb: Tensor, events: Tensor) -> Tensor:
        key, value = self.key_and_value(events).flatten(2).chunk(2, 1)
        query = self.query(rgb).flatten(2)
        similarity = functional.normalize(query, dim=-1) @ functional.normalize(key, dim=-1).mT
        attention = (self.temperature * similarity).softmax(-1)
        fused = rgb + (attention @ value).reshape(rgb.shape)
        return fused + self.mlp(fused)


def _squeeze_excitation(width: int) -> nn.Module:
    """Makes SENet's attention."""
    return SqueezeExcitation(width, _squeezed(width))


MIDDLE_FUSIONS: dict[str, Callable[[int, int], nn.Module]] = {
    "bdc": BiDirectionalCalibration,
    "bdc-channel": partial(BiDirectionalCalibration, axes=("channel",)),
    "bdc-spatial": partial(BiDirectionalCalibration, axes=("spatial",)),
    "concat": Concatenation,
    "senet": partial(Concatenation, attention=_squeeze_excitation),
    "cbam": partial(Concatenation, attention=Cbam),
    "ecanet": partial(Concatenation, attention=EfficientChannelAttention),
    "efnet": CrossChannelAttention,
}
"""Each value of `baselines.fusion` that fuses at every depth, with what makes its module from the two widths."""
