"""TUMTraf EMOT's detector (section IV-A): Darknet with MCD blocks, a PAFPN and decoupled heads.

A level is a map of features at one resolution, and a cell is one position in it. Each cell predicts one box.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional
from torchvision.ops import Conv2dNormActivation, batched_nms, generalized_box_iou_loss

from evmill.baselines.crops import ClipObjects


@dataclass(frozen=True)
class _DarknetSize:
    """The numbers of channels and of blocks in a detector."""

    stem_width: int | None
    """It is None for a network without a stem."""
    stage_widths: tuple[int, ...]
    stage_blocks: tuple[int, ...]
    head_width: int


_SIZES = {
    "paper": _DarknetSize(32, (64, 128, 256, 512, 1024), (1, 2, 8, 8, 4), head_width=256),
    "small": _DarknetSize(None, (16, 24, 48, 64, 96), (0, 1, 1, 1, 1), head_width=32),
}
"""The paper's backbone is Darknet-53."""

_POLARITIES = 2
"""The input has one channel for negative events and one for positive ones."""
_LEAK = 0.1
"""The slope of the leaky ReLUs below zero, as in Darknet."""
_STRIDES = (8, 16, 32)
"""The side of a cell in pixels, on each of the three levels that have a head."""
_LARGEST_SIZES_PX = (48, 112)
"""The first two levels learn the objects up to these sizes, a size being the root of a box's area."""
_FIRST_OBJECTNESS = -4
"""The logit that objectness starts at. Nearly all cells are background, and would swamp the first steps."""
_MOST_LOG_SIDE = 5
"""A predicted logarithm of a side is cut off here, so that its exponential stays finite."""
_LEAST_REACH = 0.51
"""An object is learnt by at least the cells within this many strides of its centre, of which there is always one."""
_MOST_REACH = 1.5
"""A cell further than this many strides from an object's centre does not learn it."""
_LEAST_OBJECTNESS = 0.1
"""A cell that learns an object is taught at least this objectness, however badly its box fits yet."""
_BOX_WEIGHT = 4
"""The weight of the boxes' loss, beside 1 for the classes and for objectness."""
_LEAST_CELLS = 8
"""The loss is divided by the number of cells that learn an object, or by this, so that an empty batch is no jolt."""
_LEAST_SCORE = 0.03
"""Weaker detections are dropped. The bar is low, since AP counts weak ones too."""
_SAME_OBJECT_IOU = 0.45
"""A detection is dropped if a stronger one of its class overlaps it by more than this."""
_MOST_DETECTIONS = 100
"""An image keeps this many detections, as many as COCO's scores take."""


class CellPredictions(NamedTuple):
    """The predictions of all cells of all levels. The first three have the shape (images, cells, ...)."""

    boxes: Tensor
    """Each is left, top, right and bottom in pixels."""
    objectness_logits: Tensor
    class_logits: Tensor
    cells: Tensor
    """The x, y and stride of each cell in pixels, of shape (cells, 3)."""


def _conv(inputs: int, outputs: int, kernel: int = 3, stride: int = 1) -> nn.Module:
    """Makes Darknet's layer: a convolution, a batch norm and a leaky ReLU."""
    return Conv2dNormActivation(
        inputs, outputs, kernel, stride, activation_layer=lambda inplace: nn.LeakyReLU(_LEAK, inplace)
    )


class McdBlock(nn.Module):
    """The block of eq. 3, which gathers context at half the resolution and adds it back."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.conv = nn.Conv2d(width, width, 3, padding=1)
        self.deconv = nn.ConvTranspose2d(width, width, 2, 2, bias=False)
        self.norm = nn.BatchNorm2d(width)

    def forward(self, x: Tensor) -> Tensor:
        pooled = functional.max_pool2d(x, 2, ceil_mode=True)
        context = functional.leaky_relu(self.conv(pooled), _LEAK)
        context = functional.leaky_relu(self.norm(self.deconv(context)), _LEAK)
        rows, columns = x.shape[-2:]
        return x + context[..., :rows, :columns]


class ResidualBlock(nn.Module):
    """Darknet's own block, which stands in for the MCD block when that is switched off."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.body = nn.Sequential(_conv(width, width // 2, 1), _conv(width // 2, width))

    def forward(self, x: Tensor) -> Tensor:
        return x + self.body(x)


class Pafpn(nn.Module):
    """A feature pyramid that mixes its levels from coarse to fine, and then from fine to coarse."""

    def __init__(self, widths: tuple[int, ...]) -> None:
        super().__init__()
        pairs = list(pairwise(widths))
        self.down = nn.ModuleList(_mixer(fine + coarse, fine) for fine, coarse in pairs)
        self.shrink = nn.ModuleList(_conv(fine, fine, 3, 2) for fine, _ in pairs)
        self.up = nn.ModuleList(_mixer(fine + coarse, coarse) for fine, coarse in pairs)

    def forward(self, levels: list[Tensor]) -> list[Tensor]:
        levels = list(levels)
        for fine in reversed(range(len(self.down))):
            enlarged = functional.interpolate(levels[fine + 1], scale_factor=2)
            levels[fine] = self.down[fine](torch.cat([levels[fine], enlarged], 1))
        for fine in range(len(self.up)):
            shrunk = self.shrink[fine](levels[fine])
            levels[fine + 1] = self.up[fine](torch.cat([shrunk, levels[fine + 1]], 1))
        return levels


def _mixer(inputs: int, outputs: int) -> nn.Module:
    """Makes the two layers that mix two stacked levels."""
    return nn.Sequential(_conv(inputs, outputs, 1), _conv(outputs, outputs))


class DecoupledHead(nn.Module):
    """The head of eq. 4, before its softmax and sigmoid. Its channels are the box, the objectness and the classes."""

    def __init__(self, inputs: int, width: int, classes: int) -> None:
        super().__init__()
        self.stem = _conv(inputs, width, 1)
        self.branches = nn.ModuleList()
        for outputs in (4, 1, classes):
            self.branches.append(nn.Sequential(_conv(width, width), nn.Conv2d(width, outputs, 1)))
        objectness_branch = self.branches[1]
        nn.init.constant_(objectness_branch[-1].bias, _FIRST_OBJECTNESS)

    def forward(self, level: Tensor) -> Tensor:
        shared = self.stem(level)
        return torch.cat([branch(shared) for branch in self.branches], 1)


class EmotDetector(nn.Module):
    """The whole detector. It takes clips of one frame, with the counts of negative and of positive events."""

    def __init__(self, size: str, classes: int, mcd: bool = True) -> None:
        super().__init__()
        shape = _SIZES[size]
        block = McdBlock if mcd else ResidualBlock
        self.stem = _conv(_POLARITIES, shape.stem_width) if shape.stem_width else nn.Identity()

        self.stages = nn.ModuleList()
        inputs = shape.stem_width or _POLARITIES
        for width, count in zip(shape.stage_widths, shape.stage_blocks, strict=True):
            halving = _conv(inputs, width, 3, 2)
            blocks = [block(width) for _ in range(count)]
            self.stages.append(nn.Sequential(halving, *blocks))
            inputs = width

        level_widths = shape.stage_widths[-len(_STRIDES) :]
        self.neck = Pafpn(level_widths)
        self.heads = nn.ModuleList(DecoupledHead(width, shape.head_width, classes) for width in level_widths)

    def forward(self, clips: Tensor) -> CellPredictions:
        images = clips[:, 0].contiguous(memory_format=torch.channels_last)
        levels = [self.stem(images)]
        for stage in self.stages:
            levels.append(stage(levels[-1]))
        levels = self.neck(levels[-len(_STRIDES) :])

        outputs_by_level = []
        cells_by_level = []
        for head, level, stride in zip(self.heads, levels, _STRIDES, strict=True):
            outputs_by_level.append(head(level).flatten(2).transpose(1, 2))
            cells_by_level.append(_cells(level, stride))
        outputs = torch.cat(outputs_by_level, 1)
        cells = torch.cat(cells_by_level)

        strides = cells[:, 2:]
        centres = cells[:, :2] + outputs[..., :2] * strides
        half_sides = outputs[..., 2:4].clamp(max=_MOST_LOG_SIDE).exp() * 2 * strides
        boxes = torch.cat([centres - half_sides, centres + half_sides], -1)
        return CellPredictions(boxes, outputs[..., 4], outputs[..., 5:], cells)

    def loss(self, clips: Tensor, objects: list[ClipObjects]) -> Tensor:
        """Gives the loss of a batch: generalised IoU for the boxes, and cross entropy for classes and objectness.

        The paper gives no loss. A cell's objectness is taught to be the generalised IoU that its box reaches.
        """
        boxes, objectness_logits, class_logits, cells = self(clips)
        wanted_objectness = torch.zeros_like(objectness_logits)
        total = objectness_logits.new_zeros(())
        learning_cells = 0
        for image, clip in enumerate(objects):
            if not len(clip.boxes):
                continue
            true_boxes = clip.boxes[:, 0]
            is_learning, owners = _assign_cells(true_boxes, cells)
            box_losses = generalized_box_iou_loss(boxes[image, is_learning], true_boxes[owners])
            wanted_objectness[image, is_learning] = (1 - box_losses.detach()).clamp(_LEAST_OBJECTNESS)
            total = total + _BOX_WEIGHT * box_losses.sum()

            logits = class_logits[image, is_learning]
            total = total + functional.cross_entropy(logits, clip.classes[owners], reduction="sum")
            learning_cells += len(owners)

        objectness_loss = functional.binary_cross_entropy_with_logits(
            objectness_logits, wanted_objectness, reduction="sum"
        )
        return (total + objectness_loss) / max(learning_cells, _LEAST_CELLS)

    @torch.no_grad()
    def detect(self, clip: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Gives the corners, the scores and the class numbers of the objects in a batch of one image."""
        predictions = self(clip)
        objectness = predictions.objectness_logits[0].sigmoid()
        class_shares = predictions.class_logits[0].softmax(-1)
        scores, classes = (objectness[:, None] * class_shares).max(-1)

        is_likely = scores > _LEAST_SCORE
        boxes = predictions.boxes[0, is_likely]
        scores = scores[is_likely]
        classes = classes[is_likely]
        kept = batched_nms(boxes, scores, classes, _SAME_OBJECT_IOU)[:_MOST_DETECTIONS]
        return boxes[kept], scores[kept], classes[kept]


def _cells(level: Tensor, stride: int) -> Tensor:
    """Gives the x and y of the centre of each cell of a level, and its stride, in pixels."""
    rows = torch.arange(level.shape[2], device=level.device)
    columns = torch.arange(level.shape[3], device=level.device)
    y, x = torch.meshgrid(rows, columns, indexing="ij")
    cells = torch.stack([(x + 0.5) * stride, (y + 0.5) * stride, torch.full_like(x, stride)], -1)
    return cells.flatten(0, 1)


def _assign_cells(true_boxes: Tensor, cells: Tensor) -> tuple[Tensor, Tensor]:
    """Tells for each cell whether it learns an object, and gives the object of each cell that does.

    An object is learnt by the cells about its centre, on the level of its size. A cell takes the nearest object.
    """
    sides = true_boxes[:, 2:] - true_boxes[:, :2]
    sizes = sides.prod(1).sqrt()
    levels = (sizes[:, None] > sides.new_tensor(_LARGEST_SIZES_PX)).sum(1)
    strides = (_STRIDES[0] * 2**levels)[:, None]

    centres = (true_boxes[:, :2] + true_boxes[:, 2:]) / 2
    offsets = (cells[None, :, :2] - centres[:, None]).abs()
    reach = (sides / 2).clamp(_LEAST_REACH * strides, _MOST_REACH * strides)
    is_claimed = (offsets <= reach[:, None]).all(-1) & (cells[:, 2] == strides)

    distances, owners = torch.where(is_claimed, offsets.sum(-1), torch.inf).min(0)
    is_learning = distances.isfinite()
    return is_learning, owners[is_learning]
