"""Gives RAM Net its inputs and its labels, at the network's size."""

from functools import lru_cache

import cv2
import numpy as np
import torch
from torch import Tensor

from evmill.arrays import Array, Size
from evmill.baselines.data import CAMERAS, sequences_of
from evmill.baselines.event_inputs import voxels_on_grid
from evmill.baselines.ramnet import BINS
from evmill.dataset.reader import Dataset
from evmill.dataset.sample import Sample
from evmill.errors import EvmillError

_CACHED_SAMPLES = 1024
"""The inputs and labels of this many samples are kept, since making them takes long and they are small."""
_LOG_GAINS = (-0.4, 0.4)
"""The range of the logarithm of the random gain on a clip's grey frames."""
_LEAST_LABELLED_SHARE = 1e-3
"""One of the network's pixels has a label if more than this share of it has. Less is a rounding error."""

SampleRun = list[Sample]
"""Consecutive samples of one split."""


class DepthClips(torch.utils.data.Dataset):
    """The batches of RAM Net's training. Item i depends on the seed and on i alone, so training can resume."""

    def __init__(self, runs: list[SampleRun], size: Size, clip_samples: int, batch: int, seed: int) -> None:
        clip_samples = min(clip_samples, max(map(len, runs)))
        self._clips = []
        for run in runs:
            for first in range(len(run) - clip_samples + 1):
                self._clips.append(run[first : first + clip_samples])
        self._batch = batch
        self._seed = seed

        @lru_cache(_CACHED_SAMPLES)
        def example(sample: Sample) -> tuple[Array, Array]:
            return network_input(sample, size), _small_log_depth(sample, size)

        self._example = example

    def __getitem__(self, step: int) -> tuple[Tensor, list[Tensor]]:
        rng = np.random.default_rng([self._seed, step])
        clips = []
        labels = []
        for number in rng.integers(len(self._clips), size=self._batch):
            inputs, log_depths = self._augmented(self._clips[number], rng)
            clips.append(inputs)
            labels.append(torch.from_numpy(log_depths))
        return torch.from_numpy(np.stack(clips)), labels

    def _augmented(self, clip: SampleRun, rng: np.random.Generator) -> tuple[Array, Array]:
        """Gives a clip's inputs and log depths, with a random contrast, and mirrored half of the time."""
        examples = [self._example(sample) for sample in clip]
        inputs, log_depths = map(np.stack, zip(*examples, strict=True))
        inputs[:, 0] *= np.exp(rng.uniform(*_LOG_GAINS))
        if rng.random() < 0.5:
            return inputs[..., ::-1].copy(), log_depths[..., ::-1].copy()
        return inputs, log_depths


def depth_runs(dataset: Dataset, split: str, modality: str) -> list[SampleRun]:
    """Gives the runs of a split that have any depth label. It raises an error if there are none."""
    in_split = dataset.splits[dataset.splits["split"] == split]
    runs = []
    for sequence in sequences_of(dataset, split, CAMERAS[modality]):
        frames = in_split["frame"][in_split["sequence"] == sequence.name]
        rows = np.flatnonzero(sequence.frames["frame"].isin(frames))
        run_starts = np.flatnonzero(np.diff(rows) > 1) + 1
        for run_rows in np.split(rows, run_starts):
            run = [sequence[row] for row in run_rows]
            has_depth = sequence[run_rows[0]].depth_m is not None
            if has_depth and any(np.isfinite(true_depth_m(sample)).any() for sample in run):
                runs.append(run)
    if not runs:
        raise EvmillError(f"The {split} split has no depth labels. They need a sequence with a LiDAR.")
    return runs


def true_depth_m(sample: Sample) -> Array:
    """Reads a sample's depth label. It asks a fresh copy, since a sample that is kept would keep its decoded maps."""
    return np.asarray(sample.sequence[sample.index].depth_m)


def network_input(sample: Sample, size: Size) -> Array:
    """Gives a sample's normalised grey frame and voxel grid, of shape (1 + BINS, rows, columns).

    The channels of a camera that the sequence lacks are zero.
    """
    sequence = sample.sequence
    width, height = size
    channels = np.zeros((1 + BINS, height, width), np.float32)

    rgb = sequence[sample.index].rgb
    if rgb is not None:
        grey = _shrunk(cv2.cvtColor(rgb, cv2.COLOR_RGB2GRAY), size)
        channels[0] = (grey - grey.mean()) / max(grey.std(), 1)

    if sequence.calibration.event_camera and len(sequence) > 1:
        row = max(sample.index, 1)
        period_us = sequence[row].t_us - sequence[row - 1].t_us
        voxels = channels[1:]
        for number, plane in enumerate(voxels_on_grid(sequence, sample.t_us - period_us, sample.t_us, BINS)):
            voxels[number] = _shrunk(plane, size)
        if voxels.any():
            voxels /= np.sqrt(np.square(voxels[voxels != 0]).mean())
    return channels


def _small_log_depth(sample: Sample, size: Size) -> Array:
    """Gives the mean of the labels' log depths in each of the network's pixels, or NaN where there are none."""
    log_depth = np.log(true_depth_m(sample))
    sums = _shrunk(np.nan_to_num(log_depth), size)
    labelled_shares = _shrunk(np.isfinite(log_depth).astype(np.float32), size)
    is_labelled = labelled_shares > _LEAST_LABELLED_SHARE
    return np.divide(sums, labelled_shares, out=np.full_like(sums, np.nan), where=is_labelled)


def _shrunk(plane: Array, size: Size) -> Array:
    return cv2.resize(plane, size, interpolation=cv2.INTER_AREA)
