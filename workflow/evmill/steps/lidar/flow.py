"""Flow labels to the next and to the previous sample, each with its two times."""

from functools import lru_cache

import numpy as np

from evmill.artifacts.alignment import Samples
from evmill.artifacts.images import GridFrames
from evmill.artifacts.lidar import Depth, Flow, poses_in, unpack_motion
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.formats.frames.images import decode
from evmill.formats.lidar.dense_maps import KITTI_FLOW_SCALE, decode_depth, encode_flow
from evmill.lidar.depth import DepthMap
from evmill.lidar.flow import against_images, label_flow
from evmill.steps.scopes import View

_CHECKED_SAMPLES = 20


@step(View, version=1)
def flow(depth: Depth, samples: Samples, pictures: GridFrames, out: Flow, task: Task) -> None:
    t_us, depths, cameras = samples.table.read()["t_us"], depth.maps.open(), depth.cameras.read()
    K, stretches, grid_T_world = np.array(depth.info.read()["K"]), cameras["stretch"], poses_in(cameras)
    front = lru_cache(3)(lambda row: np.nan_to_num(decode_depth(depths.cell(row, "front")), nan=np.inf))
    has_frames = "rgb" in pictures.table.columns
    checks: list[dict[str, float]] = []
    with out.maps.writer(len(t_us)) as writer:
        for row in task.counting(range(len(t_us)), len(t_us)):
            moving = np.asarray(decode(depths.cell(row, "moving"))) > 0
            motion = unpack_motion(moving, depths.cell(row, "motion"))
            own = DepthMap(decode_depth(depths.cell(row, "depth")), moving, *motion, front(row), {})
            times_us, maps = [], []
            for other in (row + 1, row - 1):
                if not 0 <= other < len(t_us):
                    times_us.append(int(t_us[row]))
                    maps.append(b"")
                    continue
                other_T_camera = grid_T_world[other] @ np.linalg.inv(grid_T_world[row])
                flow_px, occluded = label_flow(own, K, other_T_camera, (t_us[other] - t_us[row]) / 1e6, front(other))
                if stretches[other] != stretches[row]:
                    flow_px[:] = np.nan
                times_us.append(int(t_us[other]))
                maps.append(encode_flow(flow_px, KITTI_FLOW_SCALE, occluded))
                if other > row and has_frames and row % (len(t_us) // _CHECKED_SAMPLES + 1) == 0:
                    checks += filter(
                        None, [against_images(flow_px, occluded, pictures.grey(row), pictures.grey(other))]
                    )
            writer.add(int(cameras["frame"][row]), int(t_us[row]), *times_us, *maps)
    summary = {key: round(float(np.median([check[key] for check in checks])), 3) for key in (checks or [{}])[0]}
    if summary and summary["disagreement_px"] > max(1.0, 0.25 * summary["tracked_px"]):
        task.notes.warn(
            f"The flow labels are {summary['disagreement_px']:.1f} px from the {summary['tracked_px']:.1f} px of "
            "motion in the frames, so depth and flow are probably wrong. Check poses, `frame_T_lidar` and clocks."
        )
    out.info.write({"against_images": summary})
