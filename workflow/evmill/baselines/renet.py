"""RENet (section III): events at three ranges and RGB, fused at every depth, under a centre-point head for clips."""

from typing import Any

import torch
from torch import nn
from torch.nn import functional
from torchvision.models.resnet import BasicBlock, resnet18, resnet101
from torchvision.ops import Conv2dNormActivation

from evmill.baselines.data import Objects

CLIP = 3
STRIDE = 4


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

    def __init__(self, width: int, event_width: int) -> None:
        super().__init__()
        self.from_rgb, self.from_events = nn.Conv2d(width, width, 1), nn.Conv2d(event_width, width, 1)
        self.channel = nn.ModuleList(ChannelAttention(width) for _ in range(2))
        self.spatial = nn.ModuleList(SpatialAttention() for _ in range(2))
        self.merge = nn.Conv2d(2 * width, width, 3, padding=1)

    def forward(self, rgb: Any, events: Any) -> Any:
        r, e = self.from_rgb(rgb), self.from_events(events)
        r, e = r * e + r, r * e + e
        for of_rgb, of_events in (self.channel, self.spatial):
            r, e = of_events(e) * r + r, of_rgb(r) * e + e
        return self.merge(torch.cat([r * e, torch.maximum(r, e)], 1))


def _stages(widths: tuple[int, ...], depth: int) -> Any:
    """A narrow ResNet's four stages, of torchvision's blocks."""

    def stage(inputs: int, outputs: int, stride: int) -> Any:
        shortcut = Conv2dNormActivation(inputs, outputs, 1, stride, activation_layer=None)
        return nn.Sequential(
            BasicBlock(inputs, outputs, stride, shortcut), *(BasicBlock(outputs, outputs) for _ in range(depth - 1))
        )

    return nn.ModuleList(stage(widths[max(i - 1, 0)], width, 1 + bool(i)) for i, width in enumerate(widths))


class RENet(nn.Module):
    """Each frame has nine channels: RGB, then negative and positive counts for each range."""

    def __init__(self, size: str, modality: str = "both") -> None:
        super().__init__()
        if size == "paper":
            deep, shallow = resnet101(), resnet18()
            widths, event_widths, width = (256, 512, 1024, 2048), (64, 128, 256, 512), 64
            rgb_stem = nn.Sequential(deep.conv1, deep.bn1, deep.relu, deep.maxpool)
            event_stem = nn.Sequential(ETma(64, 64), shallow.bn1, shallow.relu, shallow.maxpool)
            rgb_stages, event_stages = (
                nn.ModuleList([n.layer1, n.layer2, n.layer3, n.layer4]) for n in (deep, shallow)
            )
        else:
            widths, event_widths, width = (16, 24, 32, 48), (16, 16, 32, 48), 24
            rgb_stem = Conv2dNormActivation(3, 16, 4, 4, 0)
            event_stem = nn.Sequential(ETma(8, 16, stride=2), nn.BatchNorm2d(16), nn.ReLU())
            rgb_stages, event_stages = _stages(widths, 2), _stages(event_widths, 1)
        self.rgb = nn.ModuleList([rgb_stem, *rgb_stages]) if modality != "events" else None
        self.events = nn.ModuleList([event_stem, *event_stages]) if modality != "rgb" else None
        self.fusions = (
            nn.ModuleList(map(BiDirectionalCalibration, widths, event_widths)) if modality == "both" else None
        )
        self.laterals = nn.ModuleList(Conv2dNormActivation(w, width, 1) for w in (widths if self.rgb else event_widths))
        self.blends = nn.ModuleList(Conv2dNormActivation(width, width) for _ in range(3))
        self.centre, self.movement, self.extent = (
            nn.Sequential(nn.Conv2d(inputs, width, 3, padding=1), nn.ReLU(), nn.Conv2d(width, outputs, 1))
            for inputs, outputs in ((CLIP * width, 1), (CLIP * width, 2 * CLIP), (width, 2))
        )
        nn.init.constant_(self.centre[2].bias, -3)

    def features(self, frames: Any) -> Any:
        """Of single frames, at a quarter of their size."""
        pyramids = []
        for encoder, x in ((self.rgb, frames[:, :3]), (self.events, frames[:, 3:])):
            if encoder is not None:
                levels = [x.contiguous(memory_format=torch.channels_last)]
                for stage in encoder:
                    levels.append(stage(levels[-1]))
                pyramids.append(levels[2:])
        fused = (
            [fuse(*pair) for fuse, *pair in zip(self.fusions, *pyramids, strict=True)] if self.fusions else pyramids[0]
        )
        *finer, merged = (lateral(level) for lateral, level in zip(self.laterals, fused, strict=True))
        for blend, level in zip(self.blends, reversed(finer), strict=True):
            merged = blend(level + functional.interpolate(merged, scale_factor=2))
        return merged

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
