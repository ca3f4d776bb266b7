"""The figures of a dataset, for its report and its card."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from evmill.dataset.reader import Dataset
from evmill.dataset.sequence import Sequence
from evmill.dataset.splits import SPLITS


@dataclass
class Statistics:
    sequences: list[dict[str, Any]] = field(default_factory=list)
    boxes: Counter[tuple[str, str, str]] = field(default_factory=Counter)
    """By group (a split or a `tag: value`), class, and `all` or `moving`."""
    samples: Counter[str] = field(default_factory=Counter)
    seconds: Counter[str] = field(default_factory=Counter)
    members: Counter[str] = field(default_factory=Counter)
    """Sequences in each group."""
    sources: Counter[str] = field(default_factory=Counter)

    @property
    def groups(self) -> list[str]:
        return [*SPLITS, *sorted(set(self.samples) - set(SPLITS))]


def measure(dataset: Dataset) -> Statistics:
    """Of the left-hand views."""
    found, splits = Statistics(), dict(list(dataset.splits.groupby("sequence")))
    for sequence in map(dataset.sequence, dataset.sequences):
        summary = _summary(sequence)
        own = splits.get(sequence.name, dataset.splits[:0])
        split_of = dict(zip(own["frame"].tolist(), own["split"], strict=True))
        by_split = Counter(split_of.values())
        tags = [f"{key}: {value}" for key, value in sequence.tags.items()]
        for group, count in (*by_split.items(), *((tag, len(sequence)) for tag in tags)):
            found.samples[group] += count
            found.members[group] += 1
            found.seconds[group] += summary["seconds"] * count / len(sequence)
        boxes = sequence.boxes
        columns = (map(split_of.get, boxes["frame"].tolist()), boxes["label"].tolist(), boxes["moving"].tolist())
        for (split, label, moving), count in Counter(zip(*columns, strict=True)).items():
            for group in filter(None, (split, *tags)):
                found.boxes[group, label, "all"] += count
                found.boxes[group, label, "moving"] += count * moving
        found.sources.update(boxes["source"].tolist())
        found.sequences.append(summary | {"rig": dataset.rig(sequence.name), "splits": dict(by_split)})
    return found


def _summary(sequence: Sequence) -> dict[str, Any]:
    frames, boxes = sequence.frames, sequence.boxes
    summary: dict[str, Any] = {
        "name": sequence.name,
        "tags": sequence.tags,
        "samples": len(frames),
        "seconds": int(frames["t_us"].iloc[-1] - frames["t_us"].iloc[0]) / 1e6,
        "grid": f"{'x'.join(map(str, sequence.calibration.grid_size))}, {sequence.calibration.grid_name}",
        "labelled": int(frames["labelled"].sum()),
        "reviewed": int(frames["reviewed"].sum()),
        "boxes": len(boxes),
        "moving": int(boxes["moving"].sum()),
        "tracks": int(boxes["track_id"].nunique()),
        "interpolated": int((boxes["source"] == "interpolated").sum()),
        "timing": sequence.info("samples"),
        "flags": {},
    }
    for frame, flags in zip(frames["frame"].tolist(), frames["flags"].tolist(), strict=True):
        for flag in flags.split():
            summary["flags"].setdefault(flag, []).append(frame)
    if "events" in sequence.folders:
        events = sequence.info("events")
        rate_hz = events["count"] / (events["end_us"] - events["start_us"]) * 1e6
        summary |= {"events": events["count"], "event_rate_hz": rate_hz, "filter": sequence.info("filter")}
    if "depth" in sequence.folders:
        summary["depth"] = sequence.info("depth")
    return summary
