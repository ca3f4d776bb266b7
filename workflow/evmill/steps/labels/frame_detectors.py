"""Detectors on a sequence's raw frames. `labels.detector` chooses one."""

from collections.abc import Iterator
from functools import partial
from itertools import islice
from operator import call
from pathlib import Path
from typing import Any, Self

import numpy as np

from evmill.arrays import Array
from evmill.artifacts.labels import Detections, Found
from evmill.artifacts.sensors import RawFrames
from evmill.config.calibration import Trim
from evmill.engine.settings import Movable, plugin_digest
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.errors import EvmillError
from evmill.geometry.boxes import map_boxes
from evmill.geometry.transforms import map_points, resizing
from evmill.geometry.warp import shrink
from evmill.labels.detectors.blobs import CLASSLESS
from evmill.labels.detectors.huggingface import HuggingFaceDetector
from evmill.labels.detectors.motion import MOTION_SIDE, MotionDetector
from evmill.labels.detectors.onnx_file import OnnxDetector
from evmill.labels.detectors.sampling import Decoder, automatic_stride, detect_where_needed
from evmill.labels.detectors.scales import PROBE_FRAMES, Detector, choose_scale, detect_at
from evmill.labels.detectors.yolo import ULTRALYTICS, Network
from evmill.plugins import DETECTORS, FILES
from evmill.steps.labels.settings import NetworkSettings, imported_labels
from evmill.steps.labels.shown_frames import ShownFrames, ShownSettings, is_turned
from evmill.steps.scopes import View
from evmill.threads import in_threads

_STRETCH_FRAMES = 200


def _detector(view: View) -> str:
    return "none" if imported_labels(view) else view.params.labels.detector


def _showing(view: View) -> dict[str, Any]:
    """Gives the values of `ShownSettings`."""
    return {"is_trimmed": view.manifest.trim != Trim() or None, "is_turned": is_turned(view) or None}


def _strided(frames: Array, stride: int) -> Array:
    return np.union1d(frames[::stride], frames[-1:])


class FrameNetworkSettings(NetworkSettings, ShownSettings):
    detector: str
    stride: int | None
    """None has the frames chosen from the data."""
    tiles: int | None
    names: list[str]

    @classmethod
    def of_kinds(cls, view: View, *kinds: str) -> Self | None:
        if _detector(view) not in kinds:
            return None
        setting = "labels.model" if _detector(view) == "huggingface" else "labels.weights"
        labels = view.params.labels
        has_whole_tracks = (labels.policy, labels.tracker, labels.fusion) == ("tracks", "offline", "none")
        blurs_by_it = view.params.anonymise.enabled and labels.detector != "yolo"  # Ultralytics runs again for that
        stride = labels.stride or (None if has_whole_tracks and not blurs_by_it else 1)
        return cls.taking(labels, weights=view.dataset.weights[setting], stride=stride, **_showing(view))


class YoloSettings(FrameNetworkSettings):
    @classmethod
    def of(cls, view: View) -> Self | None:
        return cls.of_kinds(view, "yolo")

    @property
    def slow_import(self) -> str:
        return ULTRALYTICS


class OtherNetworkSettings(FrameNetworkSettings):
    @classmethod
    def of(cls, view: View) -> Self | None:
        return cls.of_kinds(view, "onnx", "huggingface")


@step(View, version=3)
def detect_yolo(frames: ShownFrames, settings: YoloSettings, out: Detections, task: Task) -> None:
    _detect(
        Network(settings.weights[0], ("detect", "segment"), task.threads, settings.device),
        frames,
        settings,
        out,
        task,
    )


@step(View, version=3)
def detect_network(frames: ShownFrames, settings: OtherNetworkSettings, out: Detections, task: Task) -> None:
    """A detector from an ONNX file or from Hugging Face."""
    if settings.detector == "onnx":
        network: Detector = OnnxDetector(settings.weights[0], task.threads, settings.device, settings.names)
    else:
        network = HuggingFaceDetector(settings.weights[0].parent, task.threads, settings.device)
    _detect(network, frames, settings, out, task)


def _detect(
    network: Detector,
    frames: ShownFrames,
    settings: FrameNetworkSettings,
    out: Detections,
    task: Task,
) -> None:
    numbers = frames.numbers()
    stride = settings.stride or automatic_stride(frames.raw.table.read()["t_us"])
    # The middles of equal parts, since a recording's first and last frames are the least typical.
    picks = np.unique(((np.arange(PROBE_FRAMES) + 0.5) * len(numbers) / PROBE_FRAMES).astype(int))
    scale = choose_scale(network, list(frames.upright(numbers[picks])), settings.image_size, settings.tiles)
    tiles = f", on {scale.tiles} tiles across" if scale.tiles > 1 else ""
    task.notes.remark(f"The detector ran at `image_size: {scale.side}`{tiles}.")

    def detect(decoders: list[Decoder]) -> Iterator[Any]:
        return detect_at(network, in_threads(call, decoders, task.threads), scale, settings.batch)

    pixels = frames.raw.size[0] * frames.raw.size[1]
    results = detect_where_needed(frames.decoders(numbers), stride, pixels, detect, goes_back=not settings.stride)
    in_raw_pixels = (found and frames.in_raw_pixels(found) for found in results)
    if skipped := out.write(numbers, task.counting(in_raw_pixels, len(numbers)), network.names.values(), stride):
        task.notes.remark(
            f"The detector saw {len(numbers) - skipped:,} of {len(numbers):,} frames. Tracks fill the rest."
        )


class MotionSettings(ShownSettings):
    @classmethod
    def of(cls, view: View) -> Self | None:
        return cls(**_showing(view)) if _detector(view) == "motion" else None


@step(View, version=4)
def detect_motion(frames: ShownFrames, settings: MotionSettings, out: Detections, task: Task) -> None:
    """What moves before a fixed camera. It needs no weights, and gives no class and no score."""
    numbers = frames.numbers()
    if skipped := out.write(numbers, task.counting(_moving(frames.raw, numbers), len(numbers)), [CLASSLESS]):
        task.notes.omitted(
            f"The camera moves in {skipped:,} of {len(numbers):,} frames, where `motion` cannot tell "
            "objects. They stay unlabelled; set `labels: {weights: ...}` in params.yaml to label them."
        )


def _moving(frames: RawFrames, numbers: Array) -> Iterator[Found | None]:
    small = (shrink(frame, MOTION_SIDE) for frame in frames.open().read(numbers, frames.halvings(MOTION_SIDE)))
    detector = MotionDetector()
    for stretch in np.array_split(numbers, -(-len(numbers) // _STRETCH_FRAMES)):
        pictures = list(islice(small, len(stretch)))
        to_frame = partial(map_points, resizing(pictures[0].shape[1::-1], frames.size))
        for boxes in detector.detect(pictures):
            yield None if boxes is None else (map_boxes(to_frame, boxes), np.ones(len(boxes)), [CLASSLESS] * len(boxes))


class PluginSettings(ShownSettings):
    detector: str
    stride: int
    files: Movable[list[Path]]

    @classmethod
    def of(cls, view: View) -> Self | None:
        if (function := DETECTORS.get(_detector(view))) is None:
            return None
        return cls.taking(
            view.params.labels,
            stride=view.params.labels.stride or 1,
            plugin=plugin_digest(function),
            files=FILES.get(function, []),
            **_showing(view),
        )

    @property
    def runs_network(self) -> bool:
        return True


@step(View, version=2)
def detect_plugin(frames: ShownFrames, settings: PluginSettings, out: Detections, task: Task) -> None:
    numbers = _strided(frames.numbers(), settings.stride)

    def detect(bgr: Array) -> Found:
        objects = list(DETECTORS[settings.detector](np.ascontiguousarray(bgr[..., ::-1])))
        try:
            rows = np.array([(*box, score) for box, score, _ in objects], np.float64).reshape(len(objects), 5)
        except (TypeError, ValueError):
            rows = np.full((1, 5), np.nan)
        if not (np.isfinite(rows).all() and (rows[:, 2:] >= 0).all() and (rows[:, 4] <= 1).all()):
            raise EvmillError(
                f"The detector {settings.detector} gave {str(objects)[:200]}. Each object must be "
                "((left, top, width, height), a score from 0 to 1, a class name)."
            )
        return rows[:, :4], rows[:, 4], [str(name) for _, _, name in objects]

    out.write(numbers, task.counting(map(frames.in_raw_pixels, map(detect, frames.upright(numbers))), len(numbers)))
