"""Simulated rigs with the faults of real ones: wrong clocks, mirrors, turned cameras and rolling shutters."""

from dataclasses import dataclass, replace
from functools import partial

import cv2
import numpy as np

from evmill.arrays import Events
from evmill.artifacts.alignment import Samples
from evmill.artifacts.images import GridFrames
from evmill.artifacts.sensors import StoredEvents
from evmill.events.representations import signed_sum
from evmill.geometry.orientation import Orientation
from evmill.geometry.transforms import map_points
from evmill.geometry.warp import EventWarp
from evmill.simulation.rigs import SimulatedRig
from support.recordings import Recording, trial_rig

FAULTS = ("whole frames", "part of a frame", "slip", "mirror or turn", "rolling shutter")
_BANDS = 10


@dataclass(frozen=True)
class FaultyRig:
    recording: Recording
    true_us: np.ndarray
    faults: list


def faulty_rig(seed):
    """Of every five rigs two are sound, two have one fault, and one has two."""
    rng = np.random.default_rng([seed, 2])
    recording = trial_rig(seed)
    true_us = recording.t_us
    faults = rng.choice(FAULTS, (0, 0, 1, 1, 2)[seed % 5], replace=False).tolist()
    period_us = int(true_us[1] - true_us[0])
    errors_us = np.zeros_like(true_us)
    if "whole frames" in faults:
        errors_us += period_us * rng.choice([-3, -2, -1, 1, 2, 3])
    if "part of a frame" in faults:
        errors_us += round(period_us * rng.uniform(0.25, 0.6) * rng.choice([-1, 1]))
    if "slip" in faults:
        errors_us[round(len(true_us) * rng.uniform(0.3, 0.7)) :] += period_us
    if "rolling shutter" in faults:
        recording = replace(recording, frames=rolling_frames(recording.scenario, rng.uniform(15_000, 35_000)))
    if "mirror or turn" in faults:
        recording = with_events_turned(recording, Orientation.every()[rng.integers(1, 8)])
    return FaultyRig(replace(recording, t_us=true_us + errors_us), true_us, faults)


def rolling_frames(scenario, readout_us):
    """Each band of rows is rendered at its own time."""
    rig = SimulatedRig(scenario)
    true_us, bands = rig.frame_times_us, []
    for number, rows in enumerate(np.array_split(np.arange(scenario.frame_size[1]), _BANDS)):
        rig.frame_times_us = true_us + round(readout_us * ((number + 0.5) / _BANDS - 0.5))
        bands.append([frame[rows] for frame in rig.frames()])
    return [np.vstack(parts) for parts in zip(*bands, strict=True)]


def with_events_turned(recording, orientation):
    turned_H_raw, events = orientation.matrix(recording.size), recording.events
    x, y = np.rint(map_points(turned_H_raw, np.column_stack([events.x, events.y]).astype(float))).T

    unbend = partial(_unbend_turned, recording.event_unbend, np.linalg.inv(turned_H_raw))
    turned = Events.of(events.t, x, y, events.p)
    return replace(recording, events=turned, size=orientation.size(recording.size), event_unbend=unbend)


def _unbend_turned(unbend, raw_H_turned, pixels):
    return unbend(map_points(raw_H_turned, pixels))


def agreement(project, name):
    """The mean correlation of the events between two samples with the change of their frames; None if it stopped."""
    pictures, samples = GridFrames(project.built / "triplets" / name), Samples(project.built / "samples" / name)
    if not pictures.images.exists():
        return None
    store, warp = StoredEvents(project.built / "events" / name).open(), EventWarp(samples.calibration.read())
    t_us, mask, found = samples.table.read()["t_us"], cv2.imread(str(pictures.mask.path), 0) > 0, []
    for row in range(len(t_us) - 1):
        events = warp(signed_sum(store.window(t_us[row], t_us[row + 1]), store.size))
        before, after = (np.log(pictures.grey(own) + np.float32(10)) for own in (row, row + 1))
        found.append(np.corrcoef(*(cv2.GaussianBlur(own, (0, 0), 1)[mask] for own in (events, after - before)))[0, 1])
    return float(np.mean(found))
