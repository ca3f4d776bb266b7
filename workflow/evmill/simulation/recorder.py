"""Writes what a simulated rig records, in real file formats, and apart from that the truth."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from evmill.arrays import Events, trigger_table
from evmill.formats import images
from evmill.formats.box_files import EDGE
from evmill.formats.calibration_file import write_calibration
from evmill.formats.raw_writer import RawWriter
from evmill.formats.stored import dump_json
from evmill.simulation.rigs import ROAD_USERS, SimulatedRig

_EVENT_CLOCK_START_US = 15_000_000  # EVT3's 24-bit time wraps 1.8 s later
_FRAME_CLOCKS = {"shared": (0, 0.0), "trigger": (1_700_000_000_000_000, 40.0), "estimate": (-137_000, 0.0)}
"""For each way to synchronise: how far the frame clock is ahead, and how many ppm faster it runs."""


class Recorder:
    def __init__(self, rig: SimulatedRig, sync: str, encoding: str, progress: Callable[[float], None]) -> None:
        self._rig, self._sync, self._encoding, self._progress = rig, sync, encoding, progress
        ahead_us, drift_ppm = _FRAME_CLOCKS[sync]
        true_us = rig.frame_times_us
        self._stamps_us = true_us + _EVENT_CLOCK_START_US + ahead_us + np.rint(true_us * drift_ppm * 1e-6).astype(int)

    def write_recording(self, folder: Path, with_calibration: bool) -> None:
        rig = self._rig
        (folder / "frames").mkdir(parents=True)
        for index, frame in enumerate(rig.frames()):
            (folder / "frames" / f"{index:06d}.jpg").write_bytes(images.encode(frame, "jpeg", 92))
            self._progress(0.35 * index / len(self._stamps_us))
        rows = "".join(f"{t_us},{rig.exposure_us}\n" for t_us in self._stamps_us)
        (folder / "frames.csv").write_text(f"t_us,exposure_us\n{rows}")
        self._write_events(folder / "events.raw")
        if with_calibration:
            write_calibration(folder / "calibration.yaml", rig.calibration)

    def write_truth(self, folder: Path) -> None:
        """The calibration, and COCO boxes around each road user's visible pixels in the event view."""
        rig = self._rig
        folder.mkdir(parents=True)
        offset_us = int(rig.frame_times_us[0] + _EVENT_CLOCK_START_US - self._stamps_us[0])
        write_calibration(folder / "calibration.yaml", replace(rig.calibration, time_offset_us=offset_us))
        annotations = [
            {
                "image_id": frame,
                "category_id": ROAD_USERS.index(label) + 1,
                "bbox": [x + EDGE, y + EDGE, w, h],
                "track_id": body,
                "moving": bool(moving),
            }
            for frame, t_us in enumerate(rig.frame_times_us.tolist())
            for body, label, x, y, w, h, moving in rig.true_boxes(t_us, rig.view(t_us, of_events=True))
        ]
        content = {
            "images": [{"id": frame, "frame": frame} for frame in range(len(rig.frame_times_us))],
            "categories": [{"id": number, "name": name} for number, name in enumerate(ROAD_USERS, 1)],
            "annotations": annotations,
        }
        (folder / "boxes.json").write_text(dump_json(content, None))

    def _write_events(self, path: Path) -> None:
        """With `sync: trigger`, the frame camera's exposure signal is wired to the trigger input."""
        rig = self._rig
        edges_us = (rig.frame_times_us[:, None] + np.array([-1, 1]) * rig.exposure_us // 2).ravel()
        triggers = trigger_table(edges_us + _EVENT_CLOCK_START_US, 0, np.arange(len(edges_us)) % 2 == 0)
        triggers = triggers if self._sync == "trigger" else triggers[:0]
        with path.open("wb") as file:
            writer = RawWriter(file, self._encoding, rig.scenario.event_size)
            for end_us, events, _ in rig.events():
                due = triggers["t_us"] < end_us + _EVENT_CLOCK_START_US
                writer.write(Events(events.t + _EVENT_CLOCK_START_US, events.x, events.y, events.p), triggers[due])
                triggers = triggers[~due]
                self._progress(0.35 + 0.6 * end_us / (rig.scenario.seconds * 1e6))
