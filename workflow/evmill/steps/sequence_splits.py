"""Chooses the split of each sequence that goes into one whole. A choice is pinned, so a new sequence moves none."""

import hashlib
from collections import Counter, defaultdict
from pathlib import Path
from typing import Any

from evmill.config.pins import SPLIT_PINS, SplitPin, read_pins, write_pin
from evmill.config.splits import Split, Splits
from evmill.inputs.recordings.discovery import Recording


class SequenceSplits:
    """The splits of whole sequences: as params.yaml states them, as they are pinned, or newly assigned."""

    def __init__(self, recordings: list[Recording], settings: Splits) -> None:
        self.pins = read_pins(SPLIT_PINS, SplitPin)
        self.chosen: dict[str, Split] = {}
        """The split of each sequence by its name. One that is absent here is divided by time."""
        self._new: dict[str, Split] = {}

        for recording in recordings:
            split = self._given_split(recording, settings)
            if split:
                self.chosen[recording.name] = split
        if settings.by == "sequence":
            for stratum in _strata(recordings, settings):
                self._assign(stratum, settings.fractions)

    def pin(self) -> list[Path]:
        """Pins the newly assigned splits, and gives the files that it wrote."""
        return [self.add_to_pin(name, split=split) for name, split in self._new.items()]

    def add_to_pin(self, name: str, **values: Any) -> Path:
        """Sets some values of a sequence's pin, and gives the file that it wrote."""
        pin = self.pins.get(name, SplitPin())
        self.pins[name] = pin.model_copy(update=values)
        return write_pin(SPLIT_PINS, name, self.pins[name])

    def _given_split(self, recording: Recording, settings: Splits) -> Split | None:
        """Gives a sequence's split by its name, or else by the first rule that its tags meet, or else by its pin."""
        if recording.name in settings.sequences:
            return settings.sequences[recording.name]
        for rule in settings.rules:
            if rule.tags.items() <= recording.manifest.tags.items():
                return rule.split
        pin = self.pins.get(recording.name)
        return pin.split if pin and settings.by == "sequence" else None

    def _assign(self, stratum: list[str], fractions: dict[Split, float]) -> None:
        """Puts each new sequence where its stratum is furthest short. Ties go where the whole dataset is."""
        new_names = set(stratum) - set(self.chosen)
        for name in sorted(new_names, key=_shuffling_key):
            in_stratum = Counter(self.chosen[other] for other in stratum if other in self.chosen)
            in_dataset = Counter(self.chosen.values())
            shortfalls = {}
            for split, share in fractions.items():
                if share:
                    shortfalls[split] = _shortfall(in_stratum, split, share), _shortfall(in_dataset, split, share)

            self.chosen[name] = max(shortfalls, key=shortfalls.__getitem__)
            self._new[name] = self.chosen[name]


def _strata(recordings: list[Recording], settings: Splits) -> list[list[str]]:
    """Groups the sequences' names by the values of the tags that `stratify` lists."""
    strata = defaultdict(list)
    for recording in recordings:
        values = tuple(recording.manifest.tags.get(tag) for tag in settings.stratify)
        strata[values].append(recording.name)
    return list(strata.values())


def _shuffling_key(name: str) -> bytes:
    """Gives names an order that looks random, and is the same on every machine."""
    return hashlib.sha256(name.encode()).digest()


def _shortfall(counts: Counter[Split], split: Split, share: float) -> float:
    """Gives how many sequences a split lacks of its share once there is one more. It is rounded, so that ties hold."""
    return round(share * (counts.total() + 1) - counts[split], 6)
