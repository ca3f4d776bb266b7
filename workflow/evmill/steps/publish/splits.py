"""The split of each sample of one sequence. It depends on no other sequence, so adding one moves nothing."""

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
from evmill.dataset.splits import SPLITS, split_by_time
from evmill.engine.hashes import digest_of
from evmill.engine.settings import StepSettings
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.engine.wiring import At, When
from evmill.errors import EvmillError
from evmill.events.windows import touch_holes
from evmill.labels.flags import UNSOUND
from evmill.outputs.exports.index import rows_at
from evmill.steps.scopes import Dataset, Sequence

_LEAST_GAP_US = 100_000  # exports keep 50 ms of events on each side of a block


class ByTime(BaseModel):
    fractions: dict[str, float]
    gap_s: float
    clip_frames: int
    reach_ms: float
    """The gap between two splits must be longer than anything that one sample draws on."""


class SplitsSettings(StepSettings):
    exclude: list[str]
    """The flags that keep a sample out."""
    events_reach_ms: float | None = None
    """How far from a sample its representations take events, if it has any."""
    split: str | None = None
    """Of a sequence that is not divided."""
    by_time: ByTime | None = None
    cuts_us: list[int] | None = None
    span_us: tuple[int, int] | None = None
    """Where it was divided, and what it spanned, before its samples changed."""

    @classmethod
    def of(cls, sequence: Sequence) -> Self | None:
        params = sequence.params
        if not sequence.is_in_dataset:
            return None
        unsound = {str(flag) for flag in UNSOUND} - sequence.accepted
        values: dict[str, Any] = {"exclude": sorted(unsound.union(params.labels.exclude))}
        if "missing_events" in values["exclude"]:
            values["events_reach_ms"] = max(_representations_ms(params), default=None)
        if split := sequence.dataset.splits.chosen.get(sequence.name):
            return cls(**values, split=split)
        by_time = ByTime(**params.splits.model_dump(include=set(ByTime.model_fields)), reach_ms=_reach_ms(params))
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
    frames = labels.frames.read()
    t_us = frames["t_us"]
    if (by_time := settings.by_time) is None:
        splits = np.full(len(t_us), settings.split, object)
    else:
        period_us = float(np.median(np.diff(t_us))) if len(t_us) > 1 else 0
        lidar_us = depth.info.read()["window_us"] if depth else 0
        reach_us = max(2000 * by_time.reach_ms, by_time.clip_frames * period_us, lidar_us, _LEAST_GAP_US)
        gap_us = max(by_time.gap_s * 1e6, reach_us)
        if settings.cuts_us is None:
            splits = split_by_time(t_us, by_time.fractions, gap_us)
            cuts_us, span_us = _cuts(t_us, splits, by_time, gap_us), (int(t_us[0]), int(t_us[-1]))
        else:
            assert settings.span_us
            cuts_us, span_us = settings.cuts_us, settings.span_us
            _check_fit(t_us, span_us, task.name)
            splits = split_at(t_us, cuts_us, [name for name in SPLITS if by_time.fractions.get(name)], gap_us)
        if cuts_us:
            out.cuts.write({"at_us": cuts_us, "span_us": list(span_us)})
        if in_gaps := int((splits == "").sum()):
            task.notes.remark(
                f"{in_gaps:,} samples lie in the {gap_us / 1e6:.2f} s gaps between splits, and are in none."
            )
    is_excluded = np.zeros(len(t_us), bool)
    for flag in settings.exclude:
        is_flagged = _flagged(labels, flag, t_us)
        if right and flag in UNSOUND:  # both sides share their splits
            is_flagged |= _flagged(right, flag, t_us)
        if flag == "missing_events" and samples and settings.events_reach_ms:
            around_us = round(settings.events_reach_ms * 1000)
            is_flagged |= touch_holes(t_us - around_us, t_us + around_us, samples.holes_us())
        why = f"`{flag}` keeps them out of the splits"
        task.notes.drop(task.name, int((is_flagged & ~is_excluded).sum()), "samples", why, quiet=flag not in UNSOUND)
        is_excluded |= is_flagged
    for check in UNSOUND:
        if check not in settings.exclude and (count := int(_flagged(labels, check, t_us).sum())):
            task.notes.stop(check, f"{count:,} samples with the flag `{check}` are in the splits.")
    kept = (splits != "") & ~is_excluded
    out.table.write({"frame": frames["frame"][kept], "t_us": t_us[kept], "split": splits[kept]})


def _flagged(labels: Labels, flag: str, t_us: Array) -> Array:
    """Gives True for each of these instants at which a view's sample has the flag."""
    frames = labels.frames.read()
    has_flag = np.array([flag in flags.split() for flags in frames["flags"]])
    return np.asarray(rows_at(t_us, frames["t_us"][has_flag], frames["t_us"]) >= 0)


def split_at(t_us: Array, cuts_us: list[int], names: list[str], gap_us: float) -> Array:
    """Samples less than half a gap from a cut get an empty string."""
    splits = np.array(names, object)[np.searchsorted(cuts_us, t_us)]
    for cut_us in cuts_us:
        splits[np.abs(t_us - cut_us) < gap_us / 2 - 1] = ""
    return splits


def pin_cuts(dataset: Dataset) -> list[Path]:
    """Ties each division to its instants, so that a mended or trimmed sequence moves no sample to another split."""
    written, settings = [], dataset.params.splits
    for sequence in dataset.sequences:
        job = sequence.jobs.get(SequenceSplit.name)
        if job is None or sequence.name in dataset.splits.chosen or _pinned_cuts(sequence):
            continue
        stored = SequenceSplit(job.folder).cuts
        if stored.exists() and job.stamp.exists():
            found = stored.read()
            cuts = SplitCuts(
                at_us=found["at_us"],
                span_us=found["span_us"],
                fractions=settings.fractions,
                gap_s=settings.gap_s,
                samples=_samples_key(sequence, found["at_us"]),
            )
            written.append(dataset.splits.add_to_pin(sequence.name, cuts=cuts))
    return written


def _pinned_cuts(sequence: Sequence) -> SplitCuts | None:
    """Other fractions or another gap ask for a new division."""
    pin, settings = sequence.dataset.splits.pins.get(sequence.name), sequence.params.splits
    if pin is None or pin.cuts is None or (pin.cuts.fractions, pin.cuts.gap_s) != (settings.fractions, settings.gap_s):
        return None
    if len(pin.cuts.at_us) != sum(map(bool, settings.fractions.values())) - 1 or pin.cuts.at_us != sorted(
        pin.cuts.at_us
    ):
        raise EvmillError(f"{SPLIT_PINS / sequence.name}.yaml: `at_us` must rise, with one instant between two splits.")
    return pin.cuts


def _samples_key(sequence: Sequence, cuts_us: list[int]) -> str:
    """Of all that decides where a first division falls, and of the cuts, so that moving one by hand counts."""
    keys = [job.key for name in ("samples", "depth") if (job := sequence.find(name))]
    return digest_of([keys, cuts_us, _reach_ms(sequence.params), sequence.params.splits.clip_frames])[:12]


def _reach_ms(params: Params) -> float:
    return max(params.triplets.window_ms, *params.event_images.windows_ms, *_representations_ms(params), 0)


def _representations_ms(params: Params) -> list[float]:
    return [length_ms for entry in params.representations for length_ms in entry.ranges_ms or [entry.window_ms]]


def _cuts(t_us: Array, splits: Array, by_time: ByTime, gap_us: float) -> list[int]:
    """The middles of the gaps that `split_by_time` left. A sequence too short to divide has none."""
    if len(set(splits) - {""}) < 2:
        return []
    shares = np.array([share for name in SPLITS if (share := by_time.fractions.get(name))])
    usable_us = int(t_us[-1] - t_us[0]) - gap_us * (len(shares) - 1)
    ends_us = np.cumsum(shares / shares.sum())[:-1] * usable_us
    return [int(t_us[0]) + round(end_us + (number + 0.5) * gap_us) for number, end_us in enumerate(ends_us)]


def _check_fit(t_us: Array, span_us: tuple[int, int], name: str) -> None:
    if t_us[-1] < span_us[0] or t_us[0] > span_us[1]:
        raise EvmillError(
            f"{SPLIT_PINS / name}.yaml divides {span_us[0] / 1e6:.3f} to {span_us[1] / 1e6:.3f} s, but the samples now "
            f"span {t_us[0] / 1e6:.3f} to {t_us[-1] / 1e6:.3f} s. Delete that file to divide the sequence anew."
        )
