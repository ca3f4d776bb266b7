"""Runs a detector on a sequence's raw frames. `labels.detector` chooses which of these steps applies."""

from collections.abc import Iterator
from operator import call
from pathlib import Path
from typing import Self

import numpy as np

from evmill.arrays import Found
from evmill.artifacts.labels import Detections
from evmill.config.params import Params
from evmill.engine.settings import Movable, plugin_digest
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.labels.detectors.blobs import CLASSLESS
from evmill.labels.detectors.huggingface import HuggingFaceDetector
from evmill.labels.detectors.motion import MOTION_SIDE, moving_objects
from evmill.labels.detectors.onnx_file import OnnxDetector
from evmill.labels.detectors.plugin import detect_with_plugin
from evmill.labels.detectors.sampling import Decoder, automatic_stride, detect_where_needed
from evmill.labels.detectors.scales import Detector, choose_scale, detect_at, probe_rows
from evmill.labels.detectors.yolo import ULTRALYTICS, UltralyticsNetwork
from evmill.plugins import DETECTORS, FILES
from evmill.steps.labels.settings import NetworkSettings, has_own_labels
from evmill.steps.labels.shown_frames import ShownFrames, ShownSettings, shown_values
from evmill.steps.scopes import View
from evmill.threads import in_threads


def _detector(view: View) -> str:
    """Gives the name of the detector that runs on a view's frames, or `none`."""
    return "none" if has_own_labels(view) else view.params.labels.detector


def _stride(params: Params) -> int | None:
    """Gives a network's stride. It is None, and so chosen from the data, only where skipping frames loses nothing."""
    labels = params.labels
    if labels.stride:
        return labels.stride
    tracks_fill_gaps = labels.policy == "tracks" and labels.tracker == "offline" and labels.fusion == "none"
    # Blurring needs every frame. An Ultralytics network runs again for that, and the others do not.
    is_used_to_blur = params.anonymise.enabled and labels.detector != "yolo"
    return None if tracks_fill_gaps and not is_used_to_blur else 1


class FrameNetworkSettings(NetworkSettings, ShownSettings):
    """The base of the settings of a network that runs on frames."""

    detector: str
    stride: int | None
    """The step from one examined frame to the next, or None to choose the frames from the data."""
    tiles: int | None
    names: list[str]

    @classmethod
    def of_kinds(cls, view: View, *kinds: str) -> Self | None:
        """Gives a view's settings, or None unless its detector is one of these."""
        detector = _detector(view)
        if detector not in kinds:
            return None
        setting = "labels.model" if detector == "huggingface" else "labels.weights"
        weights = view.dataset.weights[setting]
        return cls.taking(view.params.labels, weights=weights, stride=_stride(view.params), **shown_values(view))


class YoloSettings(FrameNetworkSettings):
    """The settings of `detector: yolo`."""

    @classmethod
    def of(cls, view: View) -> Self | None:
        return cls.of_kinds(view, "yolo")

    @property
    def slow_import(self) -> str:
        return ULTRALYTICS


class OtherNetworkSettings(FrameNetworkSettings):
    """The settings of `detector: onnx` and `detector: huggingface`."""

    @classmethod
    def of(cls, view: View) -> Self | None:
        return cls.of_kinds(view, "onnx", "huggingface")


@step(View, version=3)
def detect_yolo(frames: ShownFrames, settings: YoloSettings, out: Detections, task: Task) -> None:
    """Runs an Ultralytics network on the frames."""
    network = UltralyticsNetwork(settings.weights[0], ("detect", "segment"), task.threads, settings.device)
    _run_network(network, frames, settings, out, task)


@step(View, version=3)
def detect_network(frames: ShownFrames, settings: OtherNetworkSettings, out: Detections, task: Task) -> None:
    """Runs a network from an ONNX file or from Hugging Face on the frames."""
    network: Detector
    if settings.detector == "onnx":
        network = OnnxDetector(settings.weights[0], task.threads, settings.device, settings.names)
    else:
        network = HuggingFaceDetector(settings.weights[0].parent, task.threads, settings.device)
    _run_network(network, frames, settings, out, task)


def _run_network(
    network: Detector, frames: ShownFrames, settings: FrameNetworkSettings, out: Detections, task: Task
) -> None:
    """Chooses a network's scale, runs it on the frames that need it, and writes its boxes in raw pixels."""
    numbers = frames.numbers()
    probes = frames.upright(numbers[probe_rows(len(numbers))])
    scale = choose_scale(network, list(probes), settings.image_size, settings.tiles)
    tiles = f", on {scale.tiles} tiles across" if scale.tiles > 1 else ""
    task.notes.remark(f"The detector ran at `image_size: {scale.side}`{tiles}.")

    def detect(decoders: list[Decoder]) -> Iterator[Found]:
        images = in_threads(call, decoders, task.threads)
        return detect_at(network, images, scale, settings.batch)

    stride = settings.stride or automatic_stride(frames.raw.table.read()["t_us"])
    width, height = frames.raw.size
    upright = detect_where_needed(
        frames.decoders(numbers), stride, width * height, detect, goes_back=not settings.stride
    )
    found = (None if objects is None else frames.in_raw_pixels(objects) for objects in upright)

    total = len(numbers)
    skipped = out.write(numbers, task.counting(found, total), network.names.values(), stride)
    if skipped:
        task.notes.remark(f"The detector saw {total - skipped:,} of {total:,} frames. Tracks fill the rest.")


class MotionSettings(ShownSettings):
    """Chooses `detector: motion`, which has no settings of its own."""

    @classmethod
    def of(cls, view: View) -> Self | None:
        return cls(**shown_values(view)) if _detector(view) == "motion" else None


@step(View, version=4)
def detect_motion(frames: ShownFrames, settings: MotionSettings, out: Detections, task: Task) -> None:
    """Finds what moves before a fixed camera. It needs no weights, and gives no class and no score."""
    numbers = frames.numbers()
    pictures = frames.raw.open().read(numbers, frames.raw.halvings(MOTION_SIDE))
    found = moving_objects(pictures, len(numbers), frames.raw.size)

    skipped = out.write(numbers, task.counting(found, len(numbers)), [CLASSLESS])
    if skipped:
        task.notes.omitted(
            f"The camera moves in {skipped:,} of {len(numbers):,} frames, where `motion` cannot tell "
            "objects. They stay unlabelled; set `labels: {weights: ...}` in params.yaml to label them."
        )


class PluginSettings(ShownSettings):
    """The settings of a detector that a plug-in has registered."""

    detector: str
    stride: int
    files: Movable[list[Path]]
    """The files that the plug-in says it reads, such as its weights."""

    @classmethod
    def of(cls, view: View) -> Self | None:
        function = DETECTORS.get(_detector(view))
        if function is None:
            return None
        return cls.taking(
            view.params.labels,
            stride=view.params.labels.stride or 1,
            plugin=plugin_digest(function),
            files=FILES.get(function, []),
            **shown_values(view),
        )

    @property
    def runs_network(self) -> bool:
        return True


@step(View, version=2)
def detect_plugin(frames: ShownFrames, settings: PluginSettings, out: Detections, task: Task) -> None:
    """Runs a plug-in's detector on every frame at its stride, and on the last."""
    all_numbers = frames.numbers()
    numbers = np.union1d(all_numbers[:: settings.stride], all_numbers[-1:])
    upright = (detect_with_plugin(settings.detector, bgr) for bgr in frames.upright(numbers))
    found = map(frames.in_raw_pixels, upright)
    out.write(numbers, task.counting(found, len(numbers)))
