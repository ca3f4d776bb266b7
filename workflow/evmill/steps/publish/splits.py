"""Gives each sample of one sequence its split. This depends on no other sequence, so adding one moves nothing."""

from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BaseModel

from evmill.arrays import Array
from evmill.artifacts.alignment import Samples
from evmill.artifacts.dataset import SequenceSplit
from evmill.artifacts.labels import Labels
from evmill.artifacts.lidar import Depth
from evmill.config.params import Params
from evmill.config.pins import SPLIT_PINS, SplitCuts
from evmill.dataset.split_cuts import cuts_of, split_at
from evmill.dataset.splits import rows_at, split_by_time
from evmill.engine.hashes import digest_of
from evmill.engine.settings import StepSettings
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.engine.wiring import At, When
from evmill.errors import EvmillError
from evmill.events.windows import touch_holes
from evmill.labels.quality.flags import UNSOUND
from evmill.steps.scopes import Dataset, Sequence

_LEAST_GAP_US = 100_000
"""Two splits lie at least this far apart, since exports keep 50 ms of events on each side of each."""


class ByTime(BaseModel):
    """The settings by which a sequence is divided into one block of time for each split."""

    fractions: dict[str, float]
    gap_s: float
    clip_frames: int
    reach_ms: float
    """The longest window of events that one sample draws on."""


class SplitsSettings(StepSettings):
    """The split of one sequence, and the flags that keep samples out. It has either `split` or `by_time`."""

    exclude: list[str]
    """The flags that keep a sample out."""
    events_reach_ms: float | None = None
    """How far from a sample its representations take events, if it has any."""
    split: str | None = None
    """The split of a sequence that is not divided."""
    by_time: ByTime | None = None
    cuts_us: list[int] | None = None
    """The instants at which the sequence was divided before its samples changed."""
    span_us: tuple[int, int] | None = None
    """The times of its first and last sample back then."""

    @classmethod
    def of(cls, sequence: Sequence) -> Self | None:
        if not sequence.is_in_dataset:
            return None
        params = sequence.params
        unsound = {str(flag) for flag in UNSOUND} - sequence.accepted
        exclude = sorted(unsound.union(params.labels.exclude))
        values: dict[str, Any] = {"exclude": exclude}
        if "missing_events" in exclude:
            values["events_reach_ms"] = max(_representation_windows_ms(params), default=None)

        if split := sequence.dataset.splits.chosen.get(sequence.name):
            return cls(**values, split=split)

        stated = params.splits.model_dump(include=set(ByTime.model_fields))
        by_time = ByTime(**stated, reach_ms=_reach_ms(params))
        cuts = _pinned_cuts(sequence)
        if cuts is None or cuts.samples == _samples_key(sequence, cuts.at_us):  # the same samples give the same cuts
            return cls(**values, by_time=by_time)
        return cls(**values, by_time=by_time, cuts_us=cuts.at_us, span_us=cuts.span_us)


@step(Sequence, version=2)
def splits(
    labels: Labels,
    samples: Annotated[Samples | None, When(lambda settings: settings.events_reach_ms)],
    right: Annotated[Labels | None, At(lambda sequence: sequence.views[0].other_side)],
    depth: Annotated[Depth | None, When(lambda settings: settings.by_time)],
    settings: SplitsSettings,
    out: SequenceSplit,
    task: Task,
) -> None:
    """Writes the split of each sample that is in one. Samples in the gaps, or with an excluded flag, are left out."""
    frames = labels.frames.read()
    t_us = frames["t_us"]
    if settings.by_time is None:
        split_names = np.full(len(t_us), settings.split, object)
    else:
        gap_us = _gap_us(t_us, settings.by_time, depth)
        split_names = _divide(t_us, settings.by_time.fractions, gap_us, settings, out, task)

    is_excluded = _is_excluded(t_us, labels, right, samples, settings, task)
    for flag in UNSOUND:
        if flag in settings.exclude:
            continue
        if count := int(_has_flag(labels, flag, t_us).sum()):
            task.notes.stop(flag, f"{count:,} samples with the flag `{flag}` are in the splits.")

    is_kept = (split_names != "") & ~is_excluded
    out.table.write({"frame": frames["frame"][is_kept], "t_us": t_us[is_kept], "split": split_names[is_kept]})


def pin_cuts(dataset: Dataset) -> list[Path]:
    """Stores the cuts of each newly divided sequence in its pin, and gives the files that it wrote.

    With its cuts pinned, a mended or trimmed sequence moves no sample to another split.
    """
    written = []
    for sequence in dataset.sequences:
        job = sequence.jobs.get(SequenceSplit.name)
        if job is None or sequence.name in dataset.splits.chosen or _pinned_cuts(sequence):
            continue
        cuts_file = SequenceSplit(job.folder).cuts
        if not (cuts_file.exists() and job.stamp.exists()):
            continue
        built = cuts_file.read()
        cuts = SplitCuts(
            at_us=built["at_us"],
            span_us=built["span_us"],
            fractions=dataset.params.splits.fractions,
            gap_s=dataset.params.splits.gap_s,
            samples=_samples_key(sequence, built["at_us"]),
        )
        written.append(dataset.splits.add_to_pin(sequence.name, cuts=cuts))
    return written


def _gap_us(t_us: Array, by_time: ByTime, depth: Depth | None) -> float:
    """Gives the gap between two splits: the stated one, or more if samples on its two sides would share any data."""
    period_us = float(np.median(np.diff(t_us))) if len(t_us) > 1 else 0
    events_us = 2000 * by_time.reach_ms  # a window may reach into the gap from each side
    clip_us = by_time.clip_frames * period_us
    lidar_us = depth.info.read()["window_us"] if depth else 0
    return max(by_time.gap_s * 1e6, events_us, clip_us, lidar_us, _LEAST_GAP_US)


def _divide(
    t_us: Array, fractions: dict[str, float], gap_us: float, settings: SplitsSettings, out: SequenceSplit, task: Task
) -> Array:
    """Gives each sample's split, or "" in a gap, by the pinned cuts or else by the fractions. It writes the cuts."""
    if settings.cuts_us is None:
        split_names = split_by_time(t_us, fractions, gap_us)
        cuts_us = cuts_of(t_us, split_names, fractions, gap_us)
        span_us = int(t_us[0]), int(t_us[-1])
    else:
        assert settings.span_us
        cuts_us = settings.cuts_us
        span_us = settings.span_us
        _check_pin_fits(t_us, span_us, task.name)
        split_names = split_at(t_us, cuts_us, fractions, gap_us)

    if cuts_us:
        out.cuts.write({"at_us": cuts_us, "span_us": list(span_us)})
    if in_gaps := int((split_names == "").sum()):
        task.notes.remark(f"{in_gaps:,} samples lie in the {gap_us / 1e6:.2f} s gaps between splits, and are in none.")
    return split_names


def _check_pin_fits(t_us: Array, span_us: tuple[int, int], name: str) -> None:
    """Raises an error if the samples lie wholly outside the span that was divided, as after a change of clock."""
    first_us, last_us = span_us
    if t_us[-1] < first_us or t_us[0] > last_us:
        raise EvmillError(
            f"{SPLIT_PINS / name}.yaml divides {first_us / 1e6:.3f} to {last_us / 1e6:.3f} s, but the samples now "
            f"span {t_us[0] / 1e6:.3f} to {t_us[-1] / 1e6:.3f} s. Delete that file to divide the sequence anew."
        )


def _is_excluded(
    t_us: Array, labels: Labels, right: Labels | None, samples: Samples | None, settings: SplitsSettings, task: Task
) -> Array:
    """Tells for each sample whether a flag keeps it out of the splits, and notes how many each flag drops."""
    is_excluded = np.zeros(len(t_us), bool)
    for flag in settings.exclude:
        is_flagged = _has_flag(labels, flag, t_us)
        if right and flag in UNSOUND:  # both sides share their splits
            is_flagged |= _has_flag(right, flag, t_us)
        if flag == "missing_events" and samples and settings.events_reach_ms:
            reach_us = round(settings.events_reach_ms * 1000)
            is_flagged |= touch_holes(t_us - reach_us, t_us + reach_us, samples.holes_us())

        dropped = int((is_flagged & ~is_excluded).sum())
        why = f"`{flag}` keeps them out of the splits"
        task.notes.drop(task.name, dropped, "samples", why, quiet=flag not in UNSOUND)
        is_excluded |= is_flagged
    return is_excluded


def _has_flag(labels: Labels, flag: str, t_us: Array) -> Array:
    """Tells for each of these instants whether a view's sample there has the flag."""
    frames = labels.frames.read()
    is_flagged = np.array([flag in flags.split() for flags in frames["flags"]])
    flagged_us = frames["t_us"][is_flagged]
    return np.asarray(rows_at(t_us, flagged_us, frames["t_us"]) >= 0)


def _pinned_cuts(sequence: Sequence) -> SplitCuts | None:
    """Gives the cuts in a sequence's pin, or None if it has none, or they were made for other fractions or gaps."""
    pin = sequence.dataset.splits.pins.get(sequence.name)
    if pin is None or pin.cuts is None:
        return None
    cuts = pin.cuts
    stated = sequence.params.splits
    if cuts.fractions != stated.fractions or cuts.gap_s != stated.gap_s:
        return None

    split_count = sum(map(bool, stated.fractions.values()))
    if len(cuts.at_us) != split_count - 1 or cuts.at_us != sorted(cuts.at_us):
        raise EvmillError(f"{SPLIT_PINS / sequence.name}.yaml: `at_us` must rise, with one instant between two splits.")
    return cuts


def _samples_key(sequence: Sequence, cuts_us: list[int]) -> str:
    """Gives a digest of all that decides where a first division falls, and of the cuts, which a user may move."""
    jobs = [sequence.find("samples"), sequence.find("depth")]
    keys = [job.key for job in jobs if job]
    return digest_of([keys, cuts_us, _reach_ms(sequence.params), sequence.params.splits.clip_frames])[:12]


def _reach_ms(params: Params) -> float:
    """Gives the longest window of events that any picture or representation of a sample takes."""
    return max(params.triplets.window_ms, *params.event_images.windows_ms, *_representation_windows_ms(params), 0)


def _representation_windows_ms(params: Params) -> list[float]:
    """Gives the lengths of the windows of all representations."""
    windows_ms: list[float] = []
    for representation in params.representations:
        windows_ms += representation.ranges_ms or [representation.window_ms]
    return windows_ms
