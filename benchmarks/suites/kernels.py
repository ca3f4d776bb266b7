"""Events a CPU second, beside the fastest peer, on real recordings that are repeated to ten million events."""

import json

import numpy as np

from evmill.arrays import Events
from evmill.events import representations as draw
from evmill.events.filters import BackgroundActivity, Neighbourhood
from evmill.inputs.events.event_files import EventFile
from evmill.inputs.events.source import EventOptions
from measuring import run_peer, scratch, table
from support.shared import real
from timing import cpu_seconds

VGA, HD = (640, 480), (1280, 720)


def repeated(name, folder, copies):
    """Time starts again with each copy, which no decoder minds."""
    source = real(f"ev-prophesee/{name}_sample.raw")
    data, start = source.read_bytes(), 0
    while data[start : start + 2] == b"% ":
        start = data.index(b"\n", start) + 1
    (path := folder / f"{name}.raw").write_bytes(data[:start] + data[start:] * copies)
    return path, Events.join(list(EventFile(source, EventOptions())))


def decode(path):
    return sum(map(len, EventFile(path, EventOptions())))


def run():
    with scratch() as folder:
        (evt2, vga), (evt3, hd) = repeated("evt2", folder, 19), repeated("evt3", folder, 46)
        start_us, end_us, windows = int(vga.t[0]), int(vga.t[-1]) + 1, [vga] * 5
        for number, events in enumerate(windows):
            np.save(folder / f"vga-{number}.npy", events.records())
        np.save(folder / "hd-0.npy", hd.records())

        def on_windows(function, *more):
            return len(vga) * len(windows), lambda: sum(len(function(events, VGA, *more)) for events in windows)

        ours = {
            "evt2": (decode(evt2), lambda: decode(evt2)),
            "evt3": (decode(evt3), lambda: decode(evt3)),
            "counts": on_windows(draw.counts),
            "voxel_grid": on_windows(draw.voxel_grid, start_us, end_us, 5),
            "time_surface": on_windows(draw.time_surface, end_us, 20_000),
            "background": (len(hd), lambda: BackgroundActivity(HD, 2000)(hd)),
            "neighbourhood": (len(vga), lambda: Neighbourhood(VGA, 5, 5000, 30)(vga)),
        }
        # A shared machine's speed drifts, so the two sides take turns, and each keeps its best.
        own, theirs, rows = {}, {}, []
        for _ in range(3):
            for task, peers in json.loads(run_peer("kernels.py", folder)).items():
                theirs[task] = {peer: min(took_s, theirs.get(task, peers)[peer]) for peer, took_s in peers.items()}
            own = {task: min(cpu_seconds(work), own.get(task, np.inf)) for task, (_, work) in ours.items()}
        for task, (count, _) in ours.items():
            own_s, peers = own[task], theirs.get(task)
            best = peers and min(peers, key=peers.get)
            beside = (best, count / peers[best] / 1e6, peers[best] / own_s) if peers else ("", "", "")
            rows.append((task, count / own_s / 1e6, *beside))
        table(["Kernel", "M events/s", "Fastest peer", "Its M events/s", "Ratio"], rows)
