"""The papers' load: 2.5 M events a second at 640x480, and 1920x1200 JPEG frames at 25 Hz.

Two simulated seconds of driving are played over and over. The frames carry grain, which makes them as large as real
ones, and the events are thinned to the rate.
"""

import os
import pickle
from functools import cache

import cv2
import numpy as np

from evmill.arrays import Events, trigger_table
from evmill.inputs.events.prophesee.raw_writer import RawWriter
from evmill.simulation.rigs import Scenario, SimulatedRig
from measuring import WORK

SIZE, LOOP_US, RATE_HZ = (640, 480), 2_000_000, 2_500_000
NO_TRIGGERS = trigger_table([], [], [])


@cache
def loop():
    """Its events, its encoded frames with their times, and the homography."""
    if not (path := WORK / "loop.pickle").exists():
        rig = SimulatedRig(Scenario(2.02, 2, drives=True, event_size=SIZE, frame_size=(1920, 1200), scale=0.4))
        rng, events = np.random.default_rng(0), Events.join([part for _, part, _ in rig.events()]).between(0, LOOP_US)
        events = events[np.sort(rng.choice(len(events), RATE_HZ * LOOP_US // 10**6, replace=False))]
        grainy = (cv2.add(frame, rng.normal(0, 2, frame.shape), dtype=cv2.CV_8U) for frame in rig.frames())
        jpegs = [bytes(cv2.imencode(".jpg", frame, [cv2.IMWRITE_JPEG_QUALITY, 90])[1]) for frame in grainy]
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(pickle.dumps((events, jpegs, rig.frame_times_us, rig.calibration.event_H_frame)))
    return pickle.loads(path.read_bytes())


def save_load(folder, seconds, calibrated=True):
    events, jpegs, times_us, event_H_frame = loop()
    (folder / "frames").mkdir(parents=True)
    starts_us = np.arange(0, seconds * 10**6, LOOP_US)
    with (folder / "events.raw").open("wb") as file:
        writer = RawWriter(file, "evt2", SIZE)
        for start_us in starts_us:
            writer.write(Events(events.t + start_us, events.x, events.y, events.p), NO_TRIGGERS)
    for index in range(len(starts_us) * len(jpegs)):
        (folder / "frames" / f"{index:06d}.jpg").write_bytes(jpegs[index % len(jpegs)])
    np.savetxt(folder / "frames.txt", (starts_us[:, None] + times_us).ravel(), fmt="%d")
    if calibrated:
        (folder / "calibration.yaml").write_text(f"event_H_frame: {event_H_frame.tolist()}\n")
    os.sync()
