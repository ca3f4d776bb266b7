"""The loss and the decoding of RENet's head, which finds objects by their centres, as the MOC detector does.

The head sees a clip of a few frames. An object's boxes in all frames of a clip are its tubelet. A cell is one position
in the head's maps.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from evmill.baselines.crops import ClipObjects

CLIP_FRAMES = 3
"""The number of frames in a clip."""

_STRIDE = 4
"""The side of a cell in pixels."""
_MIDDLE = CLIP_FRAMES // 2
"""The frame of a clip in which the centres are found."""
_SIGMAS_PER_SIDE = 8
"""The Gaussian that marks a centre has this many standard deviations across its object's box."""
_LEAST_SIGMA = 0.6
"""Its standard deviation is at least this many cells, so that the cells beside a small object are not punished hard."""
_LEARNING_HEAT = 0.4
"""The cells where the Gaussian exceeds this learn the object's boxes too, since the peak may fall on any of them."""
_SIZE_WEIGHT = 2
"""The weight of an error in the logarithm of a side, beside 1 for an error in movement."""
_BOX_WEIGHT = 2
"""The weight of the boxes' loss, beside 1 for the centres'."""
_LEAST_OBJECTS = 2
"""The loss is divided by the number of objects, or by this, so that an empty batch is no jolt."""
_MOST_TUBELETS = 50
"""A clip gives at most this many tubelets, which bounds the work of linking them."""
_LEAST_SCORE = 0.03
"""Weaker tubelets are dropped. The bar is low, since AP counts weak ones too."""
_MOST_LOG_SIDE = 7
"""A predicted logarithm of a side is cut off here, so that its exponential stays finite."""


class HeadMaps(NamedTuple):
    """The head's predictions for a batch of clips."""

    centre_logits: Tensor
    """It is high where an object's centre lies in the middle frame. Its shape is (clips, rows, columns)."""
    movements: Tensor
    """The way in cells from each cell to its object's centre in each frame: (clips, frames, 2, rows, columns)."""
    log_sides: Tensor
    """The logarithm of the object's width and height in cells, in the same shape."""


def centre_point_loss(maps: HeadMaps, objects: list[ClipObjects]) -> Tensor:
    """Gives a batch's loss: a focal loss on the centres, and L1 on movement and size."""
    logits = maps.centre_logits
    rows = torch.arange(logits.shape[1], device=logits.device)
    columns = torch.arange(logits.shape[2], device=logits.device)
    y, x = torch.meshgrid(rows, columns, indexing="ij")
    cells = torch.stack([x, y], -1)

    heat = torch.zeros_like(logits)
    box_loss = logits.new_zeros(())
    for number, clip in enumerate(objects):
        if not len(clip.boxes):
            continue
        centres = (clip.boxes[..., :2] + clip.boxes[..., 2:]) / (2 * _STRIDE)
        sides = (clip.boxes[..., 2:] - clip.boxes[..., :2]) / _STRIDE
        heat[number], owners = _heat_map(cells, centres[:, _MIDDLE], sides[:, _MIDDLE])

        # The weights of each object's cells add up to 1.
        is_learning = heat[number] > _LEARNING_HEAT
        owners = owners[is_learning]
        cell_heat = heat[number][is_learning]
        weights = cell_heat / torch.bincount(owners, cell_heat)[owners]

        true_movements = centres[owners] - cells[is_learning][:, None]
        movements = _by_cell(maps.movements[number])[is_learning]
        movement_errors = (movements - true_movements).abs() / sides[owners].sqrt()
        log_sides = _by_cell(maps.log_sides[number])[is_learning]
        errors = movement_errors + _SIZE_WEIGHT * (log_sides - sides[owners].log()).abs()
        box_loss = box_loss + (errors.mean((1, 2)) * weights).sum()

    log_likelihoods = _focal_log_likelihoods(logits, heat)
    object_count = (heat == 1).sum()
    return (_BOX_WEIGHT * box_loss - log_likelihoods.sum()) / object_count.clamp(_LEAST_OBJECTS)


def decode_tubelets(maps: HeadMaps) -> tuple[Tensor, Tensor]:
    """Gives the first clip's tubelets as corners in pixels, of shape (objects, frames, 4), and their falling scores."""
    logits = maps.centre_logits[0]
    is_peak = logits == functional.max_pool2d(logits[None], 3, 1, 1)[0]
    peak_scores = (logits.sigmoid() * is_peak).flatten()
    scores, places = peak_scores.topk(min(_MOST_TUBELETS, len(peak_scores)))
    is_likely = scores > _LEAST_SCORE

    columns = logits.shape[1]
    y = places[is_likely] // columns
    x = places[is_likely] % columns
    centres = _by_cell(maps.movements[0])[y, x] + torch.stack([x, y], -1)[:, None]
    half_sides = _by_cell(maps.log_sides[0])[y, x].clamp(max=_MOST_LOG_SIDE).exp() / 2
    spans = torch.cat([centres - half_sides, centres + half_sides], -1)
    return spans * _STRIDE, scores[is_likely]


def _by_cell(maps: Tensor) -> Tensor:
    """Reorders one clip's maps from (frames, 2, rows, columns) to (rows, columns, frames, 2)."""
    return maps.permute(2, 3, 0, 1)


def _heat_map(cells: Tensor, centres: Tensor, sides: Tensor) -> tuple[Tensor, Tensor]:
    """Gives at each cell the highest of the Gaussians about the objects' centres, and whose Gaussian that is.

    It is exactly 1 at the cell of each centre.
    """
    peaks = centres.long()[:, None, None]
    sigmas = (sides / _SIGMAS_PER_SIDE).clamp(_LEAST_SIGMA)[:, None, None]
    squared_distances = ((cells - peaks) / sigmas).square().sum(-1)
    heat, owners = (-squared_distances / 2).exp().max(0)
    return heat, owners


def _focal_log_likelihoods(logits: Tensor, heat: Tensor) -> Tensor:
    """Gives each cell's log likelihood, weighted down where it is right already, and beside a centre."""
    scores = logits.sigmoid()
    at_centres = (1 - scores) ** 2 * functional.logsigmoid(logits)
    elsewhere = scores**2 * (1 - heat) ** 4 * functional.logsigmoid(-logits)
    return torch.where(heat == 1, at_centres, elsewhere)
