"""TUMTraf EMOT's detector (section IV-A): Darknet with MCD blocks, a PAFPN and decoupled heads."""

from itertools import pairwise
from typing import Any

import torch
from torch import nn
from torch.nn import functional
from torchvision.ops import Conv2dNormActivation, batched_nms, generalized_box_iou_loss

from evmill.baselines.data import Objects

SIZES = {
    "paper": ((32, 64, 128, 256, 512, 1024), (1, 2, 8, 8, 4), 256),
    "small": ((4, 16, 24, 48, 64, 96), (0, 1, 1, 1, 1), 32),
}
"""Widths of the stem and the five stages, blocks in each stage, and the heads' width. The paper's is Darknet-53."""

_STRIDES = (8, 16, 32)
_LARGEST_SIDES = (48, 112)  # that the first two levels answer for


def _conv(inputs: int, outputs: int, kernel: int = 3, stride: int = 1) -> Any:
    return Conv2dNormActivation(
        inputs, outputs, kernel, stride, activation_layer=lambda inplace: nn.LeakyReLU(0.1, inplace)
    )


class McdBlock(nn.Module):
    """Eq. 3: gathers context at half the resolution, and adds it back."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.conv = nn.Conv2d(width, width, 3, padding=1)
        self.deconv, self.norm = nn.ConvTranspose2d(width, width, 2, 2, bias=False), nn.BatchNorm2d(width)

    def forward(self, x: Any) -> Any:
        context = functional.leaky_relu(self.conv(functional.max_pool2d(x, 2, ceil_mode=True)), 0.1)
        return x + functional.leaky_relu(self.norm(self.deconv(context)), 0.1)[..., : x.shape[-2], : x.shape[-1]]


class ResidualBlock(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.body = nn.Sequential(_conv(width, width // 2, 1), _conv(width // 2, width))

    def forward(self, x: Any) -> Any:
        return x + self.body(x)


class Pafpn(nn.Module):
    """A top-down path, then a bottom-up one."""

    def __init__(self, widths: tuple[int, ...]) -> None:
        super().__init__()
        pairs = list(pairwise(widths))
        self.down = nn.ModuleList(
            nn.Sequential(_conv(fine + coarse, fine, 1), _conv(fine, fine)) for fine, coarse in pairs
        )
        self.shrink = nn.ModuleList(_conv(fine, fine, 3, 2) for fine, _ in pairs)
        self.up = nn.ModuleList(
            nn.Sequential(_conv(fine + coarse, coarse, 1), _conv(coarse, coarse)) for fine, coarse in pairs
        )

    def forward(self, levels: list[Any]) -> list[Any]:
        levels = list(levels)
        for i in reversed(range(len(self.down))):
            levels[i] = self.down[i](torch.cat([levels[i], functional.interpolate(levels[i + 1], scale_factor=2)], 1))
        for i in range(len(self.up)):
            levels[i + 1] = self.up[i](torch.cat([self.shrink[i](levels[i]), levels[i + 1]], 1))
        return levels


class DecoupledHead(nn.Module):
    """Eq. 4, before its softmax and sigmoid: box, objectness and classes."""

    def __init__(self, inputs: int, width: int, classes: int) -> None:
        super().__init__()
        self.stem = _conv(inputs, width, 1)
        self.branches = nn.ModuleList(
            nn.Sequential(_conv(width, width), nn.Conv2d(width, count, 1)) for count in (4, 1, classes)
        )
        nn.init.constant_(self.branches[1][1].bias, -4)

    def forward(self, level: Any) -> Any:
        shared = self.stem(level)
        return torch.cat([branch(shared) for branch in self.branches], 1)


class EmotDetector(nn.Module):
    """Its input is two channels, the counts of negative and of positive events."""

    def __init__(self, size: str, classes: int, mcd: bool = True) -> None:
        super().__init__()
        widths, depths, head_width = SIZES[size]
        block = McdBlock if mcd else ResidualBlock
        self.stem = _conv(2, widths[0]) if size == "paper" else nn.Identity()
        self.stages = nn.ModuleList(
            nn.Sequential(_conv(inputs, outputs, 3, 2), *(block(outputs) for _ in range(depth)))
            for inputs, outputs, depth in zip(
                (widths[0] if size == "paper" else 2, *widths[1:]), widths[1:], depths, strict=False
            )
        )
        self.neck = Pafpn(widths[3:])
        self.heads = nn.ModuleList(DecoupledHead(width, head_width, classes) for width in widths[3:])

    def forward(self, clips: Any) -> tuple[Any, Any, Any, Any]:
        """For every cell of every level: its box's corners, objectness and class logits, and its x, y and stride."""
        levels = [self.stem(clips[:, 0].contiguous(memory_format=torch.channels_last))]
        for stage in self.stages:
            levels.append(stage(levels[-1]))
        outputs, cells = [], []
        for head, level, stride in zip(self.heads, self.neck(levels[-3:]), _STRIDES, strict=True):
            outputs.append(head(level).flatten(2).transpose(1, 2))
            y, x = torch.meshgrid(*(torch.arange(side, device=clips.device) for side in level.shape[2:]), indexing="ij")
            cells.append(
                torch.stack([(x + 0.5) * stride, (y + 0.5) * stride, torch.full_like(x, stride)], -1).flatten(0, 1)
            )
        raw, grid = torch.cat(outputs, 1), torch.cat(cells)
        centres, halves = grid[:, :2] + raw[..., :2] * grid[:, 2:], raw[..., 2:4].clamp(max=5).exp() * 2 * grid[:, 2:]
        return torch.cat([centres - halves, centres + halves], -1), raw[..., 4], raw[..., 5:], grid

    def loss(self, clips: Any, objects: list[Objects]) -> Any:
        """The paper gives no loss. An object is learnt by the cells about its centre, on the level of its size."""
        boxes, objectness, logits, grid = self(clips)
        wanted, total, count = torch.zeros_like(objectness), objectness.new_zeros(()), 0
        for item, clip in enumerate(objects):
            truth = clip.boxes[:, 0]
            if not len(truth):
                continue
            sides = truth[:, 2:] - truth[:, :2]
            strides = 8 * 2 ** (sides.prod(1).sqrt()[:, None] > sides.new_tensor(_LARGEST_SIDES)).sum(1)
            offsets = (grid[None, :, :2] - (truth[:, None, :2] + truth[:, None, 2:]) / 2).abs()
            reach = (sides / 2).clamp(0.51 * strides[:, None], 1.5 * strides[:, None])
            is_near = (offsets <= reach[:, None]).all(-1) & (grid[:, 2] == strides[:, None])
            costs, owners = torch.where(is_near, offsets.sum(-1), torch.inf).min(0)
            chosen = costs.isfinite()
            misfit = generalized_box_iou_loss(boxes[item, chosen], truth[owners[chosen]])
            wanted[item, chosen] = (1 - misfit.detach()).clamp(0.1)
            total = (
                total
                + 4 * misfit.sum()
                + functional.cross_entropy(logits[item, chosen], clip.classes[owners[chosen]], reduction="sum")
            )
            count += int(chosen.sum())
        return (total + functional.binary_cross_entropy_with_logits(objectness, wanted, reduction="sum")) / max(
            count, 8
        )

    @torch.no_grad()
    def detect(self, clip: Any) -> tuple[Any, Any, Any]:
        """Corners, scores and classes in one image."""
        boxes, objectness, logits, _ = self(clip)
        scores, classes = (objectness[0].sigmoid()[:, None] * logits[0].softmax(-1)).max(-1)
        likely = scores > 0.03
        kept = batched_nms(boxes[0, likely], scores[likely], classes[likely], 0.45)[:100]
        return boxes[0, likely][kept], scores[likely][kept], classes[likely][kept]
