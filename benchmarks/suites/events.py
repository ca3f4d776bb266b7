"""What the default filters remove from simulated streets, and how well clocks are found."""

from dataclasses import replace

import numpy as np

from evmill.calibration.clocks.pulses import match_pulses
from evmill.calibration.targetless import align_clock
from measuring import table
from support.noise import removed_shares
from support.recordings import random_rig


def run():
    rows = []
    for name, flicker_hz, night in (("Night, 100 Hz", 100, True), ("Night, 120 Hz", 120, True), ("Day", 100, False)):
        shares = [removed_shares(seed, flicker_hz, night) for seed in range(4)]
        rows.append([name, *(_span([s[kind] for s in shares if kind in s]) for kind in ("flicker", "hot", "object"))])
    table(["Scene", "Flicker removed", "Hot-pixel events removed", "Object events removed"], rows)
    errors_us = {"Triggers": map(_by_triggers, range(20)), "Scene activity": map(_by_activity, range(4))}
    table(["Clock from", "Largest error, µs"], [(name, float(max(errors))) for name, errors in errors_us.items()])


def _span(shares):
    return f"{100 * min(shares):.1f} to {max(shares):.1%}" if shares else ""


def _by_triggers(seed):
    """Ten seconds at 25 Hz, with 100 µs of jitter on the stamps, up to 200 ppm of drift, and three of each lost."""
    rng, pulses_us = np.random.default_rng(seed), 40_000 * np.arange(1, 251)
    frames_us, kept_us = (np.delete(pulses_us, rng.integers(1, 249, 3)) for _ in range(2))
    clock_us = np.rint(frames_us * (1 + rng.uniform(-2e-4, 2e-4))).astype(np.int64) + 10**15
    clock = match_pulses(clock_us + rng.normal(0, 100, len(clock_us)).astype(np.int64), kept_us).clock
    return np.abs(clock.to_events(clock_us) - frames_us).max()


def _by_activity(seed):
    offset_us, recording = int(np.random.default_rng(seed).uniform(-5e5, 5e5)), random_rig(seed).cleaned()
    late = replace(recording, t_us=recording.t_us - offset_us)
    return abs(align_clock(late.evidence(), late.event_H_frame, late.offsets_to_try()).alignment.offset_us - offset_us)
