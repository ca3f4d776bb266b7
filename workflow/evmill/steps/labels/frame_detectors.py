"""Detectors on a sequence's raw frames. `labels.detector` chooses one."""

from collections.abc import Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Annotated, Self

import numpy as np

from evmill.arrays import Array
from evmill.artifacts.alignment import SampledFrames
from evmill.artifacts.labels import Detections, Found
from evmill.artifacts.sensors import RawFrames
from evmill.config.calibration import Trim
from evmill.engine.settings import Movable, StepSettings, plugin_digest
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.engine.wiring import When
from evmill.errors import EvmillError
from evmill.geometry.boxes import map_boxes
from evmill.geometry.transforms import map_points, resizing
from evmill.geometry.warp import shrink
from evmill.labels.detectors.blobs import CLASSLESS
from evmill.labels.detectors.huggingface import HuggingFaceDetector
from evmill.labels.detectors.motion import MOTION_SIDE, MotionDetector
from evmill.labels.detectors.onnx_file import OnnxDetector
from evmill.labels.detectors.scales import PROBE_FRAMES, Detector, choose_scale, detect_at
from evmill.labels.detectors.yolo import Network
from evmill.plugins import DETECTORS, FILES
from evmill.steps.labels.settings import NetworkSettings, imported_labels
from evmill.steps.scopes import View

_STRETCH_FRAMES = 200
TrimmedSamples = Annotated[SampledFrames | None, When(lambda settings: settings.is_trimmed)]


def _detector(view: View) -> str:
    return "none" if imported_labels(view) else view.params.labels.detector


def _is_trimmed(view: View) -> bool | None:
    return True if view.manifest.trim != Trim() else None


def _kept(frames: RawFrames, samples: SampledFrames | None) -> Array:
    """Lists the frames that a detector may see. Without a trim that is all, so a mended clock reruns no network."""
    return (samples or frames).table.read()["frame"]


def _strided(frames: Array, stride: int) -> Array:
    return np.union1d(frames[::stride], frames[-1:])


class FrameNetworkSettings(NetworkSettings):
    detector: str
    stride: int
    tiles: int | None
    names: list[str]
    is_trimmed: bool | None = None

    @classmethod
    def of_kinds(cls, view: View, *kinds: str) -> Self | None:
        if _detector(view) not in kinds:
            return None
        setting = "labels.model" if _detector(view) == "huggingface" else "labels.weights"
        return cls.taking(view.params.labels, weights=view.dataset.weights[setting], is_trimmed=_is_trimmed(view))


class YoloSettings(FrameNetworkSettings):
    @classmethod
    def of(cls, view: View) -> Self | None:
        return cls.of_kinds(view, "yolo")


class OtherNetworkSettings(FrameNetworkSettings):
    @classmethod
    def of(cls, view: View) -> Self | None:
        return cls.of_kinds(view, "onnx", "huggingface")


@step(View, version=1)
def detect_yolo(
    frames: RawFrames, samples: TrimmedSamples, settings: YoloSettings, out: Detections, task: Task
) -> None:
    _detect(
        Network(settings.weights[0], ("detect", "segment"), task.threads, settings.device),
        frames,
        samples,
        settings,
        out,
        task,
    )


@step(View, version=1)
def detect_network(
    frames: RawFrames, samples: TrimmedSamples, settings: OtherNetworkSettings, out: Detections, task: Task
) -> None:
    """A detector from an ONNX file or from Hugging Face."""
    if settings.detector == "onnx":
        network: Detector = OnnxDetector(settings.weights[0], task.threads, settings.device, settings.names)
    else:
        network = HuggingFaceDetector(settings.weights[0].parent, task.threads, settings.device)
    _detect(network, frames, samples, settings, out, task)


def _detect(
    network: Detector,
    frames: RawFrames,
    samples: SampledFrames | None,
    settings: FrameNetworkSettings,
    out: Detections,
    task: Task,
) -> None:
    reader = frames.open()
    numbers = _strided(_kept(frames, samples), settings.stride)
    # The middles of equal parts, since a recording's first and last frames are the least typical.
    picks = np.unique(((np.arange(PROBE_FRAMES) + 0.5) * len(numbers) / PROBE_FRAMES).astype(int))
    scale = choose_scale(network, list(reader.read(numbers[picks])), settings.image_size, settings.tiles)
    tiles = f", on {scale.tiles} tiles across" if scale.tiles > 1 else ""
    task.notes.remark(f"The detector ran at `image_size: {scale.side}`{tiles}.")
    found = detect_at(network, reader.read(numbers), scale, settings.batch)
    out.write(numbers, task.counting(found, len(numbers)), network.names.values())


class MotionSettings(StepSettings):
    is_trimmed: bool | None = None

    @classmethod
    def of(cls, view: View) -> Self | None:
        return cls(is_trimmed=_is_trimmed(view)) if _detector(view) == "motion" else None


@step(View, version=2)
def detect_motion(
    frames: RawFrames, samples: TrimmedSamples, settings: MotionSettings, out: Detections, task: Task
) -> None:
    """What moves before a fixed camera. It needs no weights, and gives no class and no score."""
    numbers = _kept(frames, samples)
    if skipped := out.write(numbers, task.counting(_moving(frames, numbers), len(numbers)), [CLASSLESS]):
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


class PluginSettings(StepSettings):
    detector: str
    stride: int
    files: Movable[list[Path]]
    is_trimmed: bool | None = None

    @classmethod
    def of(cls, view: View) -> Self | None:
        if (function := DETECTORS.get(_detector(view))) is None:
            return None
        return cls.taking(
            view.params.labels,
            plugin=plugin_digest(function),
            files=FILES.get(function, []),
            is_trimmed=_is_trimmed(view),
        )

    @property
    def runs_network(self) -> bool:
        return True


@step(View, version=1)
def detect_plugin(
    frames: RawFrames, samples: TrimmedSamples, settings: PluginSettings, out: Detections, task: Task
) -> None:
    reader = frames.open()
    numbers = _strided(_kept(frames, samples), settings.stride)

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

    out.write(numbers, task.counting(map(detect, reader.read(numbers)), len(numbers)))
