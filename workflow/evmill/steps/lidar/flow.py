"""Flow labels to the next and to the previous sample, each with its two times."""

from collections.abc import Iterator

import numpy as np

from evmill.arrays import Array
from evmill.artifacts.alignment import Samples
from evmill.artifacts.images import GridFrames
from evmill.artifacts.lidar import Depth, Flow, poses_in, unpack_motion
from evmill.artifacts.storage.tables import ImageTable
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.inputs.frames.images import decode
from evmill.inputs.lidar.dense_maps import KITTI_FLOW_SCALE, decode_depth, encode_flow_at
from evmill.lidar.depth import DepthMap
from evmill.lidar.flow import against_images, label_flow
from evmill.steps.lidar.placement import grid_camera
from evmill.steps.scopes import View
from evmill.threads import in_threads

_CHECKED_SAMPLES = 20


@step(View, version=8)
def flow(depth: Depth, samples: Samples, pictures: GridFrames, out: Flow, task: Task) -> None:
    t_us, depths, cameras = samples.table.read()["t_us"].tolist(), depth.maps.open(), depth.cameras.read()
    camera = grid_camera(samples.calibration.read(), task)[0]
    stretches = cameras["stretch"]
    grid_T_world = poses_in(cameras)
    has_frames = "rgb" in pictures.table.columns
    checks: dict[int, dict[str, float]] = {}

    def towards(other: int, row: int, own: DepthMap, other_front_m: Array) -> bytes:
        other_T_camera = grid_T_world[other] @ np.linalg.inv(grid_T_world[row])
        labels = label_flow(own, camera, other_T_camera, (t_us[other] - t_us[row]) / 1e6, other_front_m)
        if stretches[other] != stretches[row]:
            labels = labels[:0]
        is_checked = other > row and has_frames and row % (len(t_us) // _CHECKED_SAMPLES + 1) == 0
        if is_checked and (check := against_images(labels, pictures.grey(row), pictures.grey(other))):
            checks[row] = check
        size = own.depth_m.shape[1], own.depth_m.shape[0]
        return encode_flow_at(labels.places, labels.flow_px, labels.occluded, size, KITTI_FLOW_SCALE)

    def both_ways(work: tuple[int, dict[int, Array], bytes, bytes, bytes]) -> list[int | bytes]:
        row, fronts_m, depth_png, moving_png, motion = work
        own = DepthMap(
            decode_depth(depth_png), np.asarray(decode(moving_png)) > 0, unpack_motion(motion), fronts_m[row], {}
        )
        others = row + 1, row - 1
        times_us = [t_us[other if other in fronts_m else row] for other in others]
        maps = [towards(other, row, own, fronts_m[other]) if other in fronts_m else b"" for other in others]
        return [int(cameras["frame"][row]), t_us[row], *times_us, *maps]

    cells = map(depths.cells, ("depth", "moving", "motion"))
    works = zip(range(len(t_us)), _fronts_around(depths), *cells, strict=True)
    with out.maps.writer(len(t_us)) as writer:
        for made in task.counting(in_threads(both_ways, works, task.threads), len(t_us)):
            writer.add(*made)
    scores = list(checks.values())
    summary = {key: round(float(np.median([score[key] for score in scores])), 3) for key in (scores or [{}])[0]}
    if has_frames and not summary:
        task.notes.unchecked("The frames have too little texture under the labels to confirm depth and flow.")
    if summary and summary["disagreement_px"] > max(1.0, 0.25 * summary["tracked_px"]):
        task.notes.stop(
            "depth",
            f"The flow labels are {summary['disagreement_px']:.1f} px from the {summary['tracked_px']:.1f} px of "
            "motion in the frames, so depth and flow are probably wrong. Check poses, `frame_T_lidar` and clocks.",
        )
    out.info.write({"against_images": summary})


def _fronts_around(depths: ImageTable) -> Iterator[dict[int, Array]]:
    """For each row: the foremost surfaces in it and in the rows beside it. Each is decoded once."""
    fronts_m: dict[int, Array] = {}
    for row, data in enumerate(depths.cells("front")):
        fronts_m = {near: front_m for near, front_m in fronts_m.items() if near >= row - 2}
        fronts_m[row] = np.fmin(decode_depth(data), np.float32("inf"))
        if row:
            yield fronts_m
    yield fronts_m
