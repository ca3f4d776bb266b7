"""The training loop of the networks that evmill defines itself. It picks up from its checkpoint after a kill."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import nn

from evmill.errors import EvmillError

_CHECKPOINT_S = 30
"""A checkpoint is written this often, which is the most work that a kill loses."""
_WEIGHT_DECAY = 0.02
"""AdamW's weight decay, in the default schedule."""
_MOST_GRADIENT_NORM = 10
"""A longer gradient is scaled down to this, so that one odd batch cannot throw the weights off."""
_RATE_DROPS = (1 / 3, 1 / 2)
"""In RENet's schedule, the rate falls tenfold after each of these shares of the steps."""


@dataclass(frozen=True)
class Schedule:
    """The length and the scale of a baseline's training at one size."""

    steps: int
    batch: int
    side_px: int
    """The width of the pictures that the network is trained on."""
    rate: float
    """The highest learning rate."""


@dataclass(frozen=True)
class Training:
    """The settings of the training loop."""

    steps: int
    rate: float
    device: str = "cpu"
    workers: int = 0
    is_stepwise: bool = False
    """It chooses RENet's schedule: plain Adam, with a rate that falls in steps. The default is AdamW, with a warm-up
    and a cosine decay."""

    @staticmethod
    def of(schedule: Schedule, options: dict[str, Any], is_stepwise: bool = False) -> "Training":
        """Joins a schedule with the user's settings under `baselines`, which may give another number of steps."""
        steps = options["steps"] or schedule.steps
        return Training(steps, schedule.rate, options["device"], options["workers"], is_stepwise)

    def rate_at(self, share: float) -> float:
        """Gives the learning rate after a share of the steps."""
        if self.is_stepwise:
            drops = sum(share >= drop for drop in _RATE_DROPS)
            return self.rate * 0.1**drops
        warm_up = 0.1 + 20 * share
        decay = 0.51 + 0.49 * math.cos(math.pi * share)
        return self.rate * min(warm_up, decay)


def train(
    model: nn.Module, batches: Any, training: Training, checkpoint: Path, progress: Callable[[float], None]
) -> None:
    """Minimises `model.loss(inputs, labels)`, and leaves the model ready to predict.

    `batches[step]` gives the inputs of a step as one tensor, and its labels as a list with an entry for each clip.
    """
    device = training.device
    model.to(device, memory_format=torch.channels_last).train()
    weight_decay = 0 if training.is_stepwise else _WEIGHT_DECAY
    optimiser = torch.optim.AdamW(model.parameters(), training.rate, weight_decay=weight_decay)

    steps = range(_resume(model, optimiser, checkpoint, device), training.steps)
    loader = torch.utils.data.DataLoader(batches, None, sampler=steps, num_workers=training.workers, collate_fn=tuple)
    saved_at = time.monotonic()
    for step, (inputs, labels) in zip(steps, loader, strict=True):
        share = step / training.steps
        optimiser.param_groups[0]["lr"] = training.rate_at(share)
        loss = model.loss(inputs.to(device), [clip.to(device) for clip in labels])
        if not torch.isfinite(loss):
            raise EvmillError(f"Training diverged at step {step:,}. Try another `baselines.seed`.")

        optimiser.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(model.parameters(), _MOST_GRADIENT_NORM)
        optimiser.step()

        if time.monotonic() - saved_at >= _CHECKPOINT_S:
            _save(model, optimiser, step + 1, checkpoint)
            saved_at = time.monotonic()
        progress(share)
    model.eval()


def _resume(model: nn.Module, optimiser: torch.optim.Optimizer, checkpoint: Path, device: str) -> int:
    """Loads the checkpoint if there is one, and gives the step to go on with."""
    if not checkpoint.exists():
        return 0
    state = torch.load(checkpoint, device, weights_only=True)
    model.load_state_dict(state["model"])
    optimiser.load_state_dict(state["optimiser"])
    return int(state["step"])


def _save(model: nn.Module, optimiser: torch.optim.Optimizer, next_step: int, checkpoint: Path) -> None:
    """Writes a checkpoint under another name first, so that a kill leaves the last one whole."""
    checkpoint.parent.mkdir(parents=True, exist_ok=True)
    partial = checkpoint.with_suffix(".partial")
    torch.save({"model": model.state_dict(), "optimiser": optimiser.state_dict(), "step": next_step}, partial)
    partial.replace(checkpoint)
