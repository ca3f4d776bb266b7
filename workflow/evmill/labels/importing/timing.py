"""Boxes that have times, brought to the instants of the samples."""

from collections import defaultdict

import numpy as np

from evmill.arrays import Array
from evmill.errors import EvmillError, Notes
from evmill.inputs.boxes.records import BoxFile, FileBox
from evmill.labels.importing.numbering import Recorded, by_instant

_NEARLY_ALL = 0.98
_LONE_SAMPLE_US = 40_000


def at_samples(
    found: BoxFile, recorded: Recorded, offset_us: int | None, gaps: str | None, notes: Notes
) -> tuple[list[FileBox], Array]:
    """The boxes, with a frame for `image`, and the frames that count as labelled.

    A sample takes the labelled instant within half a period of it, and moves each box along its track to its own time.
    """
    if not found.images:
        return [], np.empty(0, np.int64)
    if offset_us is None and (exact := by_instant(found, recorded)):
        return [box._replace(image=exact[box.image]) for box in found.boxes], np.array(sorted(exact.values()))
    own_us = np.array(sorted(map(int, found.images)), np.int64)
    period_us = _median_step(recorded.t_us) or _LONE_SAMPLE_US
    if offset_us is None:
        offset_us = _time_origin(found, own_us, recorded, period_us, notes)
    wanted_us = recorded.t_us - offset_us
    after = np.searchsorted(own_us, wanted_us).clip(max=len(own_us) - 1)
    before = (after - 1).clip(0)
    is_after = np.abs(own_us[after] - wanted_us) < np.abs(own_us[before] - wanted_us)
    nearest, other = np.where(is_after, after, before), np.where(is_after, before, after)
    is_near = np.abs(own_us[nearest] - wanted_us) <= period_us / 2
    if not is_near.any():
        raise EvmillError(
            f"{found.path}: the boxes run from {own_us[0] + offset_us:,} to {own_us[-1] + offset_us:,} µs, but the "
            f"samples from {recorded.t_us[0]:,} to {recorded.t_us[-1]:,} µs. If they are this recording's labels, set "
            "`time_offset_us` or `time_unit` under `labels`."
        )
    by_time: dict[int, list[FileBox]] = defaultdict(list)
    for box in found.boxes:
        by_time[int(box.image)].append(box)
    beat_us, boxes = _median_step(own_us), []
    rows = np.column_stack([recorded.samples, wanted_us, own_us[nearest], own_us[other]])[is_near]
    for frame, t_us, near_us, far_us in rows.tolist():
        is_between = min(near_us, far_us) < t_us < max(near_us, far_us) and abs(far_us - near_us) <= 1.5 * beat_us
        partners = {box.track_id: box for box in by_time[far_us] if box.track_id >= 0} if is_between else {}
        for box in by_time[near_us]:
            if partner := partners.get(box.track_id):
                box = _towards(box, partner, (t_us - near_us) / (far_us - near_us))
            boxes.append(box._replace(image=frame))
    is_outside = (own_us < wanted_us[0] - period_us / 2) | (own_us > wanted_us[-1] + period_us / 2)
    outside = sum(len(by_time[t_us]) for t_us in own_us[is_outside].tolist())
    notes.drop(found.path, outside, "boxes", "they lie outside the samples' time; see `time_offset_us`")
    unused = sum(len(by_time[t_us]) for t_us in np.setdiff1d(own_us[~is_outside], rows[:, 2]).tolist())
    notes.drop(found.path, unused, "boxes", "another labelled instant lies nearer to each sample", quiet=True)
    is_within = (wanted_us >= own_us[0]) & (wanted_us <= own_us[-1])
    if gaps is None and beat_us > 1.02 * period_us and (between := int((is_within & ~is_near).sum())):
        gaps = "unlabelled"
        notes.omitted(f"{found.path} has boxes every {beat_us / 1000:g} ms, so {between:,} samples stay unlabelled.")
    if gaps == "unlabelled" or (gaps is None and found.lists_empty_images):
        return boxes, recorded.samples[is_near]
    return boxes, recorded.samples[is_near | is_within]


def _median_step(t_us: Array) -> float:
    return float(np.median(np.diff(t_us))) if len(t_us) > 1 else 0.0


def _towards(box: FileBox, partner: FileBox, share: float) -> FileBox:
    x, y, width, height = (ours + share * (theirs - ours) for ours, theirs in zip(box.box, partner.box, strict=True))
    return box._replace(box=(x, y, width, height))


def _time_origin(found: BoxFile, own_us: Array, recorded: Recorded, period_us: float, notes: Notes) -> int:
    """Prophesee's tools shift a recording to start at 0, and so do the labels that are made with them."""
    start_us, end_us = recorded.events_us or (0, 0)
    if abs(start_us) <= period_us / 2 or np.isin(own_us, recorded.t_us).mean() > 0.5:
        return 0

    def fits(offset_us: int) -> bool:
        times_us = own_us + offset_us
        is_inside = (times_us >= start_us - 2 * period_us) & (times_us <= end_us + 2 * period_us)
        return bool(is_inside.mean() >= _NEARLY_ALL)

    if not fits(start_us):
        return 0
    if fits(0):
        notes.stop(
            "clock",
            f"{found.path}: its times fit the events' own clock, and also their start. If they count from the "
            f"first event, as those of Prophesee's tools do, set `time_offset_us: {start_us}` under `labels`; "
            "if not, set it to 0.",
        )
        return 0
    notes.mended(
        f"{found.path}: its boxes start before the first event, and fit the recording if they count from it, so "
        f"{start_us:,} µs are added to their times. `time_offset_us` under `labels` sets another origin."
    )
    return start_us
