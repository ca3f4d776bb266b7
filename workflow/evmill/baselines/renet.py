"""RENet (section III): events at three ranges and RGB, fused at every depth, under a centre-point head for clips."""

from itertools import pairwise
from typing import Any

import torch
from torch import nn
from torch.nn import functional
from torchvision.models.resnet import BasicBlock, resnet18, resnet101
from torchvision.ops import Conv2dNormActivation
from torchvision.transforms.functional import normalize

from evmill.baselines.data import Objects
from evmill.baselines.fusions import MIDDLE_FUSIONS, Concatenation
from evmill.errors import EvmillError

CLIP = 3
STRIDE = 4
_IMAGENET_MEAN, _IMAGENET_SPREAD = [0.485, 0.456, 0.406], [0.229, 0.224, 0.225]


class ETma(nn.Module):
    """Eq. 1 to 3: one projection for all three ranges, and a coarser pooling for a longer one."""

    def __init__(self, width: int, outputs: int, stride: int = 1) -> None:
        super().__init__()
        self.project, self.merge = (
            Conv2dNormActivation(2, width, stride=stride),
            nn.Conv2d(3 * width, outputs, 3, padding=1),
        )

    def forward(self, ranges: Any) -> Any:
        pooled = [functional.max_pool2d(self.project(events), 2 << i) for i, events in enumerate(ranges.chunk(3, 1))]
        return self.merge(torch.cat([functional.interpolate(maps, pooled[0].shape[2:]) for maps in pooled], 1))


class OneConvolution(nn.Module):
    """In E-TMA's place, for Table III: all three ranges stacked, or only the middle one."""

    def __init__(self, channels: slice, outputs: int, stride: int) -> None:
        super().__init__()
        self.channels = channels
        self.conv = nn.Conv2d(len(range(6)[channels]), outputs, 7, 2 * stride, 3)

    def forward(self, ranges: Any) -> Any:
        return self.conv(ranges[:, self.channels])


def _aggregation(kind: str, width: int, outputs: int, stride: int) -> Any:
    if kind == "e-tma":
        return ETma(width, outputs, stride)
    return OneConvolution(slice(6) if kind == "stacked" else slice(2, 4), outputs, stride)


def _resnet(name: str | None, untrained: Any) -> tuple[Any, list[int]]:
    """With its stages' widths. `name` is a ResNet of timm's, whose ImageNet weights are fetched."""
    if name is None:
        network = untrained()
    else:
        import timm

        try:
            network = timm.create_model(name, pretrained=True)
        except (OSError, RuntimeError, ValueError) as error:
            raise EvmillError(f"`baselines.backbones` names {name}, which timm cannot load: {error}") from None
        if not isinstance(network, timm.models.ResNet):
            raise EvmillError(f"`baselines.backbones` names {name}, which is no ResNet.")
    norms = [[m for m in stage.modules() if isinstance(m, nn.BatchNorm2d)][-1] for stage in _layers(network)]
    return network, [norm.num_features for norm in norms]


def _layers(network: Any) -> list[Any]:
    return [network.layer1, network.layer2, network.layer3, network.layer4]


def _stages(widths: list[int], depth: int) -> Any:
    """A narrow ResNet's four stages, of torchvision's blocks."""

    def stage(inputs: int, outputs: int, stride: int) -> Any:
        shortcut = Conv2dNormActivation(inputs, outputs, 1, stride, activation_layer=None)
        return nn.Sequential(
            BasicBlock(inputs, outputs, stride, shortcut), *(BasicBlock(outputs, outputs) for _ in range(depth - 1))
        )

    return nn.ModuleList(stage(widths[max(i - 1, 0)], width, 2 if i else 1) for i, width in enumerate(widths))


def _pyramid(encoder: Any, inputs: Any) -> list[Any]:
    levels = [inputs.contiguous(memory_format=torch.channels_last)]
    for stage in encoder or ():
        levels.append(stage(levels[-1]))
    return levels[2:]


class RENet(nn.Module):
    """Each frame has nine channels: RGB, then negative and positive counts for each range."""

    def __init__(
        self,
        size: str,
        modality: str = "both",
        fusion: str = "bdc",
        aggregation: str = "e-tma",
        backbones: tuple[str, str] | None = None,
    ) -> None:
        super().__init__()
        if size == "paper" or backbones:
            names = backbones or (None, None)
            (deep, widths), (shallow, event_widths) = _resnet(names[0], resnet101), _resnet(names[1], resnet18)
            width, stem = 64, shallow.bn1.num_features
            rgb_stem = nn.Sequential(deep.conv1, deep.bn1, nn.ReLU(), deep.maxpool)
            event_stem = nn.Sequential(
                _aggregation(aggregation, stem, stem, 1), shallow.bn1, nn.ReLU(), shallow.maxpool
            )
            rgb_stages, event_stages = _layers(deep), _layers(shallow)
        else:
            widths, event_widths, width = [16, 24, 32, 48], [16, 16, 32, 48], 24
            rgb_stem = Conv2dNormActivation(3, 16, 4, 4, 0)
            event_stem = nn.Sequential(_aggregation(aggregation, 8, 16, 2), nn.BatchNorm2d(16), nn.ReLU())
            rgb_stages, event_stages = _stages(widths, 2), _stages(event_widths, 1)
        self.fusion = fusion if modality == "both" else None
        self.is_pretrained = bool(backbones)
        self.early = nn.Conv2d(9, 3, 3, padding=1) if self.fusion == "early" else None
        self.rgb = nn.ModuleList([rgb_stem, *rgb_stages]) if modality != "events" else None
        self.events = nn.ModuleList([event_stem, *event_stages]) if modality != "rgb" and not self.early else None
        if self.fusion == "late":
            self.fusions = nn.ModuleList([Concatenation(widths[-1], event_widths[-1])])
        elif self.fusion in MIDDLE_FUSIONS:
            self.fusions = nn.ModuleList(map(MIDDLE_FUSIONS[self.fusion], widths, event_widths))
            self.carries = nn.ModuleList(nn.Conv2d(fine, coarse, 1, 2) for fine, coarse in pairwise(widths))
        self.laterals = nn.ModuleList(Conv2dNormActivation(w, width, 1) for w in (widths if self.rgb else event_widths))
        self.blends = nn.ModuleList(Conv2dNormActivation(width, width) for _ in range(3))
        self.centre, self.movement, self.extent = (
            nn.Sequential(nn.Conv2d(inputs, width, 3, padding=1), nn.ReLU(), nn.Conv2d(width, outputs, 1))
            for inputs, outputs in ((CLIP * width, 1), (CLIP * width, 2 * CLIP), (width, 2))
        )
        nn.init.constant_(self.centre[2].bias, -3)

    def features(self, frames: Any) -> Any:
        """Of single frames, at a quarter of their size."""
        rgb = normalize(frames[:, :3], _IMAGENET_MEAN, _IMAGENET_SPREAD) if self.is_pretrained else frames[:, :3]
        if self.early:
            rgb = self.early(torch.cat([rgb, frames[:, 3:]], 1))
        fused = self._fused(_pyramid(self.rgb, rgb), _pyramid(self.events, frames[:, 3:]))
        *finer, merged = (lateral(level) for lateral, level in zip(self.laterals, fused, strict=True))
        for blend, level in zip(self.blends, reversed(finer), strict=True):
            merged = blend(level + functional.interpolate(merged, scale_factor=2))
        return merged

    def _fused(self, rgb: list[Any], events: list[Any]) -> list[Any]:
        if not (rgb and events):
            return rgb or events
        if self.fusion == "late":
            return [*rgb[:-1], self.fusions[0](rgb[-1], events[-1])]
        fused = [fuse(*pair) for fuse, *pair in zip(self.fusions, rgb, events, strict=True)]
        for level, carry in enumerate(self.carries):  # section III-C ends by joining each with the one before
            fused[level + 1] = fused[level + 1] + carry(fused[level])
        return fused

    def heads(self, features: Any) -> tuple[Any, Any, Any]:
        """From (clips, frames, channels, rows, columns): logits of the middle frame's centres; each frame's centre
        from there, in cells; and each frame's log size."""
        together = features.flatten(1, 2)
        extents = self.extent(features.flatten(0, 1)).unflatten(0, features.shape[:2])
        return self.centre(together)[:, 0], self.movement(together).unflatten(1, (CLIP, 2)), extents

    def forward(self, clips: Any) -> tuple[Any, Any, Any]:
        return self.heads(self.features(clips.flatten(0, 1)).unflatten(0, clips.shape[:2]))

    def loss(self, clips: Any, objects: list[Objects]) -> Any:
        """The MOC detector's: a focal loss on the centres, and L1 on movement and size."""
        logits, movements, extents = self(clips)
        y, x = torch.meshgrid(*(torch.arange(side, device=clips.device) for side in logits.shape[1:]), indexing="ij")
        heat, misfit = torch.zeros_like(logits), logits.new_zeros(())
        for item, clip in enumerate(objects):
            if not len(clip.boxes):
                continue
            centres, sides = (
                (clip.boxes[..., :2] + clip.boxes[..., 2:]) / (2 * STRIDE),
                (clip.boxes[..., 2:] - clip.boxes[..., :2]) / STRIDE,
            )
            cells, sigmas = centres[:, CLIP // 2].long(), (sides[:, CLIP // 2] / 8).clamp(0.6)
            distances = ((torch.stack([x, y], -1) - cells[:, None, None]) / sigmas[:, None, None]).square().sum(-1)
            heat[item], owners = (-distances / 2).exp().max(0)
            # The cells about a centre learn its box too, since the peak may fall on any of them.
            near = heat[item] > 0.4
            weights = heat[item][near] / torch.bincount(owners[near], heat[item][near])[owners[near]]
            moves = centres[owners[near]] - torch.stack([x[near], y[near]], -1)[:, None]
            errors = (movements[item].permute(2, 3, 0, 1)[near] - moves).abs() / sides[owners[near]].sqrt()
            errors = errors + 2 * (extents[item].permute(2, 3, 0, 1)[near] - sides[owners[near]].log()).abs()
            misfit = misfit + (errors.mean((1, 2)) * weights).sum()
        is_centre, likely = heat == 1, logits.sigmoid()
        focal = torch.where(
            is_centre,
            (1 - likely) ** 2 * functional.logsigmoid(logits),
            likely**2 * (1 - heat) ** 4 * functional.logsigmoid(-logits),
        )
        return (2 * misfit - focal.sum()) / is_centre.sum().clamp(2)

    @torch.no_grad()
    def tubelets(self, features: Any) -> tuple[Any, Any]:
        """Corners of shape (objects, frames, 4), and scores, from one clip's features."""
        logits, movements, extents = (head[0] for head in self.heads(features[None]))
        scores = logits.sigmoid() * (logits == functional.max_pool2d(logits[None], 3, 1, 1)[0])
        best, places = scores.flatten().topk(min(50, scores.numel()))
        best, places = best[best > 0.03], places[best > 0.03]
        y, x = places // scores.shape[1], places % scores.shape[1]
        centres = movements.permute(2, 3, 0, 1)[y, x] + torch.stack([x, y], -1)[:, None]
        halves = extents.permute(2, 3, 0, 1)[y, x].clamp(max=7).exp() / 2
        return torch.cat([centres - halves, centres + halves], -1) * STRIDE, best
