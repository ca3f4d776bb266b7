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
from evmill.baselines.centre_points import CLIP_FRAMES
from evmill.baselines.crops import Crops
from evmill.baselines.data import CAMERAS, PictureOf, as_input, blanked, labelled_runs
from evmill.baselines.event_inputs import COUNT_LEVELS, counts_on_grid
from evmill.baselines.renet import RENet
from evmill.baselines.results import ONE_CLASS, scores_of, write_predictions
from evmill.baselines.training import Schedule, Training, train
from evmill.baselines.tubes import link_tubelets
from evmill.dataset.reader import Dataset
from evmill.engine.task import Task
from evmill.events.windows import anchored
from evmill.geometry.boxes import clip, from_corners
from evmill.outputs.exports.view import Choice, ExportView, Run

_SCHEDULES = {
    "small": Schedule(steps=650, batch=4, side_px=192, rate=4e-3),
    "paper": Schedule(steps=40_000, batch=8, side_px=288, rate=5e-4),
}
"""The training of each size."""
_USUAL_RANGES_US = (15_000, 30_000, 50_000)
"""The lengths of the three windows of events for a frame whose exposure is not known."""


def train_and_score(dataset: Dataset, options: dict[str, Any], out: Baseline, task: Task) -> None:
    """Writes the weights, the predictions and the scores. `options` are the settings under `baselines`."""
    choice = Choice("renet", labels="moving")
    cameras = CAMERAS[options["modality"]]
    training_runs = labelled_runs(dataset, choice, "train", cameras)
    scored_runs = labelled_runs(dataset, choice, options["split"], cameras)
    exposures_us = (view.sequence.frames["exposure_us"] for view, _ in training_runs + scored_runs)
    if not options["ranges_ms"] and not all(column.all() for column in exposures_us):
        task.notes.remark("Frames without a known exposure get event ranges of 15, 30 and 50 ms.")

    schedule = _SCHEDULES[options["size"]]
    picture = partial(nine_channels, options["ranges_ms"])
    torch.manual_seed(options["seed"])
    model = RENet(options["size"], options["modality"], options["fusion"], options["aggregation"], options["backbones"])
    crops = Crops(
        training_runs,
        picture,
        classes=None,
        clip_frames=CLIP_FRAMES,
        batch=schedule.batch,
        side_px=schedule.side_px,
        seed=options["seed"],
        colour_channels=3,
        noise_level=COUNT_LEVELS[1],
    )
    training = Training.of(schedule, options, is_stepwise=options["size"] == "paper")
    train(model, crops, training, task.scratch / "state.pt", task.progress)
    torch.save(model.state_dict(), out.weights.path)

    predictions = []
    for view, run in scored_runs:
        tubelets = _tubelets(model, picture, view, run, options["device"])
        tubes = link_tubelets(tubelets, run.frames["frame"].to_numpy())
        predictions.append((view, run, tubes.assign(label=ONE_CLASS)))
    write_predictions(out.predictions.path, predictions)
    out.scores.write(scores_of(predictions, one_class=True))


def event_ranges_us(frames: pd.DataFrame, row: int, ranges_ms: list[float] | None) -> list[int]:
    """Gives the lengths of a frame's three windows of events.

    Unless they are stated, they are the frame's exposure, twice that, and the time between frames (section III-A).
    """
    if ranges_ms:
        return [round(range_ms * 1000) for range_ms in ranges_ms]
    exposure_us = int(frames["exposure_us"].iloc[row])
    if not exposure_us or len(frames) < 2:
        return list(_USUAL_RANGES_US)
    period_us = int(frames["t_us"].diff().median())
    return sorted([exposure_us, 2 * exposure_us, period_us])


def nine_channels(ranges_ms: list[float] | None, view: ExportView, row: int) -> Array:
    """Gives a sample's RGB frame and its event counts in three windows, as bytes of shape (rows, columns, 9).

    The channels of a camera that the sequence lacks are zero.
    """
    sequence = view.sequence
    sample = sequence[row]
    width, height = view.size
    channels = np.zeros((height, width, 9), np.uint8)

    if sample.rgb is not None:
        channels[..., :3] = sample.rgb
    if sequence.calibration.event_camera:
        counts = []
        for range_us in event_ranges_us(sequence.frames, row, ranges_ms):
            start_us, end_us = anchored(sample.t_us, range_us, "middle")
            counts.append(counts_on_grid(sequence, start_us, end_us))
        channels[..., 3:] = np.dstack(counts)
    return blanked(channels, view, row)


def _tubelets(
    model: RENet, picture: PictureOf, view: ExportView, run: Run, device: str
) -> Iterator[tuple[Array, Array]]:
    """Gives the boxes and scores of the tubelets in each clip of a run. A frame's features are computed only once."""
    recent_features: deque[torch.Tensor] = deque(maxlen=CLIP_FRAMES)
    for row in run.frames.index:
        frame = as_input(picture(view, row)[None, None])[0].to(device)
        with torch.no_grad():
            recent_features.append(model.features(frame)[0])
        if len(recent_features) < CLIP_FRAMES:
            continue
        tubelets = model.tubelets(torch.stack(list(recent_features)))
        spans, scores = (tensor.cpu().numpy().astype(np.float64) for tensor in tubelets)
        yield clip(from_corners(spans), view.size), scores
