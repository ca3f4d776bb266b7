"""Runs a detector on a sequence's raw frames. `labels.detector` chooses which of these steps applies."""

from collections.abc import Iterator
from dataclasses import asdict
from operator import call
from pathlib import Path
from typing import Annotated, Self

import numpy as np

from evmill.arrays import Found
from evmill.artifacts.labels import Detections, DetectorScale
from evmill.config.params import Params
from evmill.engine.settings import Movable, plugin_digest
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.engine.wiring import At
from evmill.labels.detectors.bands import Bands, Decoder
from evmill.labels.detectors.blobs import CLASSLESS
from evmill.labels.detectors.huggingface import HuggingFaceDetector
from evmill.labels.detectors.motion import MOTION_SIDE, moving_objects
from evmill.labels.detectors.onnx_file import OnnxDetector
from evmill.labels.detectors.plugin import detect_with_plugin
from evmill.labels.detectors.sampling import automatic_stride, detect_where_needed
from evmill.labels.detectors.scales import Detector, Scale, choose_scale, detect_at, probe_rows
from evmill.labels.detectors.yolo import ULTRALYTICS, UltralyticsNetwork
from evmill.plugins import DETECTORS, FILES
from evmill.steps.labels.settings import NetworkSettings, has_own_labels
from evmill.steps.labels.shown_frames import ShownFrames, ShownSettings, shown_values
from evmill.steps.scopes import CameraPair, View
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


class ScaleSettings(FrameNetworkSettings):
    """The settings of the network whose scale is chosen for a rig."""

    @classmethod
    def of(cls, view: View) -> Self | None:
        is_rigs_first = view.manifest.rig is not None and view is _first_of_rig(view)
        if not is_rigs_first or view.params.labels.image_size:
            return None
        settings = cls.of_kinds(view, "yolo", "onnx", "huggingface")
        return settings and settings.model_copy(update={"stride": None})

    @property
    def slow_import(self) -> str | None:
        return ULTRALYTICS if self.detector == "yolo" else None


def _first_of_rig(view: View) -> CameraPair | None:
    """Gives the left view of the first sequence that calibrates a view's rig. That choice outlasts new sequences."""
    return view.rig.sources[0].views[0] if view.rig.sources else None


RigScale = Annotated[DetectorScale | None, At(_first_of_rig)]


@step(View, version=1)
def detector_scale(frames: ShownFrames, settings: ScaleSettings, out: DetectorScale, task: Task) -> None:
    """Chooses a network's scale once for a named rig, on the first sequence that calibrates it."""
    scale, is_telling = _choose_scale(_load_network(settings, task), frames, settings)
    out.info.write({"scale": asdict(scale) if is_telling else None})


@step(View, version=4)
def detect_yolo(frames: ShownFrames, of_rig: RigScale, settings: YoloSettings, out: Detections, task: Task) -> None:
    """Runs an Ultralytics network on the frames."""
    _run_network(frames, of_rig, settings, out, task)


@step(View, version=4)
def detect_network(
    frames: ShownFrames, of_rig: RigScale, settings: OtherNetworkSettings, out: Detections, task: Task
) -> None:
    """Runs a network from an ONNX file or from Hugging Face on the frames."""
    _run_network(frames, of_rig, settings, out, task)


def _load_network(settings: FrameNetworkSettings, task: Task) -> Detector:
    weights = settings.weights[0]
    if settings.detector == "yolo":
        return UltralyticsNetwork(weights, ("detect", "segment"), task.threads, settings.device)
    if settings.detector == "onnx":
        return OnnxDetector(weights, task.threads, settings.device, settings.names)
    return HuggingFaceDetector(weights.parent, task.threads, settings.device)


def _choose_scale(network: Detector, frames: ShownFrames, settings: FrameNetworkSettings) -> tuple[Scale, bool]:
    """Gives what `choose_scale` finds on a few of the frames."""
    numbers = frames.numbers()
    probes = frames.upright(numbers[probe_rows(len(numbers))])
    return choose_scale(network, list(probes), settings.image_size, settings.tiles)


def _run_network(
    frames: ShownFrames, of_rig: DetectorScale | None, settings: FrameNetworkSettings, out: Detections, task: Task
) -> None:
    """Runs a network on the frames and rows that need it, and writes its boxes in raw pixels."""
    network = _load_network(settings, task)
    rigs_scale = of_rig.info.read()["scale"] if of_rig else None
    if rigs_scale:
        scale = Scale(**rigs_scale)
    else:
        scale, _ = _choose_scale(network, frames, settings)
    tiles = f", on {scale.tiles} tiles across" if scale.tiles > 1 else ""
    task.notes.remark(f"The detector ran at `image_size: {scale.side}`{tiles}.")

    def detect(decoders: list[Decoder]) -> Iterator[Found]:
        images = in_threads(call, decoders, task.threads)
        return detect_at(network, images, scale, settings.batch)

    numbers = frames.numbers()
    t_us = frames.raw.table.read()["t_us"]
    width, height = frames.upright_size
    is_automatic = settings.stride is None
    stride = settings.stride or automatic_stride(t_us)
    # The longer side sets the scale, so only a frame that is wider than high keeps its scale in a band.
    may_crop = is_automatic and network.takes_any_shape and width >= height
    bands = Bands.of(height, t_us, stride) if may_crop else None
    upright = detect_where_needed(frames.decoders(numbers), stride, width * height, detect, is_automatic, bands)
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
