"""A depth for each sample that owes nothing to the LiDAR: from stereo, from a model, or from the user's maps."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Self

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.artifacts.alignment import Samples
from evmill.artifacts.lidar import ReferenceDepth
from evmill.artifacts.sensors import FilteredEvents, Frames, RawFrames
from evmill.engine.settings import Movable, StepSettings
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.engine.wiring import At, When
from evmill.errors import EvmillError
from evmill.events.representations import signed_sum, voxel_grid
from evmill.geometry.rig import Calibration
from evmill.geometry.transforms import map_points, pixel_grid, resizing
from evmill.geometry.warp import EventWarp, FrameWarp, grey
from evmill.inputs.boxes.box_files import frame_in_name
from evmill.inputs.lidar.dense_maps import encode_depth, read_depth
from evmill.lidar.enhancer import OnnxEnhancer
from evmill.lidar.monocular import OnnxDepth
from evmill.lidar.night import NightFusion, brightened
from evmill.lidar.reference import stereo_depth
from evmill.steps.pictures import frame_drawers
from evmill.steps.scopes import View

_DARK_LEVEL = 60


class ReferenceDepthSettings(StepSettings):
    source: str
    side: str
    night_fusion: str
    input: str | None = None
    maps: Path | None = None
    weights: Movable[list[Path]] = []
    enhancer: Movable[list[Path]] = []

    @classmethod
    def of(cls, view: View) -> Self | None:
        lidar, params = view.manifest.lidar, view.params.lidar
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
            files = {"weights": weights, "enhancer": enhancer}
            return cls.taking(params, source="model", side=view.side, input=params.reference_input, **files)
        return None

    @property
    def runs_network(self) -> bool:
        return bool(self.weights or self.enhancer)


@dataclass(frozen=True)
class Pictures:
    samples: Samples
    frames: RawFrames
    events: FilteredEvents | None


@step(View, version=4)
def reference_depth(
    samples: Samples,
    frames: Annotated[Frames | None, When(lambda settings: settings.maps)],
    own: Annotated[Pictures | None, When(lambda settings: not settings.maps)],
    other: Annotated[
        Pictures | None, At(lambda view: view.other_side), When(lambda settings: settings.source == "stereo")
    ],
    settings: ReferenceDepthSettings,
    out: ReferenceDepth,
    task: Task,
) -> None:
    table, calibration = samples.table.read(), samples.calibration.read()
    focal_baseline = None
    if own and other:
        if calibration.rectification is None:
            raise EvmillError(
                f"{task.name}: `reference: stereo` needs `right_T_left` and intrinsics in the calibration."
            )
        focal_baseline = float(calibration.rectification.K[0, 0] * calibration.rectification.baseline_m)
        maps = _from_stereo(own, other, focal_baseline, settings, task)
    else:
        if own:
            found: Iterator[Array] = map(_model(settings, task), _images(own, settings, task))
        else:
            assert settings.maps and frames
            found = _from_files(settings.maps, frames.table.read(), table["frame"], calibration)
        # Their scale is fitted to the LiDAR later, so any that suits the 16-bit encoding will do.
        maps = (depth * (10 / np.median(depth[depth > 0])) if (depth > 0).any() else depth for depth in found)
    with out.maps.writer(len(table["frame"])) as writer:
        for frame, depth_m in zip(table["frame"].tolist(), task.counting(maps, len(table["frame"])), strict=True):
            writer.add(frame, encode_depth(depth_m))
    out.info.write({"source": settings.source, "focal_baseline": focal_baseline})


def _images(pictures: Pictures, settings: ReferenceDepthSettings, task: Task) -> Iterator[Array]:
    """The samples' BGR frames. Dark ones are fused with their events and brightened."""
    table, warp = pictures.samples.table.read(), FrameWarp(pictures.samples.calibration.read())
    frames = (draw().on_grid for draw in frame_drawers(pictures.frames, table["frame"], warp))
    some = frame_drawers(pictures.frames, table["frame"][:: len(table["frame"]) // 5 + 1], warp)
    level = float(np.median([draw().on_grid[warp.seen].mean() for draw in some]))
    if settings.night_fusion == "never" or (settings.night_fusion == "auto" and level > _DARK_LEVEL):
        return frames
    if settings.enhancer:
        return _enhanced(frames, pictures, settings.enhancer[0], task)
    return _fused(frames, pictures.samples, pictures.events, level, task) if pictures.events else frames


def _fused(
    frames: Iterator[Array], samples: Samples, events: FilteredEvents, level: float, task: Task
) -> Iterator[Array]:
    table, store, warp = samples.table.read(), events.open(), EventWarp(samples.calibration.read())
    fusion = NightFusion(lambda start_us, end_us: warp(signed_sum(store.window(start_us, end_us), store.size)))
    task.notes.remark("Events were fused into the dark frames before the reference depth was estimated.")
    for frame, t_us, exposure_us in zip(frames, table["t_us"].tolist(), table["exposure_us"].tolist(), strict=True):
        colour = cv2.GaussianBlur(frame, (0, 0), 2).astype(np.float32)
        yield brightened(colour + (fusion(grey(frame), t_us, exposure_us) - grey(colour))[..., None], level)


def _enhanced(frames: Iterator[Array], pictures: Pictures, weights: Path, task: Task) -> Iterator[Array]:
    model, times_us = OnnxEnhancer(weights, task.threads), pictures.samples.table.read()["t_us"]
    if model.bins and pictures.events is None:
        raise EvmillError(f"{weights} takes events, and {task.name} has none. Remove `lidar.night_weights`.")
    store = pictures.events.open() if pictures.events else None
    warp = EventWarp(pictures.samples.calibration.read())
    period_us = int(np.median(np.diff(times_us))) if len(times_us) > 1 else 50_000
    task.notes.remark(f"The dark frames went through {weights.name} before the reference depth was estimated.")
    for frame, window_us in zip(frames, pairwise([int(times_us[0]) - period_us, *times_us.tolist()]), strict=True):
        voxels = None
        if store is not None and model.bins:
            planes = voxel_grid(store.window(*window_us), store.size, *window_us, model.bins)
            voxels = np.array([warp(plane) for plane in planes])
        yield model(frame, voxels)


def _from_stereo(
    own: Pictures, other: Pictures, focal_baseline: float, settings: ReferenceDepthSettings, task: Task
) -> Iterator[Array]:
    frames = own.samples.table.read()["frame"]
    theirs = zip(other.samples.table.read()["frame"].tolist(), _images(other, settings, task), strict=True)
    their_frame, their_image = -1, None
    flip = -1 if settings.side == "right" else 1  # mirrored, the right camera is a left one
    for frame, image in zip(frames.tolist(), _images(own, settings, task), strict=True):
        while their_frame < frame:
            their_frame, their_image = next(theirs, (2**62, None))
        if their_image is None or their_frame != frame:
            yield np.full(image.shape[:2], np.nan, np.float32)
        else:
            yield stereo_depth(grey(image)[:, ::flip], grey(their_image)[:, ::flip], focal_baseline)[:, ::flip]


def _model(settings: ReferenceDepthSettings, task: Task) -> Callable[[Array], Array]:
    weights = settings.weights[0]
    if weights.suffix == ".onnx":
        return OnnxDepth(weights, settings.input or "bytes", task.threads)
    from evmill.labels.detectors.yolo import Network

    network = Network(weights, ("depth",), task.threads)
    return lambda image: np.squeeze(next(network.results([image])).depth.data.cpu().numpy()).astype(np.float32)


def _from_files(folder: Path, listed: dict[str, Array], frames: Array, calibration: Calibration) -> Iterator[Array]:
    """Maps cover the raw frame at any resolution, and are named like the frames or by their index."""
    files = {file.stem: file for file in sorted(folder.iterdir()) if file.suffix.lower() in (".png", ".npy")}
    stems = {
        frame: name.rpartition(".")[0] for frame, name in zip(listed["frame"].tolist(), listed["file"], strict=True)
    }
    numbered = {} if set(stems.values()) & set(files) else {frame_in_name(stem): file for stem, file in files.items()}
    assert calibration.frame_camera is not None
    raw = calibration.grid_to_frame(pixel_grid(calibration.grid_size))
    for frame in frames.tolist():
        if (file := files.get(stems[frame]) or numbered.get(frame)) is None:
            raise EvmillError(
                f"{folder} has no depth map for frame {frame}. Name each like its frame, or by its index."
            )
        depth = read_depth(file)
        places = np.nan_to_num(map_points(resizing(calibration.frame_camera.size, depth.shape[::-1]), raw), nan=-9)
        yield cv2.remap(depth, places.astype(np.float32), None, cv2.INTER_NEAREST, borderValue=float("nan"))
