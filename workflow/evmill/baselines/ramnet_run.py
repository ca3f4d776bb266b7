"""Trains RAM Net on the dataset's depth labels, and scores it as CoSEC does."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import cv2
import numpy as np
import torch

from evmill.arrays import Array, Size
from evmill.artifacts.dataset import Baseline
from evmill.baselines.data import CAMERAS, sequences_of
from evmill.baselines.event_inputs import voxels_on_grid
from evmill.baselines.ramnet import BINS, RamNet
from evmill.baselines.training import Training, train
from evmill.dataset.reader import Dataset
from evmill.dataset.sequence import Sample
from evmill.engine.task import Task
from evmill.errors import EvmillError
from evmill.inputs.lidar.dense_maps import decode_depth, encode_depth
from evmill.outputs.evaluation.dense import depth_scores

_SCHEDULES = {"small": (500, 2, 3, 96, 3e-3), "paper": (60_000, 8, 10, 448, 3e-4)}
"""Steps, batch, samples in a clip, the network's width in pixels, and learning rate."""

Run = list[Sample]
"""Consecutive samples of one split."""


def run(dataset: Dataset, params: dict[str, Any], out: Baseline, task: Task) -> None:
    training, scored = (_runs(dataset, split, params["modality"]) for split in ("train", params["split"]))
    steps, batch, length, width, rate = _SCHEDULES[params["size"]]
    columns, rows = training[0][0].sequence.calibration.grid_size
    size = width, max(round(width * rows / columns / 8), 1) * 8
    torch.manual_seed(params["seed"])
    model, clips = RamNet(params["size"], params["modality"]), Clips(training, size, length, batch, params["seed"])
    schedule = Training(params["steps"] or steps, rate, params["device"], params["workers"])
    train(model, clips, schedule, task.scratch / "state.pt", task.progress)
    torch.save(model.state_dict(), out.weights.path)

    def file_of(sample: Sample) -> Any:
        return out.predictions.path / sample.sequence.name / f"{sample.frame:06d}.png"

    for samples in scored:
        file_of(samples[0]).parent.mkdir(parents=True, exist_ok=True)
        for sample, depth_m in zip(samples, _predicted(model, samples, size, params["device"]), strict=True):
            file_of(sample).write_bytes(encode_depth(depth_m))

    def score(runs: list[Run]) -> dict[str, Any]:
        samples = (sample for samples in runs for sample in samples)
        return depth_scores((_label(sample), decode_depth(file_of(sample).read_bytes())) for sample in samples)

    by_tag: dict[str, list[Run]] = {}
    for samples in scored:
        for key, value in samples[0].sequence.tags.items():
            by_tag.setdefault(f"{key}={value}", []).append(samples)
    more = {"by_tag": {tag: score(runs) for tag, runs in sorted(by_tag.items())}}
    out.scores.write(score(scored) | more | {"row_mean": _row_mean_scores(training, scored, size[1])})


class Clips(torch.utils.data.Dataset):
    """Item i is the batch of training step i. It depends on the seed and on i alone, so training can resume."""

    def __init__(self, runs: list[Run], size: Size, length: int, batch: int, seed: int) -> None:
        length = min(length, max(map(len, runs)))
        self._clips = [samples[i : i + length] for samples in runs for i in range(len(samples) - length + 1)]
        self._batch, self._seed = batch, seed
        self._example = lru_cache(1024)(lambda sample: (_inputs(sample, size), _small_log_depth(sample, size)))

    def __getitem__(self, step: int) -> tuple[Any, list[Any]]:
        rng = np.random.default_rng([self._seed, step])
        clips, labels = [], []
        for number in rng.integers(len(self._clips), size=self._batch):
            inputs, log_depths = map(np.stack, zip(*map(self._example, self._clips[number]), strict=True))
            inputs[:, 0] *= np.exp(rng.uniform(-0.4, 0.4))
            if rng.random() < 0.5:
                inputs, log_depths = inputs[..., ::-1].copy(), log_depths[..., ::-1].copy()
            clips.append(inputs)
            labels.append(torch.from_numpy(log_depths))
        return torch.from_numpy(np.stack(clips)), labels


def _runs(dataset: Dataset, split: str, modality: str) -> list[Run]:
    runs = []
    for sequence in sequences_of(dataset, split, CAMERAS[modality]):
        listed = dataset.splits[(dataset.splits["sequence"] == sequence.name) & (dataset.splits["split"] == split)]
        rows = np.flatnonzero(sequence.frames["frame"].isin(listed["frame"]))
        for part in np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1):
            samples = [sequence[row] for row in part]
            if sequence[part[0]].depth_m is not None and any(np.isfinite(_label(sample)).any() for sample in samples):
                runs.append(samples)
    if not runs:
        raise EvmillError(f"The {split} split has no depth labels. They need a sequence with a LiDAR.")
    return runs


def _label(sample: Sample) -> Array:
    """From a fresh sample, since one that is kept would keep its decoded maps."""
    return np.asarray(sample.sequence[sample.index].depth_m)


def _inputs(sample: Sample, size: Size) -> Array:
    sequence, channels = sample.sequence, np.zeros((1 + BINS, *size[::-1]), np.float32)
    if (rgb := sequence[sample.index].rgb) is not None:
        grey = cv2.resize(cv2.cvtColor(rgb, cv2.COLOR_RGB2GRAY), size, interpolation=cv2.INTER_AREA)
        channels[0] = (grey - grey.mean()) / max(grey.std(), 1)
    if sequence.calibration.event_camera and len(sequence) > 1:
        row = max(sample.index, 1)
        period_us = sequence[row].t_us - sequence[row - 1].t_us
        for channel, plane in enumerate(voxels_on_grid(sequence, sample.t_us - period_us, sample.t_us, BINS), 1):
            channels[channel] = cv2.resize(plane, size, interpolation=cv2.INTER_AREA)
        if channels[1:].any():
            channels[1:] /= np.sqrt(np.square(channels[1:][channels[1:] != 0]).mean())
    return channels


def _small_log_depth(sample: Sample, size: Size) -> Array:
    """The mean of the labels in each of the network's pixels."""
    log_depth = np.log(_label(sample))
    planes = np.nan_to_num(log_depth), np.isfinite(log_depth).astype(np.float32)
    sums, shares = (cv2.resize(plane, size, interpolation=cv2.INTER_AREA) for plane in planes)
    return np.divide(sums, shares, out=np.full_like(sums, np.nan), where=shares > 1e-3)


def _predicted(model: RamNet, samples: Run, size: Size, device: str) -> Iterator[Array]:
    state = None
    for sample in samples:
        with torch.no_grad():
            log_depth, state = model(torch.from_numpy(_inputs(sample, size))[None].to(device), state)
        yield np.exp(cv2.resize(log_depth[0].cpu().numpy(), sample.sequence.calibration.grid_size))


def _row_mean_scores(training: list[Run], scored: list[Run], bands: int) -> dict[str, Any]:
    """Of a predictor that looks at no picture, and gives each row its mean depth in the train split."""
    sums, counts = np.zeros(bands), np.zeros(bands)
    for depth_m in (_label(sample) for samples in training for sample in samples):
        band = np.arange(len(depth_m)) * bands // len(depth_m)
        sums += np.bincount(band, np.nansum(depth_m, axis=1), bands)
        counts += np.bincount(band, np.isfinite(depth_m).sum(axis=1), bands)
    middles, means_m = (np.flatnonzero(counts) + 0.5) / bands, sums[counts > 0] / counts[counts > 0]

    def paired(depth_m: Array) -> tuple[Array, Array]:
        rows_m = np.interp((np.arange(len(depth_m)) + 0.5) / len(depth_m), middles, means_m)
        return depth_m, np.broadcast_to(rows_m[:, None], depth_m.shape)

    return depth_scores(paired(_label(sample)) for samples in scored for sample in samples)
