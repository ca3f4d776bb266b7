"""Brings boxes that have times to the instants of the samples.

An instant here is a time at which the file has boxes, or which it lists as empty. A period is the usual time from one
sample to the next.
"""

from collections import defaultdict, deque
from dataclasses import dataclass

import numpy as np

from evmill.arrays import Array
from evmill.errors import EvmillError, Notes
from evmill.inputs.boxes.records import Box, BoxFile, FileBox, drain
from evmill.labels.importing.numbering import Recorded, by_instant

_LONE_SAMPLE_PERIOD_US = 40_000
"""The period that is assumed for a sequence with a single sample: that of 25 Hz."""
_MAX_INTERPOLATED_STEPS = 1.5
"""Boxes are interpolated between instants at most this many of the file's usual steps apart, so not over a gap."""
_SPARSE_PERIODS = 1.02
"""A file whose usual step is over this many periods is sparser than the samples. The 2% allow for jitter."""
_MIN_SHARE_INSIDE = 0.98
"""A time origin fits if this share of the instants lies within the events. A few stray boxes do not rule it out."""
_MARGIN_PERIODS = 2
"""An instant counts as within the events up to this many periods before their start or after their end."""
_MIN_SHARE_ON_SAMPLES = 0.5
"""If more than this share of the instants are exactly the times of samples, the file is on the samples' clock."""

_BoxesByTime = defaultdict[int, list[FileBox]]


@dataclass(frozen=True)
class _SampleInstants:
    """Samples, each with the file's two instants around it. All times are in µs on the file's clock."""

    frames: Array
    t_us: Array
    nearest_us: Array
    other_us: Array
    """The instant on the sample's other side, if it has one."""

    def select(self, rows: Array) -> "_SampleInstants":
        return _SampleInstants(self.frames[rows], self.t_us[rows], self.nearest_us[rows], self.other_us[rows])


def at_samples(
    found: BoxFile, recorded: Recorded, offset_us: int | None, gaps: str | None, notes: Notes
) -> tuple[list[FileBox], Array]:
    """Takes the boxes out of `found`, and gives them with a frame for `image`, and the frames that are labelled.

    A sample takes the boxes of the nearest instant within half a period, each moved along its track to the sample's
    time. `offset_us` is added to the file's times; None has it worked out. `gaps` says whether a sample that has no
    such instant is `empty` or `unlabelled`.
    """
    if not found.images:
        return [], np.empty(0, np.int64)
    exact = by_instant(found, recorded) if offset_us is None else {}
    if exact:
        boxes = [box._replace(image=exact[box.image]) for box in drain(found.boxes)]
        return boxes, np.array(sorted(exact.values()))

    instants_us = np.array(sorted(map(int, found.images)), np.int64)
    period_us = _median_step(recorded.t_us) or _LONE_SAMPLE_PERIOD_US
    if offset_us is None:
        offset_us = _time_origin(found, instants_us, recorded, period_us, notes)
    samples = _instants_around(recorded.samples, recorded.t_us - offset_us, instants_us)
    is_near = np.abs(samples.nearest_us - samples.t_us) <= period_us / 2
    if not is_near.any():
        raise _no_common_time(found, instants_us + offset_us, recorded.t_us)

    by_time: _BoxesByTime = defaultdict(list)
    for box in drain(found.boxes):
        by_time[int(box.image)].append(box)
    near_samples = samples.select(is_near)
    is_outside = (instants_us < samples.t_us[0] - period_us / 2) | (instants_us > samples.t_us[-1] + period_us / 2)
    outside = _count_boxes(by_time, instants_us[is_outside])
    notes.drop(found.path, outside, "boxes", "they lie outside the samples' time; see `time_offset_us`")
    unused = _count_boxes(by_time, np.setdiff1d(instants_us[~is_outside], near_samples.nearest_us))
    notes.drop(found.path, unused, "boxes", "another labelled instant lies nearer to each sample", quiet=True)

    step_us = _median_step(instants_us)
    boxes = _take_boxes(by_time, near_samples, step_us)
    is_in_gap = ~is_near & (samples.t_us >= instants_us[0]) & (samples.t_us <= instants_us[-1])
    if _are_gaps_empty(found, gaps, int(is_in_gap.sum()), step_us, period_us, notes):
        return boxes, recorded.samples[is_near | is_in_gap]
    return boxes, recorded.samples[is_near]


def _instants_around(frames: Array, t_us: Array, instants_us: Array) -> _SampleInstants:
    """Finds the two instants around each sample's time. Of two that are equally near, the earlier is the nearest."""
    after = np.searchsorted(instants_us, t_us).clip(max=len(instants_us) - 1)
    after_us = instants_us[after]
    before_us = instants_us[(after - 1).clip(0)]
    is_after_nearer = np.abs(after_us - t_us) < np.abs(before_us - t_us)
    nearest_us = np.where(is_after_nearer, after_us, before_us)
    other_us = np.where(is_after_nearer, before_us, after_us)
    return _SampleInstants(frames, t_us, nearest_us, other_us)


def _take_boxes(by_time: _BoxesByTime, samples: _SampleInstants, step_us: float) -> list[FileBox]:
    """Gives the boxes of each sample's nearest instant, interpolated towards those of their tracks at the other.

    The instants that no later sample needs are removed from `by_time`, which frees their boxes.
    """
    rows = np.column_stack([samples.frames, samples.t_us, samples.nearest_us, samples.other_us])
    held_us = deque(sorted(by_time))
    boxes = []
    for frame, t_us, nearest_us, other_us in rows.tolist():
        before_us, after_us = sorted((nearest_us, other_us))
        while held_us and held_us[0] < before_us:
            del by_time[held_us.popleft()]

        partners = {}
        if before_us < t_us < after_us and after_us - before_us <= _MAX_INTERPOLATED_STEPS * step_us:
            partners = {box.track_id: box for box in by_time[other_us] if box.track_id >= 0}
        for box in by_time[nearest_us]:
            place = box.box
            if box.track_id in partners:
                share = (t_us - nearest_us) / (other_us - nearest_us)
                place = _interpolate(place, partners[box.track_id].box, share)
            boxes.append(box._replace(image=frame, box=place))
    return boxes


def _interpolate(start: Box, end: Box, share: float) -> Box:
    """Gives the box that lies a share of the way from one box to another."""
    left, top, width, height = (first + share * (last - first) for first, last in zip(start, end, strict=True))
    return left, top, width, height


def _count_boxes(by_time: _BoxesByTime, instants_us: Array) -> int:
    return sum(len(by_time[t_us]) for t_us in instants_us.tolist())


def _are_gaps_empty(
    found: BoxFile, gaps: str | None, samples_in_gaps: int, step_us: float, period_us: float, notes: Notes
) -> bool:
    """Tells whether the samples between the file's instants hold no object, as opposed to being unlabelled."""
    if gaps is not None:
        return gaps != "unlabelled"
    if samples_in_gaps and step_us > _SPARSE_PERIODS * period_us:
        notes.omitted(
            f"{found.path} has boxes every {step_us / 1000:g} ms, so {samples_in_gaps:,} samples stay unlabelled."
        )
        return False
    return not found.lists_empty_images


def _no_common_time(found: BoxFile, instants_us: Array, samples_us: Array) -> EvmillError:
    """Makes the error for a file that has no instant near any sample. Both times are on the samples' clock."""
    return EvmillError(
        f"{found.path}: the boxes run from {instants_us[0]:,} to {instants_us[-1]:,} µs, but the "
        f"samples from {samples_us[0]:,} to {samples_us[-1]:,} µs. If they are this recording's labels, set "
        "`time_offset_us` or `time_unit` under `labels`."
    )


def _median_step(t_us: Array) -> float:
    """Gives the usual time in µs from one of these rising times to the next, or 0 for a single one."""
    return float(np.median(np.diff(t_us))) if len(t_us) > 1 else 0.0


def _time_origin(found: BoxFile, instants_us: Array, recorded: Recorded, period_us: float, notes: Notes) -> int:
    """Gives the µs to add to the file's times: the time of the first event if they count from it, or else 0.

    Prophesee's tools shift a recording to start at 0, and so do the labels that are made with them.
    """
    start_us, end_us = recorded.events_us or (0, 0)
    if abs(start_us) <= period_us / 2:
        return 0
    if np.isin(instants_us, recorded.t_us).mean() > _MIN_SHARE_ON_SAMPLES:
        return 0

    earliest_us = start_us - _MARGIN_PERIODS * period_us
    latest_us = end_us + _MARGIN_PERIODS * period_us
    if not _lie_within(instants_us + start_us, earliest_us, latest_us):
        return 0
    if _lie_within(instants_us, earliest_us, latest_us):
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


def _lie_within(times_us: Array, earliest_us: float, latest_us: float) -> bool:
    """Tells whether nearly all of these times lie between two others."""
    is_inside = (times_us >= earliest_us) & (times_us <= latest_us)
    return bool(is_inside.mean() >= _MIN_SHARE_INSIDE)
