"""Trains RENet to find moving objects, as one class like DSEC-MOD, and scores its frames and tubes."""

from collections import deque
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch

from evmill.arrays import Array
from evmill.artifacts.dataset import Baseline
from evmill.baselines.data import CAMERAS, Crops, Picture, as_input, blanked, labelled_runs
from evmill.baselines.event_inputs import COUNT_LEVELS, counts_on_grid
from evmill.baselines.renet import CLIP, RENet
from evmill.baselines.results import scores_of, write_predictions
from evmill.baselines.training import Training, train
from evmill.baselines.tubes import link_tubelets
from evmill.dataset.reader import Dataset
from evmill.engine.task import Task
from evmill.events.windows import anchored
from evmill.geometry.boxes import clip, from_corners
from evmill.outputs.exports.view import Choice, ExportView, Run

_SCHEDULES = {"small": (650, 4, 192, 4e-3), "paper": (40_000, 8, 288, 5e-4)}
"""Steps, batch, side of the crops, and learning rate."""
_USUAL_RANGES_US = (15_000, 30_000, 50_000)
"""For frames whose exposure is not known."""


def run(dataset: Dataset, params: dict[str, Any], out: Baseline, task: Task) -> None:
    choice, cameras = Choice("renet", labels="moving"), CAMERAS[params["modality"]]
    training, test = (labelled_runs(dataset, choice, split, cameras) for split in ("train", params["split"]))
    if not params["ranges_ms"] and not all(view.sequence.frames["exposure_us"].all() for view, _ in training + test):
        task.notes.remark("Frames without a known exposure get event ranges of 15, 30 and 50 ms.")
    picture = partial(_nine_channels, params["ranges_ms"])
    steps, batch, side, rate = _SCHEDULES[params["size"]]
    torch.manual_seed(params["seed"])
    model = RENet(*(params[key] for key in ("size", "modality", "fusion", "aggregation", "backbones")))
    crops = Crops(training, picture, None, CLIP, batch, side, params["seed"], colour_channels=3, speck=COUNT_LEVELS[1])
    schedule = Training(params["steps"] or steps, rate, params["device"], params["workers"], params["size"] == "paper")
    train(model, crops, schedule, task.scratch / "state.pt", task.progress)
    torch.save(model.state_dict(), out.weights.path)
    predictions = []
    for view, part in test:
        tubes = link_tubelets(_tubelets(model, picture, view, part, params["device"]), part.frames["frame"].to_numpy())
        predictions.append((view, part, tubes.assign(label="object")))
    write_predictions(out.predictions.path, predictions)
    out.scores.write(scores_of(predictions, one_class=True))


def event_ranges_us(frames: pd.DataFrame, row: int, ranges_ms: list[float] | None) -> list[int]:
    """Unless they are given: the frame's exposure, twice that, and the time between frames (section III-A)."""
    if ranges_ms:
        return [round(range_ms * 1000) for range_ms in ranges_ms]
    exposure_us = int(frames["exposure_us"].iloc[row])
    if not exposure_us or len(frames) < 2:
        return list(_USUAL_RANGES_US)
    return sorted([exposure_us, 2 * exposure_us, int(frames["t_us"].diff().median())])


def _nine_channels(ranges_ms: list[float] | None, view: ExportView, row: int) -> Array:
    sequence = view.sequence
    sample, channels = sequence[row], np.zeros((*view.size[::-1], 9), np.uint8)
    if sample.rgb is not None:
        channels[..., :3] = sample.rgb
    if sequence.calibration.event_camera:
        windows = (
            anchored(sample.t_us, length_us, "middle") for length_us in event_ranges_us(sequence.frames, row, ranges_ms)
        )
        channels[..., 3:] = np.dstack([counts_on_grid(sequence, *window) for window in windows])
    return blanked(channels, view, row)


def _tubelets(
    model: RENet, picture: Picture, view: ExportView, part: Run, device: str
) -> Iterator[tuple[Array, Array]]:
    """Each frame's features are computed once, and serve three clips."""
    recent: deque[Any] = deque(maxlen=CLIP)
    for row in part.frames.index:
        with torch.no_grad():
            recent.append(model.features(as_input(picture(view, row)[None, None])[0].to(device))[0])
        if len(recent) == CLIP:
            spans, scores = (
                tensor.cpu().numpy().astype(np.float64) for tensor in model.tubelets(torch.stack(list(recent)))
            )
            yield clip(from_corners(spans), view.size), scores
