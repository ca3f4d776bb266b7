"""Which samples a training run takes, and how they join into clips."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from evmill.arrays import Array
from evmill.dataset.reader import Dataset
from evmill.dataset.sequence import Sequence
from evmill.dataset.splits import SPLITS, run_starts
from evmill.labels.flags import FLAGS

Names = str | Iterable[str]
SOURCES = ("detected", "interpolated", "fused", "imported", "corrected")


@dataclass(frozen=True)
class Selection:
    """A field that is None or empty takes everything."""

    splits: Collection[str]
    needs_labels: bool = True
    sequences: Collection[str] | None = None
    tags: Mapping[str, Collection[str]] = field(default_factory=dict)
    flags: Collection[str] = ()
    without_flags: Collection[str] = ()
    sources: Collection[str] | None = None

    def usable(self, dataset: Dataset) -> Iterator[tuple[Sequence, Array]]:
        """Each sequence that fits, with True for each of its samples that does."""
        self._check(dataset)
        rows = dataset.splits[dataset.splits["split"].isin(self.splits)]
        for name, own in rows.groupby("sequence"):
            sequence = dataset.sequence(name)
            if self.sequences is not None and name not in self.sequences:
                continue
            if all(sequence.tags.get(key) in values for key, values in self.tags.items()):
                for _, block in own.groupby("split"):
                    yield sequence, sequence.frames["frame"].isin(block["frame"]).to_numpy() & self._fits(sequence)

    def _fits(self, sequence: Sequence) -> Array:
        frames = sequence.frames
        flags = [set(words.split()) for words in frames["flags"]]
        fits = np.array([own.issuperset(self.flags) and own.isdisjoint(self.without_flags) for own in flags], bool)
        if self.needs_labels:
            fits &= frames["labelled"].to_numpy()
        if self.sources is not None:
            fits &= _has_only_sources(sequence, self.sources)
        return fits

    def _check(self, dataset: Dataset) -> None:
        check_names("split", self.splits, SPLITS)
        check_names("sequence", self.sequences or (), dataset.sequences)
        check_names("flag", [*self.flags, *self.without_flags], FLAGS)
        check_names("label source", self.sources or (), SOURCES)
        tags = [dataset.sequence(name).tags for name in dataset.sequences]
        check_names("tag", self.tags, sorted({key for own in tags for key in own}))
        for key, values in self.tags.items():
            check_names(f"`{key}` tag", values, sorted({own[key] for own in tags if key in own}))


def listed(names: Names) -> tuple[str, ...]:
    return tuple(map(str, names)) if isinstance(names, Iterable) and not isinstance(names, str) else (str(names),)


def check_names(kind: str, names: Iterable[str], known: Collection[str]) -> None:
    """A misspelt name would otherwise select nothing, or everything, without a word."""
    for name in names:
        if name not in known:
            raise ValueError(f"The dataset has no {kind} {name!r}. It has {', '.join(list(known)[:20]) or 'none'}.")


def unbroken_runs(sequence: Sequence, usable: Array) -> list[range]:
    """The rows of each stretch of usable samples that no missing frame interrupts."""
    starts = run_starts(sequence.frames["frame"].to_numpy(), sequence.frames["t_us"].to_numpy())
    follows = np.append(False, usable[:-1]) & usable & ~starts
    firsts = np.flatnonzero(usable & ~follows)
    lasts = np.flatnonzero(usable & ~np.append(follows[1:], False))
    return [range(first, last + 1) for first, last in zip(firsts.tolist(), lasts.tolist(), strict=True)]


def _has_only_sources(sequence: Sequence, sources: Collection[str]) -> Array:
    """Whole samples are taken or left, since an object whose box is dropped would be learnt as background."""
    frames, boxes = sequence.frames, sequence.boxes
    has_boxes = frames["frame"].isin(boxes["frame"]).to_numpy()
    has_others = frames["frame"].isin(boxes["frame"][~boxes["source"].isin(sources)]).to_numpy()
    # An empty sample was found empty by its reviewer, or else by whatever labelled the sequence.
    labeller = "imported" if (boxes["source"] == "imported").any() else "detected"
    empty_fits = np.where(frames["reviewed"], "corrected" in sources, labeller in sources)
    return np.where(has_boxes, ~has_others, empty_fits & frames["labelled"].to_numpy())
