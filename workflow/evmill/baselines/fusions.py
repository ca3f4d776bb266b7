"""Ways to fuse RGB and event features at one depth: RENet's own, and those of its Tables I and III."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import nn
from torch.nn import functional
from torchvision.ops import SqueezeExcitation


class ChannelAttention(nn.Module):
    """CBAM's."""

    def __init__(self, width: int) -> None:
        super().__init__()
        hidden = max(width // 16, 4)
        self.mlp = nn.Sequential(
            nn.Conv2d(width, hidden, 1, bias=False), nn.ReLU(), nn.Conv2d(hidden, width, 1, bias=False)
        )

    def forward(self, x: Any) -> Any:
        return (self.mlp(x.mean((2, 3), keepdim=True)) + self.mlp(functional.adaptive_max_pool2d(x, 1))).sigmoid()


class SpatialAttention(nn.Module):
    """CBAM's."""

    def __init__(self) -> None:
        super().__init__()
        self.conv = nn.Conv2d(2, 1, 7, padding=3, bias=False)

    def forward(self, x: Any) -> Any:
        return self.conv(torch.cat([x.mean(1, keepdim=True), x.max(1, keepdim=True)[0]], 1)).sigmoid()


class BiDirectionalCalibration(nn.Module):
    """Eq. 4 to 8. The events' 1x1 convolution also brings them to the RGB features' width."""

    def __init__(self, width: int, event_width: int, axes: tuple[str, ...] = ("channel", "spatial")) -> None:
        super().__init__()
        self.from_rgb, self.from_events = nn.Conv2d(width, width, 1), nn.Conv2d(event_width, width, 1)
        self.channel = nn.ModuleList(ChannelAttention(width) for _ in range(2)) if "channel" in axes else None
        self.spatial = nn.ModuleList(SpatialAttention() for _ in range(2)) if "spatial" in axes else None
        self.merge = nn.Conv2d(2 * width, width, 3, padding=1)

    def forward(self, rgb: Any, events: Any) -> Any:
        r, e = self.from_rgb(rgb), self.from_events(events)
        r, e = r * e + r, r * e + e
        for of_rgb, of_events in filter(None, (self.channel, self.spatial)):
            r, e = of_events(e) * r + r, of_rgb(r) * e + e
        return self.merge(torch.cat([r * e, torch.maximum(r, e)], 1))


class Concatenation(nn.Module):
    """A convolution over both, as in FPN-Fusion. With `attention`, each first attends to itself."""

    def __init__(self, width: int, event_width: int, attention: Callable[[int], Any] = nn.Identity) -> None:
        super().__init__()
        self.of_rgb, self.of_events = attention(width), attention(event_width)
        self.merge = nn.Conv2d(width + event_width, width, 3, padding=1)

    def forward(self, rgb: Any, events: Any) -> Any:
        return self.merge(torch.cat([self.of_rgb(rgb), self.of_events(events)], 1))


class Cbam(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.channel, self.spatial = ChannelAttention(width), SpatialAttention()

    def forward(self, x: Any) -> Any:
        x = self.channel(x) * x
        return self.spatial(x) * x


class EfficientChannelAttention(nn.Module):
    """ECANet's: each channel's weight comes from its neighbours' means."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.conv = nn.Conv1d(1, 1, 3, padding=1, bias=False)

    def forward(self, x: Any) -> Any:
        return x * self.conv(x.mean((2, 3))[:, None]).sigmoid()[:, 0, :, None, None]


class CrossChannelAttention(nn.Module):
    """EFNet's: the RGB channels ask, and the event channels answer."""

    def __init__(self, width: int, event_width: int) -> None:
        super().__init__()
        self.query = nn.Sequential(nn.GroupNorm(1, width), nn.Conv2d(width, width, 1))
        self.key_and_value = nn.Sequential(nn.GroupNorm(1, event_width), nn.Conv2d(event_width, 2 * width, 1))
        self.temperature = nn.Parameter(torch.ones(()))
        self.mlp = nn.Sequential(
            nn.GroupNorm(1, width), nn.Conv2d(width, 2 * width, 1), nn.GELU(), nn.Conv2d(2 * width, width, 1)
        )

    def forward(self, rgb: Any, events: Any) -> Any:
        key, value = self.key_and_value(events).flatten(2).chunk(2, 1)
        likeness = functional.normalize(self.query(rgb).flatten(2), dim=-1) @ functional.normalize(key, dim=-1).mT
        fused = rgb + ((self.temperature * likeness).softmax(-1) @ value).reshape(rgb.shape)
        return fused + self.mlp(fused)


MIDDLE_FUSIONS: dict[str, Callable[[int, int], Any]] = {
    "bdc": BiDirectionalCalibration,
    "bdc-channel": partial(BiDirectionalCalibration, axes=("channel",)),
    "bdc-spatial": partial(BiDirectionalCalibration, axes=("spatial",)),
    "concat": Concatenation,
    "senet": partial(Concatenation, attention=lambda width: SqueezeExcitation(width, max(width // 16, 4))),
    "cbam": partial(Concatenation, attention=Cbam),
    "ecanet": partial(Concatenation, attention=EfficientChannelAttention),
    "efnet": CrossChannelAttention,
}
