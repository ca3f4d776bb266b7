"""Each sample's event image, its frame in the same view, and their blend (TUMTraf Event, eq. 10)."""

import zlib
from collections.abc import Callable, Iterator
from functools import partial

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.events.windows import anchored
from evmill.formats.frames import images
from evmill.geometry.rig import Calibration
from evmill.geometry.warp import EventWarp, FrameWarp, grey
from evmill.labels.exposure import exposure_shares
from evmill.steps._frames import frame_reader
from evmill.steps._inputs import filtered_events, samples
from evmill.steps.job import Job
from evmill.storage.tables import ImageTableWriter, write_table
from evmill.threads import in_threads


def run(job: Job) -> None:
    table, calibration = samples(job)
    seen, sources = np.ones(calibration.grid_size[::-1], bool), {}
    if calibration.event_camera:
        sources["event_image"] = _event_images(job, table["t_us"], calibration, seen)
    if calibration.frame_camera:
        warp = FrameWarp(calibration)
        seen &= warp.seen
        sources["rgb"] = frame_reader(job).decoders(table["frame"], warp.halvings)
    kinds, weight = [*sources, *["fused"] * (len(sources) == 2)], job.params["rgb_weight"]

    def triplet(makers: tuple[Callable[[], Array], ...]) -> tuple[list[bytes], tuple[float, float], int | None]:
        """Its files, its shares of dark and bright pixels, and the mark of a frame that has no events."""
        pictures, exposure, mark = [make() for make in makers], (0.0, 0.0), None
        if "rgb" in kinds:
            rgb = pictures[-1] = warp(pictures[-1])
            exposure = exposure_shares(grey(rgb[::4, ::4])[seen[::4, ::4]])
        if "fused" in kinds:
            pictures.append(cv2.addWeighted(cv2.cvtColor(pictures[0], cv2.COLOR_GRAY2BGR), 1 - weight, rgb, weight, 0))
        if kinds == ["rgb"] and rgb[::8, ::8].std() > 5:  # blank frames recur by chance
            mark = zlib.crc32(rgb.data) << 31 ^ zlib.adler32(rgb.data)
        return [_encoded(job, picture) for picture in pictures], exposure, mark

    exposures, marks, triplets = [], [], in_threads(triplet, zip(*sources.values(), strict=True), job.threads)
    with ImageTableWriter(job.out / "triplets.parquet", ["frame", "t_us"], kinds, len(table["frame"])) as out:
        rows = zip(table["frame"].tolist(), table["t_us"].tolist(), triplets, strict=True)
        for frame, t_us, (files, exposure, mark) in job.counting(rows, len(table["frame"])):
            out.add(frame, t_us, *files)
            exposures.append(exposure)
            marks += [(mark, t_us)] * (mark is not None)
    if kinds == ["rgb"]:  # otherwise the events tell a recording that was added twice
        np.save(job.out / "fingerprints.npy", np.array(marks, np.int64).reshape(-1, 2))
    (job.out / "mask.png").write_bytes(images.sparse_png(seen.astype(np.uint8) * 255))
    dark, bright = np.array(exposures).T
    write_table(job.out / "exposure.parquet", {"frame": table["frame"], "dark_share": dark, "bright_share": bright})
    if seen.mean() < 0.99:
        job.notes.remark(
            f"The cameras share {seen.mean():.0%} of the image; the mask marks the rest, which has no labels."
        )


def _event_images(job: Job, times_us: Array, calibration: Calibration, seen: Array) -> Iterator[Callable[[], Array]]:
    from evmill.events.representations import NO_EVENT
    from evmill.events.representations import grey as paint

    store, warp = filtered_events(job), EventWarp(calibration)
    seen &= warp.seen
    windows = (
        anchored(t_us, round(job.params["window_ms"] * 1000), job.params["anchor"]) for t_us in times_us.tolist()
    )
    return (partial(lambda events: warp(paint(events, store.size), NO_EVENT), store.window(*span)) for span in windows)


def _encoded(job: Job, picture: Array) -> bytes:
    if picture.ndim == 2:
        return images.sparse_png(picture)
    return images.encode(picture, job.params["image_format"], job.params["jpeg_quality"])
