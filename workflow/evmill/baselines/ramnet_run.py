"""Trains RAM Net on the dataset's depth labels, and scores it as CoSEC does."""

from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import torch

from evmill.arrays import Array, Size
from evmill.artifacts.dataset import Baseline
from evmill.baselines.depth_data import DepthClips, SampleRun, depth_runs, network_input, true_depth_m
from evmill.baselines.ramnet import COARSEST_STRIDE, RamNet
from evmill.baselines.training import Schedule, Training, train
from evmill.dataset.reader import Dataset
from evmill.dataset.sample import Sample
from evmill.engine.task import Task
from evmill.inputs.lidar.dense_maps import decode_depth, encode_depth
from evmill.outputs.evaluation.dense import depth_scores

_SCHEDULES = {
    "small": Schedule(steps=500, batch=2, side_px=96, rate=3e-3),
    "paper": Schedule(steps=60_000, batch=8, side_px=448, rate=3e-4),
}
"""The training of each size. Whole pictures are shrunk to its width."""
_CLIP_SAMPLES = {"small": 3, "paper": 10}
"""The number of samples in a row through which each size learns to carry its state."""


def train_and_score(dataset: Dataset, options: dict[str, Any], out: Baseline, task: Task) -> None:
    """Writes the weights, the predictions and the scores. `options` are the settings under `baselines`."""
    training_runs = depth_runs(dataset, "train", options["modality"])
    scored_runs = depth_runs(dataset, options["split"], options["modality"])

    schedule = _SCHEDULES[options["size"]]
    first_sample = training_runs[0][0]
    size = _network_size(first_sample.sequence.calibration.grid_size, schedule.side_px)
    torch.manual_seed(options["seed"])
    model = RamNet(options["size"], options["modality"])
    clips = DepthClips(training_runs, size, _CLIP_SAMPLES[options["size"]], schedule.batch, options["seed"])
    train(model, clips, Training.of(schedule, options), task.scratch / "state.pt", task.progress)
    torch.save(model.state_dict(), out.weights.path)

    folder = out.predictions.path
    for run in scored_runs:
        _prediction_file(folder, run[0]).parent.mkdir(parents=True, exist_ok=True)
        for sample, depth_m in zip(run, _predicted_depths_m(model, run, size, options["device"]), strict=True):
            _prediction_file(folder, sample).write_bytes(encode_depth(depth_m))

    by_tag = _scores_by_tag(scored_runs, folder)
    row_mean = _row_mean_scores(training_runs, scored_runs, bands=size[1])
    out.scores.write(_scores(scored_runs, folder) | {"by_tag": by_tag, "row_mean": row_mean})


def _network_size(grid_size: Size, width_px: int) -> Size:
    """Gives the size of that width whose shape is nearest to the grid's, among those that the network takes."""
    columns, rows = grid_size
    strides = max(round(width_px * rows / columns / COARSEST_STRIDE), 1)
    return width_px, strides * COARSEST_STRIDE


def _prediction_file(folder: Path, sample: Sample) -> Path:
    return folder / sample.sequence.name / f"{sample.frame:06d}.png"


def _predicted_depths_m(model: RamNet, run: SampleRun, size: Size, device: str) -> Iterator[Array]:
    """Gives the network's depth map on the grid for each sample of a run, through which it carries its state."""
    state = None
    for sample in run:
        inputs = torch.from_numpy(network_input(sample, size))[None].to(device)
        with torch.no_grad():
            log_depth, state = model(inputs, state)
        on_grid = cv2.resize(log_depth[0].cpu().numpy(), sample.sequence.calibration.grid_size)
        yield np.exp(on_grid)


def _scores(runs: list[SampleRun], folder: Path) -> dict[str, Any]:
    """Scores the stored predictions of some runs."""

    def truth_and_prediction(sample: Sample) -> tuple[Array, Array]:
        return true_depth_m(sample), decode_depth(_prediction_file(folder, sample).read_bytes())

    return depth_scores(map(truth_and_prediction, chain(*runs)))


def _scores_by_tag(runs: list[SampleRun], folder: Path) -> dict[str, Any]:
    """Scores the runs of each tag, such as `light=night`, by themselves."""
    runs_by_tag: dict[str, list[SampleRun]] = {}
    for run in runs:
        for key, value in run[0].sequence.tags.items():
            runs_by_tag.setdefault(f"{key}={value}", []).append(run)
    return {tag: _scores(runs_by_tag[tag], folder) for tag in sorted(runs_by_tag)}


def _row_mean_scores(training_runs: list[SampleRun], scored_runs: list[SampleRun], bands: int) -> dict[str, Any]:
    """Scores a predictor that looks at no picture, and gives each row its mean depth in the train split.

    The means are taken in this many bands of rows, and interpolated between them.
    """
    sums_m = np.zeros(bands)
    counts = np.zeros(bands)
    for sample in chain(*training_runs):
        depth_m = true_depth_m(sample)
        band_of_row = np.arange(len(depth_m)) * bands // len(depth_m)
        sums_m += np.bincount(band_of_row, np.nansum(depth_m, axis=1), bands)
        counts += np.bincount(band_of_row, np.isfinite(depth_m).sum(axis=1), bands)

    # The middles of bands and rows are shares of the picture's height, since sequences may differ in size.
    labelled_bands = np.flatnonzero(counts)
    band_middles = (labelled_bands + 0.5) / bands
    band_means_m = sums_m[labelled_bands] / counts[labelled_bands]

    def truth_and_prediction(sample: Sample) -> tuple[Array, Array]:
        depth_m = true_depth_m(sample)
        row_middles = (np.arange(len(depth_m)) + 0.5) / len(depth_m)
        row_means_m = np.interp(row_middles, band_middles, band_means_m)
        return depth_m, np.broadcast_to(row_means_m[:, None], depth_m.shape)

    return depth_scores(map(truth_and_prediction, chain(*scored_runs)))
