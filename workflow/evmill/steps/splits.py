"""The split of each sample of one sequence. It depends on no other sequence, so adding one moves nothing."""

import numpy as np

from evmill.dataset.splits import split_by_time
from evmill.steps.job import Job
from evmill.storage.json_files import read_json
from evmill.storage.tables import read_table, write_table

_LEAST_GAP_US = 100_000  # exports keep 50 ms of events on each side of a block


def run(job: Job) -> None:
    params, frames = job.params, read_table(job.inputs["labels"] / "frames.parquet")
    t_us = frames["t_us"]
    if "split" in params:
        splits = np.full(len(t_us), params["split"], object)
    else:
        period_us = float(np.median(np.diff(t_us))) if len(t_us) > 1 else 0
        lidar_us = read_json(job.inputs["depth"] / "info.json")["window_us"] if "depth" in job.inputs else 0
        reach_us = max(2000 * params["reach_ms"], params["clip_frames"] * period_us, lidar_us, _LEAST_GAP_US)
        gap_us = max(params["gap_s"] * 1e6, reach_us)
        splits = split_by_time(t_us, params["fractions"], gap_us)
        if in_gaps := int((splits == "").sum()):
            job.notes.remark(
                f"{in_gaps:,} samples lie in the {gap_us / 1e6:.2f} s gaps between splits, and are in none."
            )
    is_excluded = np.array([bool(set(flags.split()) & set(params["exclude"])) for flags in frames["flags"]])
    if is_excluded.any():
        job.notes.remark(f"{is_excluded.sum():,} flagged samples are excluded from the splits.")
    kept = (splits != "") & ~is_excluded
    write_table(job.out / "splits.parquet", {"frame": frames["frame"][kept], "t_us": t_us[kept], "split": splits[kept]})
