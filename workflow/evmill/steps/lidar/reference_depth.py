"""Gives each sample a depth that owes nothing to the LiDAR: from stereo, from a model, or from the user's maps."""

import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Self

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.artifacts.alignment import Samples
from evmill.artifacts.lidar import ReferenceDepth
from evmill.artifacts.sensors import Frames
from evmill.engine.settings import Movable, StepSettings
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.engine.wiring import At, When
from evmill.errors import EvmillError
from evmill.geometry.rig import Calibration
from evmill.geometry.transforms import map_points, pixel_grid, resizing
from evmill.geometry.warp import grey
from evmill.inputs.boxes.box_files import frame_in_name
from evmill.inputs.lidar.dense_maps import encode_depth, read_depth
from evmill.lidar.monocular import OnnxDepth
from evmill.lidar.reference import stereo_depth
from evmill.steps.lidar.reference_pictures import PictureInputs, reference_pictures
from evmill.steps.scopes import View

_STORED_MEDIAN_M = 10
"""A depth without a scale is stored with this median, which suits 16 bits. Its scale is fitted to the LiDAR later."""


class ReferenceDepthSettings(StepSettings):
    """The source of a view's reference depth, and what that source needs."""

    source: str
    """`stereo`, `maps` or `model`."""
    side: str
    night_fusion: str
    input: str | None = None
    """The scaling of the pixels that an ONNX model takes."""
    maps: Path | None = None
    weights: Movable[list[Path]] = []
    enhancer: Movable[list[Path]] = []

    @classmethod
    def of(cls, view: View) -> Self | None:
        lidar = view.manifest.lidar
        params = view.params.lidar
        if lidar is None:
            return None
        if params.reference == "stereo" and not (view.other_side and view.cameras.frames):
            raise EvmillError(
                f"{view.sequence.name} has no stereo frames, but params.yaml has `lidar: {{reference: stereo}}`."
            )
        if params.reference == "none" or not view.cameras.frames:
            return None

        enhancer = view.dataset.weights.get("lidar.night_weights", [])
        if params.reference == "stereo":
            return cls.taking(params, source="stereo", side=view.side, enhancer=enhancer)
        if params.reference == "auto" and lidar.reference_depth and not view.is_right:
            return cls.taking(params, source="maps", side=view.side, maps=view.recording.locate(lidar.reference_depth))
        if weights := view.dataset.weights.get("lidar.reference_weights"):
            return cls.taking(
                params, source="model", side=view.side, input=params.reference_input, weights=weights, enhancer=enhancer
            )
        return None

    @property
    def runs_network(self) -> bool:
        """True if a neural network takes part."""
        return bool(self.weights or self.enhancer)


@step(View, version=4)
def reference_depth(
    samples: Samples,
    frames: Annotated[Frames | None, When(lambda settings: settings.maps)],
    own: Annotated[PictureInputs | None, When(lambda settings: not settings.maps)],
    other: Annotated[
        PictureInputs | None, At(lambda view: view.other_side), When(lambda settings: settings.source == "stereo")
    ],
    settings: ReferenceDepthSettings,
    out: ReferenceDepth,
    task: Task,
) -> None:
    """Writes a depth map for each sample. Only those from stereo are in metres."""
    numbers = samples.table.read()["frame"].tolist()
    calibration = samples.calibration.read()
    focal_baseline = None
    if own and other:
        focal_baseline = _focal_baseline(calibration, task)
        maps = _from_stereo(own, other, focal_baseline, settings, task)
    elif own:
        estimate = _open_model(settings, task)
        pictures = reference_pictures(own, settings.night_fusion, settings.enhancer, task)
        maps = (_at_stored_scale(estimate(picture)) for picture in pictures)
    else:
        assert settings.maps and frames
        maps = map(_at_stored_scale, _from_files(settings.maps, frames.table.read(), numbers, calibration))

    with out.maps.writer(len(numbers)) as writer:
        for number, depth_m in zip(numbers, task.counting(maps, len(numbers)), strict=True):
            writer.add(number, encode_depth(depth_m))
    out.info.write({"source": settings.source, "focal_baseline": focal_baseline})


def _at_stored_scale(depth: Array) -> Array:
    known = depth[depth > 0]
    return depth * (_STORED_MEDIAN_M / np.median(known)) if len(known) else depth


def _focal_baseline(calibration: Calibration, task: Task) -> float:
    """Gives the rectified focal length in pixels times the baseline in metres."""
    if calibration.rectification is None:
        raise EvmillError(f"{task.name}: `reference: stereo` needs `right_T_left` and intrinsics in the calibration.")
    return float(calibration.rectification.K[0, 0] * calibration.rectification.baseline_m)


def _from_stereo(
    own: PictureInputs, other: PictureInputs, focal_baseline: float, settings: ReferenceDepthSettings, task: Task
) -> Iterator[Array]:
    """Matches each frame with the other view's of the same number. A frame without such a partner is all NaN."""

    def numbered_pictures(inputs: PictureInputs) -> Iterator[tuple[int, Array]]:
        numbers = inputs.samples.table.read()["frame"].tolist()
        return zip(numbers, reference_pictures(inputs, settings.night_fusion, settings.enhancer, task), strict=True)

    partners = numbered_pictures(other)
    partner_number = -1
    partner = None
    flip = -1 if settings.side == "right" else 1  # mirrored, the right camera is a left one
    for number, picture in numbered_pictures(own):
        while partner_number < number:
            partner_number, partner = next(partners, (sys.maxsize, None))
        if partner is None or partner_number != number:
            yield np.full(picture.shape[:2], np.nan, np.float32)
            continue
        left = grey(picture)[:, ::flip]
        right = grey(partner)[:, ::flip]
        yield stereo_depth(left, right, focal_baseline)[:, ::flip]


def _open_model(settings: ReferenceDepthSettings, task: Task) -> Callable[[Array], Array]:
    """Gives a function from a BGR picture to its depth, by an ONNX file or by Ultralytics' weights."""
    weights = settings.weights[0]
    if weights.suffix == ".onnx":
        return OnnxDepth(weights, settings.input or "bytes", task.threads)
    from evmill.labels.detectors.yolo import UltralyticsNetwork

    network = UltralyticsNetwork(weights, ("depth",), task.threads)

    def estimate(picture: Array) -> Array:
        result = next(network.results([picture]))
        return np.squeeze(result.depth.data.cpu().numpy()).astype(np.float32)

    return estimate


def _from_files(
    folder: Path, listed: dict[str, Array], numbers: list[int], calibration: Calibration
) -> Iterator[Array]:
    """Reads the user's map of each frame, and brings it onto the grid. A map covers the raw frame at any resolution."""
    assert calibration.frame_camera is not None
    files = _map_files(folder, listed)
    frame_pixels = calibration.grid_to_frame(pixel_grid(calibration.grid_size))
    for number in numbers:
        if number not in files:
            raise EvmillError(
                f"{folder} has no depth map for frame {number}. Name each like its frame, or by its index."
            )
        depth = read_depth(files[number])
        to_map = resizing(calibration.frame_camera.size, depth.shape[::-1])
        map_pixels = np.nan_to_num(map_points(to_map, frame_pixels), nan=-9)  # any place outside the map
        yield cv2.remap(depth, map_pixels.astype(np.float32), None, cv2.INTER_NEAREST, borderValue=float("nan"))


def _map_files(folder: Path, listed: dict[str, Array]) -> dict[int | None, Path]:
    """Gives a folder's maps by frame number. They are named like the `listed` frames or, if none is, by that number."""
    by_stem = {file.stem: file for file in sorted(folder.iterdir()) if file.suffix.lower() in (".png", ".npy")}
    by_number: dict[int | None, Path] = {}
    for number, name in zip(listed["frame"].tolist(), listed["file"], strict=True):
        stem = name.rpartition(".")[0]
        if stem in by_stem:
            by_number[number] = by_stem[stem]
    return by_number or {frame_in_name(stem): file for stem, file in by_stem.items()}
