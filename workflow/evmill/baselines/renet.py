"""RENet (section III): events at three ranges and RGB, fused at every depth, under a centre-point head for clips.

A range is the length of a window of events. A level is a map of features at one resolution, and a width is a number
of channels.
"""

from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional
from torchvision.models.resnet import resnet18, resnet101
from torchvision.ops import Conv2dNormActivation
from torchvision.transforms.functional import normalize

from evmill.baselines.centre_points import CLIP_FRAMES, HeadMaps, centre_point_loss, decode_tubelets
from evmill.baselines.crops import ClipObjects
from evmill.baselines.fusions import MIDDLE_FUSIONS, Concatenation
from evmill.baselines.resnets import load_resnet, narrow_stages, stage_widths, stages_of

_IMAGENET_MEAN = [0.485, 0.456, 0.406]
"""The mean of red, green and blue that pretrained backbones expect to be taken from a picture."""
_IMAGENET_DEVIATION = [0.229, 0.224, 0.225]
"""The standard deviations that they expect it to be divided by."""
_FIRST_CENTRE_LOGIT = -3
"""The logit that the centres' map starts at. Nearly all cells are background, and would swamp the first steps."""


class ETma(nn.Module):
    """E-TMA (eq. 1 to 3), which projects all three ranges alike, and pools a longer one more coarsely."""

    def __init__(self, width: int, outputs: int, stride: int = 1) -> None:
        super().__init__()
        self.project = Conv2dNormActivation(2, width, stride=stride)
        self.merge = nn.Conv2d(3 * width, outputs, 3, padding=1)

    def forward(self, ranges: Tensor) -> Tensor:
        pooled = []
        for counts, side in zip(ranges.chunk(3, 1), (2, 4, 8), strict=True):
            pooled.append(functional.max_pool2d(self.project(counts), side))
        finest_shape = pooled[0].shape[2:]
        enlarged = [functional.interpolate(features, finest_shape) for features in pooled]
        return self.merge(torch.cat(enlarged, 1))


class OneConvolution(nn.Module):
    """A plain convolution over some of the event channels, which stands in for E-TMA in Table III."""

    def __init__(self, channels: slice, outputs: int, stride: int) -> None:
        super().__init__()
        self.channels = channels
        self.conv = nn.Conv2d(channels.stop - channels.start, outputs, 7, 2 * stride, 3)

    def forward(self, ranges: Tensor) -> Tensor:
        return self.conv(ranges[:, self.channels])


def _aggregation(kind: str, width: int, outputs: int, stride: int) -> nn.Module:
    """Makes the layer that joins the ranges: E-TMA, a convolution of all three, or one of the middle range alone."""
    if kind == "e-tma":
        return ETma(width, outputs, stride)
    channels = slice(0, 6) if kind == "stacked" else slice(2, 4)
    return OneConvolution(channels, outputs, stride)


@dataclass(frozen=True)
class _Backbones:
    """RENet's two encoders. Each is a stem, which shrinks the picture to a quarter, and then four stages."""

    rgb: list[nn.Module]
    events: list[nn.Module]
    rgb_widths: list[int]
    event_widths: list[int]
    decoder_width: int


def _paper_backbones(aggregation: str, names: tuple[str, str] | None) -> _Backbones:
    """Makes a ResNet-101 for RGB and a ResNet-18 for events, or loads the two ResNets of these names."""
    rgb_name, event_name = names or (None, None)
    rgb = load_resnet(rgb_name, resnet101)
    events = load_resnet(event_name, resnet18)

    rgb_stem = nn.Sequential(rgb.conv1, rgb.bn1, nn.ReLU(), rgb.maxpool)
    stem_width = events.bn1.num_features
    joined_ranges = _aggregation(aggregation, stem_width, stem_width, stride=1)
    event_stem = nn.Sequential(joined_ranges, events.bn1, nn.ReLU(), events.maxpool)
    return _Backbones(
        rgb=[rgb_stem, *stages_of(rgb)],
        events=[event_stem, *stages_of(events)],
        rgb_widths=stage_widths(rgb),
        event_widths=stage_widths(events),
        decoder_width=64,
    )


def _small_backbones(aggregation: str) -> _Backbones:
    """Makes two narrow encoders, which a CPU can train."""
    rgb_widths = [16, 24, 32, 48]
    event_widths = [16, 16, 32, 48]
    rgb_stem = Conv2dNormActivation(3, rgb_widths[0], kernel_size=4, stride=4, padding=0)
    joined_ranges = _aggregation(aggregation, 8, event_widths[0], stride=2)
    event_stem = nn.Sequential(joined_ranges, nn.BatchNorm2d(event_widths[0]), nn.ReLU())
    return _Backbones(
        rgb=[rgb_stem, *narrow_stages(rgb_widths, blocks=2)],
        events=[event_stem, *narrow_stages(event_widths, blocks=1)],
        rgb_widths=rgb_widths,
        event_widths=event_widths,
        decoder_width=24,
    )


def _head(inputs: int, width: int, outputs: int) -> nn.Module:
    """Makes one branch of the head."""
    return nn.Sequential(nn.Conv2d(inputs, width, 3, padding=1), nn.ReLU(), nn.Conv2d(width, outputs, 1))


def _levels(encoder: nn.ModuleList | None, inputs: Tensor) -> list[Tensor]:
    """Gives the outputs of an encoder's four stages, the finest first, or nothing without an encoder."""
    if encoder is None:
        return []
    stem, *stages = encoder
    features = stem(inputs.contiguous(memory_format=torch.channels_last))
    levels = []
    for stage in stages:
        features = stage(features)
        levels.append(features)
    return levels


class RENet(nn.Module):
    """The whole network. Each frame has nine channels: RGB, then negative and positive counts for each range."""

    def __init__(
        self,
        size: str,
        modality: str = "both",
        fusion: str = "bdc",
        aggregation: str = "e-tma",
        backbones: tuple[str, str] | None = None,
    ) -> None:
        super().__init__()
        is_large = size == "paper" or backbones
        encoders = _paper_backbones(aggregation, backbones) if is_large else _small_backbones(aggregation)
        self.fusion = fusion if modality == "both" else None
        self.is_pretrained = bool(backbones)

        # Early fusion mixes all channels into three, and needs only the RGB encoder.
        self.early = nn.Conv2d(9, 3, 3, padding=1) if self.fusion == "early" else None
        self.rgb = nn.ModuleList(encoders.rgb) if modality != "events" else None
        self.events = nn.ModuleList(encoders.events) if modality != "rgb" and not self.early else None

        rgb_widths = encoders.rgb_widths
        event_widths = encoders.event_widths
        if self.fusion == "late":
            self.fusions = nn.ModuleList([Concatenation(rgb_widths[-1], event_widths[-1])])
        elif self.fusion in MIDDLE_FUSIONS:
            self.fusions = nn.ModuleList(map(MIDDLE_FUSIONS[self.fusion], rgb_widths, event_widths))
            self.carries = nn.ModuleList(nn.Conv2d(fine, coarse, 1, 2) for fine, coarse in pairwise(rgb_widths))

        width = encoders.decoder_width
        level_widths = rgb_widths if self.rgb else event_widths
        self.laterals = nn.ModuleList(Conv2dNormActivation(inputs, width, 1) for inputs in level_widths)
        self.blends = nn.ModuleList(Conv2dNormActivation(width, width) for _ in level_widths[1:])

        self.centre = _head(CLIP_FRAMES * width, width, 1)
        self.movement = _head(CLIP_FRAMES * width, width, 2 * CLIP_FRAMES)
        self.extent = _head(width, width, 2)
        nn.init.constant_(self.centre[-1].bias, _FIRST_CENTRE_LOGIT)

    def forward(self, clips: Tensor) -> HeadMaps:
        features = self.features(clips.flatten(0, 1))
        return self.heads(features.unflatten(0, clips.shape[:2]))

    def features(self, frames: Tensor) -> Tensor:
        """Gives the features of single frames of shape (frames, 9, rows, columns), at a quarter of their size."""
        rgb = frames[:, :3]
        events = frames[:, 3:]
        if self.is_pretrained:
            rgb = normalize(rgb, _IMAGENET_MEAN, _IMAGENET_DEVIATION)
        if self.early:
            rgb = self.early(torch.cat([rgb, events], 1))
        levels = self._fused(_levels(self.rgb, rgb), _levels(self.events, events))

        *finer_levels, merged = (lateral(level) for lateral, level in zip(self.laterals, levels, strict=True))
        for blend, level in zip(self.blends, reversed(finer_levels), strict=True):
            merged = blend(level + functional.interpolate(merged, scale_factor=2))
        return merged

    def heads(self, features: Tensor) -> HeadMaps:
        """Predicts centres, movements and sizes from features of shape (clips, frames, channels, rows, columns)."""
        by_clip = features.flatten(1, 2)
        by_frame = features.flatten(0, 1)
        log_sides = self.extent(by_frame).unflatten(0, features.shape[:2])
        centre_logits = self.centre(by_clip)[:, 0]
        movements = self.movement(by_clip).unflatten(1, (CLIP_FRAMES, 2))
        return HeadMaps(centre_logits, movements, log_sides)

    def loss(self, clips: Tensor, objects: list[ClipObjects]) -> Tensor:
        """Gives the loss of a batch of clips."""
        return centre_point_loss(self(clips), objects)

    @torch.no_grad()
    def tubelets(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """Gives corners of shape (objects, frames, 4), and their scores, from the features of one clip's frames."""
        return decode_tubelets(self.heads(features[None]))

    def _fused(self, rgb: list[Tensor], events: list[Tensor]) -> list[Tensor]:
        """Fuses the two encoders' levels. With only one encoder, it gives that one's."""
        if not (rgb and events):
            return rgb or events
        if self.fusion == "late":
            return [*rgb[:-1], self.fusions[0](rgb[-1], events[-1])]

        fused = []
        for fusion, rgb_level, event_level in zip(self.fusions, rgb, events, strict=True):
            fused.append(fusion(rgb_level, event_level))
        for level, carry in enumerate(self.carries):  # section III-C ends by joining each with the one before
            fused[level + 1] = fused[level + 1] + carry(fused[level])
        return fused
