"""The peers' CPU seconds on the files in a folder, as JSON."""

import json
import sys
from datetime import timedelta
from pathlib import Path

import dv_processing as dv
import eventcv
import evt3
import numpy as np
from evutils import dense
from evutils.io import EventReader
from evutils.types import EventArray

sys.path.append(str(Path(__file__).parents[1]))
from timing import cpu_seconds

FOLDER = Path(sys.argv[1])


def drain(chunks):
    return sum(map(len, chunks))


def decoders(name):
    path = FOLDER / f"{name}.raw"
    works = {"evutils": lambda: drain(EventReader(path, n_events=1 << 18))}
    return works | ({"evt3": lambda: drain(evt3.decode_file_batches(str(path)))} if name == "evt3" else {})


def windows(name, size):
    """Each window in each library's own container, which is made before the clock starts."""
    for path in sorted(FOLDER.glob(f"{name}-*.npy")):
        records = np.load(path)
        columns = [np.ascontiguousarray(records[key]) for key in "txyp"]
        stream = eventcv.from_numpy(np.column_stack(columns), order="txyp", sensor_size=size, time_unit="us")
        yield EventArray(*columns), stream


def dv_filter(store):
    noise = dv.noise.BackgroundActivityNoiseFilter((1280, 720), timedelta(microseconds=2000))
    noise.accept(store)
    return noise.generateEvents()


def main():
    arrays, streams = zip(*windows("vga", (640, 480)), strict=True)
    ((wide, wide_stream),), store = windows("hd", (1280, 720)), dv.EventStore()
    for t, x, y, p in zip(wide.t.tolist(), wide.x.tolist(), wide.y.tolist(), wide.p.tolist(), strict=True):
        store.push_back(t, x, y, bool(p))
    works = {
        "evt2": decoders("evt2"),
        "evt3": decoders("evt3"),
        "counts": {
            "evutils": lambda: drain(dense.histogram(events, 640, 480) for events in arrays),
            "eventcv": lambda: all(stream.count() is not None for stream in streams),
        },
        "voxel_grid": {"eventcv": lambda: all(stream.voxel(bins=5, window_ms=50) is not None for stream in streams)},
        "time_surface": {
            "evutils": lambda: drain(dense.timesurface(events, 640, 480, 20_000) for events in arrays),
            "eventcv": lambda: all(stream.tsurf(tau_ms=20) is not None for stream in streams),
        },
        "background": {
            "dv-processing": lambda: dv_filter(store),
            "eventcv": lambda: wide_stream.background_activity_filter(2000),
        },
    }
    print(json.dumps({task: {peer: cpu_seconds(work) for peer, work in by.items()} for task, by in works.items()}))


main()
