"""Each sample's event image, its frame in the same view, and their blend (TUMTraf Event, eq. 10)."""

import zlib
from collections.abc import Iterator

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.events.windows import anchored
from evmill.formats import images
from evmill.formats.tables import ImageTableWriter, write_table
from evmill.geometry.rig import Calibration
from evmill.geometry.warp import EventWarp, FrameWarp, grey
from evmill.labels.exposure import exposure_shares
from evmill.steps._frames import frame_reader
from evmill.steps._inputs import filtered_events, samples
from evmill.steps.job import Job


def run(job: Job) -> None:
    table, calibration = samples(job)
    seen, sources = np.ones(calibration.grid_size[::-1], bool), {}
    if calibration.event_camera:
        sources["event_image"] = _event_images(job, table["t_us"], calibration, seen)
    if calibration.frame_camera:
        warp = FrameWarp(calibration)
        seen &= warp.seen
        sources["rgb"] = map(warp, frame_reader(job).read(table["frame"], warp.halvings))
    kinds, weight, exposures = [*sources, *["fused"] * (len(sources) == 2)], job.params["rgb_weight"], []
    marks = []
    with ImageTableWriter(job.out / "triplets.parquet", ["frame", "t_us"], kinds) as out:
        rows = zip(table["frame"].tolist(), table["t_us"].tolist(), *sources.values(), strict=True)
        for frame, t_us, *pictures in job.counting(rows, len(table["frame"])):
            if "fused" in kinds:
                event_image, rgb = cv2.cvtColor(pictures[0], cv2.COLOR_GRAY2BGR), pictures[1]
                pictures.append(cv2.addWeighted(event_image, 1 - weight, rgb, weight, 0))
            if "rgb" in kinds:
                exposures.append(exposure_shares(grey(pictures[kinds.index("rgb")][::4, ::4])[seen[::4, ::4]]))
            if kinds == ["rgb"] and pictures[0][::8, ::8].std() > 5:  # blank frames recur by chance
                marks.append((zlib.crc32(pictures[0]) << 31 ^ zlib.adler32(pictures[0]), t_us))
            out.add(frame, t_us, *(_encoded(job, picture) for picture in pictures))
    if kinds == ["rgb"]:  # otherwise the events tell a recording that was added twice
        np.save(job.out / "fingerprints.npy", np.array(marks, np.int64).reshape(-1, 2))
    (job.out / "mask.png").write_bytes(images.sparse_png(seen.astype(np.uint8) * 255))
    dark, bright = np.array(exposures or [(0.0, 0.0)] * len(table["frame"])).T
    write_table(job.out / "exposure.parquet", {"frame": table["frame"], "dark_share": dark, "bright_share": bright})
    if seen.mean() < 0.99:
        job.notes.remark(
            f"The cameras share {seen.mean():.0%} of the image; the mask marks the rest, which has no labels."
        )


def _event_images(job: Job, times_us: Array, calibration: Calibration, seen: Array) -> Iterator[Array]:
    from evmill.events.representations import NO_EVENT
    from evmill.events.representations import grey as paint

    store, warp = filtered_events(job), EventWarp(calibration)
    seen &= warp.seen
    windows = (
        anchored(t_us, round(job.params["window_ms"] * 1000), job.params["anchor"]) for t_us in times_us.tolist()
    )
    return (warp(paint(store.window(*window), store.size), NO_EVENT) for window in windows)


def _encoded(job: Job, picture: Array) -> bytes:
    if picture.ndim == 2:
        return images.sparse_png(picture)
    return images.encode(picture, job.params["image_format"], job.params["jpeg_quality"])
