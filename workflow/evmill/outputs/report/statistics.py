"""Adds up the figures of a dataset from its sequences' summaries."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

from evmill.dataset.reader import Dataset
from evmill.dataset.splits import SPLITS
from evmill.outputs.report.rig_errors import rig_sentences
from evmill.outputs.report.summary import NO_SPLIT, Summary, summary_of


@dataclass
class Group:
    """Counts the samples and the boxes of a split, of the sequences with a tag, or of the whole dataset."""

    sequences: set[str] = field(default_factory=set)
    seconds: float = 0
    samples: int = 0
    by_split: Counter[str] = field(default_factory=Counter)
    """The number of samples in each split."""
    labelled: int = 0
    flagged: int = 0
    boxes: Counter[str] = field(default_factory=Counter)
    """The number of boxes of each class."""
    moving: Counter[str] = field(default_factory=Counter)
    """The number of moving boxes of each class."""
    sizes: Counter[int] = field(default_factory=Counter)
    """The number of boxes in each bin of `SIZE_EDGES_PX`, by the bin's position."""

    def add(self, summary: Summary, split: str) -> None:
        """Adds the part of a sequence that lies in one split."""
        part = summary["splits"][split]
        self.sequences.add(summary["name"])
        self.seconds += summary["seconds"] * part["samples"] / summary["samples"]
        self.samples += part["samples"]
        self.by_split[split] += part["samples"]
        self.labelled += part["labelled"]
        self.flagged += part["flagged"]
        self.sizes.update(dict(enumerate(part["sizes"])))
        for name, (count, moving) in part["classes"].items():
            self.boxes[name] += count
            self.moving[name] += moving


@dataclass
class Statistics:
    """Holds the figures of a dataset's left-hand views."""

    classes: list[str]
    missing: dict[str, str]
    """The sequences that failed to build, each with the cause."""
    sequences: list[Summary] = field(default_factory=list)
    """Each sequence's summary, with its `name`, `tags` and `rig` added."""
    whole: Group = field(default_factory=Group)
    splits: dict[str, Group] = field(default_factory=lambda: {split: Group() for split in (*SPLITS, NO_SPLIT)})
    tags: dict[str, Group] = field(default_factory=dict)
    """A group for each tag, under a title such as `time: night`."""
    sources: Counter[str] = field(default_factory=Counter)
    """The number of boxes from each source, such as `imported`."""
    withheld: list[str] = field(default_factory=list)
    """The splits whose labels are not counted."""

    @property
    def groups(self) -> dict[str, Group]:
        """Gives the splits' groups, and then the tags'."""
        splits = {split: self.splits[split] for split in SPLITS}
        return splits | dict(sorted(self.tags.items()))

    @property
    def used_classes(self) -> list[str]:
        """Lists the classes that have a box."""
        return [name for name in self.classes if self.whole.boxes[name]]

    @property
    def model_labelled(self) -> int:
        """Counts the boxes that were neither imported nor corrected."""
        return self.sources.total() - self.sources["imported"] - self.sources["corrected"]

    @property
    def limits(self) -> list[str]:
        """Lists the sentences on what the detectors in use cannot label."""
        limits: set[str] = set()
        for summary in self.sequences:
            limits.update(summary["labels"].get("limits", []))
        return sorted(limits)

    @property
    def unlabelled_motion_share(self) -> float | None:
        """Gives the share of the model-labelled samples in which something moves without a box, if that is known."""
        affected = []
        labelled = 0
        for summary in self.sequences:
            share = summary["labels"].get("unlabelled_motion_share")
            if share is not None:
                affected.append(share * summary["labelled"])
                labelled += summary["labelled"]
        return sum(affected) / labelled if labelled else None

    @property
    def rig_errors(self) -> dict[str, str]:
        """Gives a sentence on each rig's errors."""
        return rig_sentences(self.sequences)

    @property
    def has_frames(self) -> bool:
        return any(summary["has_frames"] for summary in self.sequences)

    @property
    def is_anonymised(self) -> bool:
        """Tells whether there are frames, and those of every sequence are blurred."""
        with_frames = [summary for summary in self.sequences if summary["has_frames"]]
        return bool(with_frames) and all("anonymised" in summary for summary in with_frames)

    @property
    def has_shuffled_events(self) -> bool:
        """Tells whether there are events, and those of every sequence are anonymised."""
        with_events = [summary for summary in self.sequences if "events" in summary]
        return bool(with_events) and all(summary.get("anonymised", {}).get("events") for summary in with_events)

    def add(self, summary: Summary) -> None:
        """Counts a sequence in the whole, in its splits and under its tags."""
        self.sequences.append(summary)
        self.sources.update(summary["sources"])
        tag_groups = [self.tags.setdefault(f"{key}: {value}", Group()) for key, value in summary["tags"].items()]
        for split in summary["splits"]:
            for group in (self.whole, self.splits[split], *tag_groups):
                group.add(summary, split)


def measure(dataset: Dataset, summaries: Mapping[str, Summary] | None = None) -> Statistics:
    """Adds up a dataset's figures, from the stored summaries or from these, which go by sequence."""
    statistics = Statistics(dataset.classes, dataset.missing)
    for sequence in map(dataset.sequence, dataset.sequences):
        summary = summaries[sequence.name] if summaries else summary_of(sequence)
        statistics.add(summary | {"name": sequence.name, "tags": sequence.tags, "rig": dataset.rig(sequence.name)})
    return statistics
