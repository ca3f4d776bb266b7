"""Trains RENet to find moving objects, as one class like DSEC-MOD, and scores its frames and tubes."""

from collections import deque
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np
import torch

from evmill.arrays import Array
from evmill.artifacts.dataset import Baseline
from evmill.baselines.data import Crops, Picture, as_input, labelled_runs
from evmill.baselines.renet import CLIP, RENet
from evmill.baselines.results import scores_of, write_predictions
from evmill.baselines.training import Training, train
from evmill.baselines.tubes import link_tubelets
from evmill.dataset.reader import Dataset
from evmill.engine.task import Task
from evmill.events.representations import counts
from evmill.events.windows import anchored
from evmill.exports.view import Choice, Run, View
from evmill.geometry.boxes import clip, from_corners
from evmill.geometry.warp import EventWarp

_SCHEDULES = {"small": (650, 4, 192, 4e-3), "paper": (40_000, 8, 288, 5e-4)}
"""Steps, batch, side of the crops, and learning rate."""
_CAMERAS = {"both": ("event", "frame"), "rgb": ("frame",), "events": ("event",)}
_COUNT_LEVELS = (255 * np.tanh(np.arange(65_536) / 4)).astype(np.uint8)


def run(dataset: Dataset, params: dict[str, Any], out: Baseline, task: Task) -> None:
    choice, picture = Choice("renet", labels="moving"), _nine_channels(params["ranges_ms"])
    training, test = (
        labelled_runs(dataset, choice, split, _CAMERAS[params["modality"]]) for split in ("train", "test")
    )
    steps, batch, side, rate = _SCHEDULES[params["size"]]
    torch.manual_seed(params["seed"])
    model, crops = (
        RENet(params["size"], params["modality"]),
        Crops(training, picture, None, CLIP, batch, side, params["seed"], colour_channels=3, speck=_COUNT_LEVELS[1]),
    )
    train(
        model,
        crops,
        Training(params["steps"] or steps, rate, params["device"], params["workers"]),
        task.scratch / "state.pt",
        task.progress,
    )
    torch.save(model.state_dict(), out.weights.path)
    predictions = [
        (
            view,
            part,
            link_tubelets(
                _tubelets(model, picture, view, part, params["device"]), part.frames["frame"].to_numpy()
            ).assign(label="object"),
        )
        for view, part in test
    ]
    write_predictions(out.predictions.path, predictions)
    out.scores.write(scores_of(predictions, one_class=True))


def _nine_channels(ranges_ms: list[float]) -> Picture:
    @lru_cache(8)
    def events_of(view: View) -> tuple[Any, EventWarp]:
        return view.sequence.event_store(), EventWarp(view.sequence.calibration)

    def picture(view: View, row: int) -> Array:
        sample, channels = view.sequence[row], np.zeros((*view.size[::-1], 9), np.uint8)
        channels[..., :3] = 0 if sample.rgb is None else sample.rgb
        for place, range_ms in enumerate(ranges_ms if view.sequence.calibration.event_camera else []):
            store, warp = events_of(view)
            planes = counts(store.window(*anchored(sample.t_us, round(range_ms * 1000), "middle")), store.size)
            channels[..., 3 + 2 * place : 5 + 2 * place] = np.dstack([warp(plane) for plane in _COUNT_LEVELS[planes]])
        return channels

    return picture


def _tubelets(model: RENet, picture: Picture, view: View, part: Run, device: str) -> Iterator[tuple[Array, Array]]:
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
