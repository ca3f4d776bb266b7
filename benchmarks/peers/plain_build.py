"""What a careful one-off script makes of a recording with the peer libraries, on two cores.

It writes the events, the 10, 20 and 30 ms images, the triplets and the splits, in evmill's file types. It drops hot
pixels but not flicker, and it checks, hashes and versions nothing.
"""

import json
import sys
from concurrent.futures import ProcessPoolExecutor
from itertools import count
from pathlib import Path

import cv2
import h5py
import hdf5plugin
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from evutils.dense import frame_gray
from evutils.io import EventReader

RAW, OUT = map(Path, sys.argv[1:])
WIDTH, HEIGHT, SLICE_US = 640, 480, 600_000
TIMES_US = np.loadtxt(RAW / "frames.txt", np.int64)


def slices():
    return zip(count(0, SLICE_US), EventReader(RAW / "events.raw", delta_t=SLICE_US))


def store_events():
    totals = np.zeros(WIDTH * HEIGHT, np.int64)
    with h5py.File(OUT / "events.h5", "w") as file:
        for name, dtype in zip("txyp", ("u4", "u2", "u2", "u1"), strict=True):
            file.create_dataset(name, (0,), dtype, maxshape=(None,), chunks=(1 << 16,), **hdf5plugin.Blosc("lz4"))
        for _, events in slices():
            for name, column in file.items():
                column.resize((len(column) + len(events),))
                column[-len(events) :] = events[name].astype(column.dtype)
            totals += np.bincount(events.y.astype(np.int32) * WIDTH + events.x, minlength=len(totals))
    return (totals > totals.mean() + 10 * totals.std()).reshape(HEIGHT, WIDTH)


def picture(events, start_us, end_us, hot):
    image = frame_gray(events[slice(*np.searchsorted(events.t, [start_us, end_us]))], WIDTH, HEIGHT)
    image[hot] = 128
    return image


def window_images(hot, part):
    schema = pa.schema([("image", pa.binary())])
    writers = {ms: pq.ParquetWriter(OUT / f"{ms}ms-{part}.parquet", schema, compression="none") for ms in (10, 20, 30)}
    for start_us, events in (entry for i, entry in enumerate(slices()) if i % 2 == part):
        for ms, writer in writers.items():
            starts = range(start_us, start_us + SLICE_US, 1000 * ms)
            pngs = [bytes(cv2.imencode(".png", picture(events, t, t + 1000 * ms, hot))[1]) for t in starts]
            writer.write_table(pa.table({"image": pngs}))
    for writer in writers.values():
        writer.close()


def triplets(hot, part):
    event_H_half = np.array(json.loads((RAW / "calibration.yaml").read_text().partition(":")[2])) @ np.diag([2, 2, 1])
    schema = pa.schema([(name, pa.binary()) for name in ("event_image", "rgb", "fused")])
    with pq.ParquetWriter(OUT / f"triplets-{part}.parquet", schema, compression="none") as writer:
        for start_us, events in (entry for i, entry in enumerate(slices()) if i % 2 == part):
            for frame in range(*np.searchsorted(TIMES_US, [start_us, start_us + SLICE_US])):
                half = cv2.imread(str(RAW / "frames" / f"{frame:06d}.jpg"), cv2.IMREAD_REDUCED_COLOR_2)
                rgb = cv2.warpPerspective(half, event_H_half, (WIDTH, HEIGHT))
                grey = picture(events, TIMES_US[frame] - 5000, TIMES_US[frame], hot)
                fused = cv2.addWeighted(cv2.cvtColor(grey, cv2.COLOR_GRAY2BGR), 0.5, rgb, 0.5, 0)
                files = map(cv2.imencode, (".png", ".jpg", ".jpg"), (grey, rgb, fused))
                writer.write_table(pa.table([[bytes(data)] for _, data in files], schema=schema))


if __name__ == "__main__":
    cv2.setNumThreads(1)
    OUT.mkdir()
    hot_pixels = np.nonzero(store_events())
    with ProcessPoolExecutor(2) as pool:
        for task in [pool.submit(work, hot_pixels, part) for work in (triplets, window_images) for part in (0, 1)]:
            task.result()
    blocks = np.searchsorted([0.7, 0.85], np.arange(len(TIMES_US)) / len(TIMES_US))
    pq.write_table(pa.table({"split": np.array(["train", "val", "test"])[blocks]}), OUT / "splits.parquet")
