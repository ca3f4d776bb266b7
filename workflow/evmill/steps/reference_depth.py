"""A depth for each sample that owes nothing to the LiDAR: from stereo, from a model, or from the user's maps."""

from collections.abc import Callable, Iterator

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.errors import EvmillError
from evmill.formats.boxes.box_files import frame_in_name
from evmill.formats.frames.images import decode
from evmill.formats.lidar.dense_maps import encode_depth, read_depth
from evmill.geometry.rig import Calibration
from evmill.geometry.transforms import map_points, pixel_grid, resizing
from evmill.geometry.warp import EventWarp, grey
from evmill.lidar.night import NightFusion, brightened
from evmill.lidar.reference import stereo_depth
from evmill.steps._inputs import filtered_events, samples
from evmill.steps.job import Job
from evmill.storage.json_files import write_json
from evmill.storage.tables import ImageTable, ImageTableWriter, read_table

_DARK_LEVEL = 60


def run(job: Job) -> None:
    table, calibration = samples(job)
    focal_baseline = None
    if job.params["source"] == "stereo":
        if calibration.rectification is None:
            raise EvmillError(
                f"{job.name}: `reference: stereo` needs `right_T_left` and intrinsics in the calibration."
            )
        focal_baseline = float(calibration.rectification.K[0, 0] * calibration.rectification.baseline_m)
        maps = _from_stereo(job, table["frame"], focal_baseline)
    else:
        found = _from_files(job, table["frame"], calibration) if "maps" in job.files else map(_model(job), _images(job))
        # Their scale is fitted to the LiDAR later, so any that suits the 16-bit encoding will do.
        maps = (depth * (10 / np.median(depth[depth > 0])) if (depth > 0).any() else depth for depth in found)
    with ImageTableWriter(job.out / "reference.parquet", ["frame"], ["depth"], len(table["frame"])) as out:
        for frame, depth_m in zip(table["frame"].tolist(), job.counting(maps, len(table["frame"])), strict=True):
            out.add(frame, encode_depth(depth_m))
    write_json(job.out / "info.json", {"source": job.params["source"], "focal_baseline": focal_baseline})


def _images(job: Job) -> Iterator[Array]:
    """The samples' BGR frames. Dark ones are fused with their events and brightened."""
    table, calibration = samples(job)
    stored = ImageTable(job.inputs["triplets"] / "triplets.parquet")
    frames = (np.asarray(decode(data)) for data in stored.cells("rgb"))
    level, mode = float(np.asarray(decode(stored.cell(len(stored) // 2, "rgb"))).mean()), job.params["night_fusion"]
    if mode == "never" or (mode == "auto" and level > _DARK_LEVEL) or calibration.event_camera is None:
        yield from frames
        return
    from evmill.events.representations import signed_sum

    store, warp = filtered_events(job), EventWarp(calibration)
    fusion = NightFusion(lambda start_us, end_us: warp(signed_sum(store.window(start_us, end_us), store.size)))
    job.notes.remark("Events were fused into the dark frames before the reference depth was estimated.")
    for frame, t_us, exposure_us in zip(frames, table["t_us"].tolist(), table["exposure_us"].tolist(), strict=True):
        colour = cv2.GaussianBlur(frame, (0, 0), 2).astype(np.float32)
        yield brightened(colour + (fusion(grey(frame), t_us, exposure_us) - grey(colour))[..., None], level)


def _from_stereo(job: Job, frames: Array, focal_baseline: float) -> Iterator[Array]:
    other = job.part("other.")
    theirs = zip(samples(other)[0]["frame"].tolist(), _images(other), strict=True)
    their_frame, their_image = -1, None
    flip = -1 if job.params["side"] == "right" else 1  # mirrored, the right camera is a left one
    for frame, image in zip(frames.tolist(), _images(job), strict=True):
        while their_frame < frame:
            their_frame, their_image = next(theirs, (2**62, None))
        if their_image is None or their_frame != frame:
            yield np.full(image.shape[:2], np.nan, np.float32)
        else:
            yield stereo_depth(grey(image)[:, ::flip], grey(their_image)[:, ::flip], focal_baseline)[:, ::flip]


def _model(job: Job) -> Callable[[Array], Array]:
    weights = job.files["weights"]
    if weights.suffix == ".onnx":
        from evmill.lidar.monocular import OnnxDepth

        return OnnxDepth(weights, job.params["input"], job.threads)
    from evmill.labels.yolo import Network

    network = Network(weights, ("depth",), job.threads)
    return lambda image: np.squeeze(next(network.results([image])).depth.data.cpu().numpy()).astype(np.float32)


def _from_files(job: Job, frames: Array, calibration: Calibration) -> Iterator[Array]:
    """Maps cover the raw frame at any resolution, and are named like the frames or by their index."""
    folder, listed = job.files["maps"], read_table(job.inputs["frames"] / "frames.parquet")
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
