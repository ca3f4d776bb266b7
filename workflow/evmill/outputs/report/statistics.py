"""The figures of a dataset, added up from its sequences' summaries."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

from evmill.dataset.reader import Dataset
from evmill.dataset.splits import SPLITS
from evmill.outputs.report.rig_errors import rig_sentences
from evmill.outputs.report.summary import NO_SPLIT, Summary, summary_of


@dataclass
class Group:
    """The samples of a split, or of the sequences with a tag."""

    sequences: set[str] = field(default_factory=set)
    seconds: float = 0
    samples: int = 0
    by_split: Counter[str] = field(default_factory=Counter)
    """Samples in each split."""
    labelled: int = 0
    flagged: int = 0
    boxes: Counter[str] = field(default_factory=Counter)
    moving: Counter[str] = field(default_factory=Counter)
    sizes: Counter[int] = field(default_factory=Counter)
    """Boxes in each of the summaries' bins."""

    def add(self, sequence: Summary, split: str) -> None:
        part = sequence["splits"][split]
        self.by_split[split] += part["samples"]
        self.sequences.add(sequence["name"])
        self.seconds += sequence["seconds"] * part["samples"] / sequence["samples"]
        self.samples += part["samples"]
        self.labelled += part["labelled"]
        self.flagged += part["flagged"]
        self.sizes.update(dict(enumerate(part["sizes"])))
        for name, (count, moving) in part["classes"].items():
            self.boxes[name] += count
            self.moving[name] += moving


@dataclass
class Statistics:
    """Of the left-hand views."""

    classes: list[str]
    missing: dict[str, str]
    sequences: list[Summary] = field(default_factory=list)
    """Each with its `name`, `tags` and `rig`."""
    whole: Group = field(default_factory=Group)
    splits: dict[str, Group] = field(default_factory=lambda: {split: Group() for split in (*SPLITS, NO_SPLIT)})
    tags: dict[str, Group] = field(default_factory=dict)
    sources: Counter[str] = field(default_factory=Counter)
    withheld: list[str] = field(default_factory=list)
    """The splits whose labels are not counted."""

    @property
    def groups(self) -> dict[str, Group]:
        return {split: self.splits[split] for split in SPLITS} | dict(sorted(self.tags.items()))

    @property
    def model_labelled(self) -> int:
        return self.sources.total() - self.sources["imported"] - self.sources["corrected"]

    @property
    def limits(self) -> list[str]:
        """What the detectors in use cannot label."""
        return sorted({limit for row in self.sequences for limit in row["labels"].get("limits", [])})

    @property
    def unlabelled_motion_share(self) -> float | None:
        shares = [(row["labels"].get("unlabelled_motion_share"), row["labelled"]) for row in self.sequences]
        known = [(share, count) for share, count in shares if share is not None and count]
        return sum(share * count for share, count in known) / sum(count for _, count in known) if known else None

    @property
    def rig_errors(self) -> dict[str, str]:
        """A sentence on each rig's errors."""
        return rig_sentences(self.sequences)

    @property
    def has_frames(self) -> bool:
        return any(row["has_frames"] for row in self.sequences)

    @property
    def is_anonymised(self) -> bool:
        return self.has_frames and all("anonymised" in row for row in self.sequences if row["has_frames"])

    @property
    def has_shuffled_events(self) -> bool:
        with_events = [row for row in self.sequences if "events" in row]
        return bool(with_events) and all(row.get("anonymised", {}).get("events") for row in with_events)

    def add(self, row: Summary) -> None:
        self.sequences.append(row)
        self.sources.update(row["sources"])
        tagged = [self.tags.setdefault(f"{key}: {value}", Group()) for key, value in row["tags"].items()]
        for split in row["splits"]:
            for group in (self.whole, self.splits[split], *tagged):
                group.add(row, split)


def measure(dataset: Dataset, summaries: Mapping[str, Summary] | None = None) -> Statistics:
    """Adds up a dataset's figures. `summaries` are those that the caller has at hand, by sequence."""
    statistics = Statistics(dataset.classes, dataset.missing)
    for sequence in map(dataset.sequence, dataset.sequences):
        summary = summaries[sequence.name] if summaries else summary_of(sequence)
        statistics.add(summary | {"name": sequence.name, "tags": sequence.tags, "rig": dataset.rig(sequence.name)})
    return statistics
