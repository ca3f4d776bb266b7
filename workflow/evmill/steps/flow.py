"""Flow labels to the next and to the previous sample, each with its two times."""

from functools import lru_cache

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.formats.frames.images import decode
from evmill.formats.lidar.dense_maps import KITTI_FLOW_SCALE, decode_depth, encode_flow
from evmill.lidar.flow import against_images, label_flow
from evmill.steps.job import Job
from evmill.storage.json_files import read_json, write_json
from evmill.storage.tables import ImageTable, ImageTableWriter, read_table

_CHECKED_SAMPLES = 20


def run(job: Job) -> None:
    folder, t_us = job.inputs["depth"], read_table(job.inputs["samples"] / "samples.parquet")["t_us"]
    depths, cameras = ImageTable(folder / "depth.parquet"), read_table(folder / "cameras.parquet")
    K, stretches = np.array(read_json(folder / "info.json")["K"]), cameras["stretch"]
    grid_T_world = np.tile(np.eye(4), (len(t_us), 1, 1))
    grid_T_world[:, :3] = np.column_stack([cameras[f"m{i}{j}"] for i in range(3) for j in range(4)]).reshape(-1, 3, 4)
    triplets = ImageTable(job.inputs["triplets"] / "triplets.parquet")
    front = lru_cache(3)(lambda row: np.nan_to_num(decode_depth(depths.cell(row, "front")), nan=np.inf))

    def grey(row: int) -> Array:
        return cv2.imdecode(np.frombuffer(triplets.cell(row, "rgb"), np.uint8), cv2.IMREAD_GRAYSCALE)

    checks: list[dict[str, float]] = []
    numbers = ["frame", "t_us", "next_t_us", "previous_t_us"]
    with ImageTableWriter(job.out / "flow.parquet", numbers, ["forward", "backward"], len(t_us)) as out:
        for row in job.counting(range(len(t_us)), len(t_us)):
            depth_m, moving = (
                decode_depth(depths.cell(row, "depth")),
                np.asarray(decode(depths.cell(row, "moving"))) > 0,
            )
            times_us, maps = [], []
            for other in (row + 1, row - 1):
                if not 0 <= other < len(t_us):
                    times_us.append(int(t_us[row]))
                    maps.append(b"")
                    continue
                known_m = depth_m if stretches[other] == stretches[row] else np.full_like(depth_m, np.nan)
                other_T_camera = grid_T_world[other] @ np.linalg.inv(grid_T_world[row])
                flow_px, occluded = label_flow(known_m, moving, K, other_T_camera, front(other))
                times_us.append(int(t_us[other]))
                maps.append(encode_flow(flow_px, KITTI_FLOW_SCALE, occluded))
                if other > row and "rgb" in triplets.columns and row % (len(t_us) // _CHECKED_SAMPLES + 1) == 0:
                    checks += filter(None, [against_images(flow_px, occluded, grey(row), grey(other))])
            out.add(int(cameras["frame"][row]), int(t_us[row]), *times_us, *maps)
    summary = {key: round(float(np.median([check[key] for check in checks])), 3) for key in (checks or [{}])[0]}
    if summary and summary["disagreement_px"] > max(1.0, 0.25 * summary["tracked_px"]):
        job.notes.warn(
            f"The flow labels are {summary['disagreement_px']:.1f} px from the {summary['tracked_px']:.1f} px of "
            "motion in the frames, so depth and flow are probably wrong. Check poses, `frame_T_lidar` and clocks."
        )
    write_json(job.out / "info.json", {"against_images": summary})
