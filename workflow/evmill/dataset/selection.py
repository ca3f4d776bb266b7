"""Chooses the samples that a training run takes, and joins them into unbroken runs."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from evmill.arrays import Array
from evmill.dataset.reader import MOST_NAMES_SHOWN, Dataset
from evmill.dataset.sequence import Sequence
from evmill.dataset.splits import SPLITS, run_starts
from evmill.labels.quality.flags import FLAGS

Names = str | Iterable[str]
"""One name, or several."""
_SOURCES = ("detected", "interpolated", "fused", "imported", "corrected")
"""The values of a box's `source`."""


@dataclass(frozen=True)
class Selection:
    """States the conditions that a sample must meet. Those that keep their defaults let every labelled sample pass."""

    splits: Collection[str]
    needs_labels: bool = True
    sequences: Collection[str] | None = None
    tags: Mapping[str, Collection[str]] = field(default_factory=dict)
    """The values that each of these tags of the sequence may have."""
    flags: Collection[str] = ()
    """A sample must have all of these flags."""
    without_flags: Collection[str] = ()
    """A sample must have none of these flags."""
    sources: Collection[str] | None = None
    """All boxes of a sample must come from these sources."""

    def usable(self, dataset: Dataset) -> Iterator[tuple[Sequence, Array]]:
        """Gives each chosen sequence once for each of its chosen splits, with True for the usable samples of that."""
        self._check_names(dataset)
        chosen_rows = dataset.splits[dataset.splits["split"].isin(self.splits)]
        for name, sequence_rows in chosen_rows.groupby("sequence"):
            sequence = dataset.sequence(name)
            if not self._takes_sequence(sequence):
                continue
            is_taken = self._takes_samples(sequence)
            for _, split_rows in sequence_rows.groupby("split"):
                in_split = sequence.frames["frame"].isin(split_rows["frame"]).to_numpy()
                yield sequence, in_split & is_taken

    def _takes_sequence(self, sequence: Sequence) -> bool:
        if self.sequences is not None and sequence.name not in self.sequences:
            return False
        return all(sequence.tags.get(key) in values for key, values in self.tags.items())

    def _takes_samples(self, sequence: Sequence) -> Array:
        """Tells for each sample whether its flags and its labels meet the conditions."""
        frames = sequence.frames
        is_taken = np.array([self._takes_flags(words) for words in frames["flags"]], bool)
        if self.needs_labels:
            is_taken &= frames["labelled"].to_numpy()
        if self.sources is not None:
            is_taken &= _has_only_sources(sequence, self.sources)
        return is_taken

    def _takes_flags(self, words: str) -> bool:
        flags = set(words.split())
        return flags.issuperset(self.flags) and flags.isdisjoint(self.without_flags)

    def _check_names(self, dataset: Dataset) -> None:
        """Refuses each name in the conditions that the dataset does not know."""
        check_names("split", self.splits, SPLITS)
        check_names("sequence", self.sequences or (), dataset.sequences)
        check_names("flag", [*self.flags, *self.without_flags], FLAGS)
        check_names("label source", self.sources or (), _SOURCES)

        known_tags = _tag_values(dataset)
        check_names("tag", self.tags, sorted(known_tags))
        for key, values in self.tags.items():
            check_names(f"`{key}` tag", values, sorted(known_tags[key]))


def as_names(names: Names) -> tuple[str, ...]:
    """Turns one name or several into a tuple of strings."""
    if isinstance(names, str) or not isinstance(names, Iterable):
        return (str(names),)
    return tuple(map(str, names))


def check_names(kind: str, names: Iterable[str], known: Collection[str]) -> None:
    """Raises ValueError for a name that is not known. A misspelt one would silently select nothing, or everything."""
    for name in names:
        if name not in known:
            examples = ", ".join(list(known)[:MOST_NAMES_SHOWN]) or "none"
            raise ValueError(f"The dataset has no {kind} {name!r}. It has {examples}.")


def unbroken_runs(sequence: Sequence, usable: Array) -> list[range]:
    """Gives the rows of each stretch of usable samples that no missing frame interrupts."""
    frames = sequence.frames
    follows_break = run_starts(frames["frame"].to_numpy(), frames["t_us"].to_numpy())
    follows_usable = np.append(False, usable[:-1])
    continues_run = usable & follows_usable & ~follows_break
    is_continued = np.append(continues_run[1:], False)

    firsts = np.flatnonzero(usable & ~continues_run).tolist()
    lasts = np.flatnonzero(usable & ~is_continued).tolist()
    return [range(first, last + 1) for first, last in zip(firsts, lasts, strict=True)]


def _tag_values(dataset: Dataset) -> dict[str, set[str]]:
    """Gives the values that each tag has in the dataset's sequences."""
    values: dict[str, set[str]] = {}
    for name in dataset.sequences:
        for key, value in dataset.sequence(name).tags.items():
            values.setdefault(key, set()).add(value)
    return values


def _has_only_sources(sequence: Sequence, sources: Collection[str]) -> Array:
    """Tells for each sample whether all of its labels come from these sources.

    Whole samples are taken or left, since an object whose box is dropped would be learnt as background.
    """
    frames = sequence.frames
    boxes = sequence.boxes
    is_from_other_source = ~boxes["source"].isin(sources)
    has_boxes = frames["frame"].isin(boxes["frame"]).to_numpy()
    has_other_source = frames["frame"].isin(boxes["frame"][is_from_other_source]).to_numpy()

    # An empty sample was found empty by its reviewer, or else by whatever labelled the sequence.
    labeller = "imported" if (boxes["source"] == "imported").any() else "detected"
    is_taken_if_empty = np.where(frames["reviewed"], "corrected" in sources, labeller in sources)
    is_taken_if_empty &= frames["labelled"].to_numpy()
    return np.where(has_boxes, ~has_other_source, is_taken_if_empty)
