"""The one training loop. It is seeded, and picks up from its checkpoint after a kill."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from evmill.errors import EvmillError

_CHECKPOINT_S = 30


@dataclass(frozen=True)
class Training:
    steps: int
    rate: float
    device: str = "cpu"
    workers: int = 0
    in_steps: bool = False
    """RENet's schedule: plain Adam, whose rate falls tenfold after a third of the steps and after half."""

    def rate_at(self, share: float) -> float:
        if self.in_steps:
            return self.rate * 0.1 ** sum(share >= turn for turn in (1 / 3, 1 / 2))
        return self.rate * min(0.1 + 20 * share, 0.51 + 0.49 * math.cos(math.pi * share))


def train(model: Any, batches: Any, training: Training, checkpoint: Path, progress: Callable[[float], None]) -> None:
    """`model.loss(inputs, objects)` is minimised; by default with AdamW, a warm-up and a cosine decay."""
    model.to(training.device, memory_format=torch.channels_last).train()
    optimiser, first = (
        torch.optim.AdamW(model.parameters(), training.rate, weight_decay=0 if training.in_steps else 0.02),
        0,
    )
    if checkpoint.exists():
        state = torch.load(checkpoint, training.device, weights_only=True)
        model.load_state_dict(state["model"])
        optimiser.load_state_dict(state["optimiser"])
        first = state["step"]
    steps, saved_at = range(first, training.steps), time.monotonic()
    loader = torch.utils.data.DataLoader(batches, None, sampler=steps, num_workers=training.workers, collate_fn=tuple)
    for step, (inputs, objects) in zip(steps, loader, strict=True):
        share = step / training.steps
        optimiser.param_groups[0]["lr"] = training.rate_at(share)
        loss = model.loss(inputs.to(training.device), [clip.to(training.device) for clip in objects])
        if not torch.isfinite(loss):
            raise EvmillError(f"Training diverged at step {step:,}. Try another `baselines.seed`.")
        optimiser.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 10)
        optimiser.step()
        if time.monotonic() - saved_at >= _CHECKPOINT_S:
            checkpoint.parent.mkdir(parents=True, exist_ok=True)
            state = {"model": model.state_dict(), "optimiser": optimiser.state_dict(), "step": step + 1}
            torch.save(state, checkpoint.with_suffix(".partial"))
            checkpoint.with_suffix(".partial").replace(checkpoint)
            saved_at = time.monotonic()
        progress(share)
    model.eval()
