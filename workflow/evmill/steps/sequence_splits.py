"""Which sequences go whole into one split. Those that evmill dealt out are pinned, so a new one moves none."""

import hashlib
from collections import Counter, defaultdict
from pathlib import Path
from typing import Any

from evmill.config.pins import SPLIT_PINS, SplitPin, read_pins, write_pin
from evmill.config.splits import Split, Splits
from evmill.inputs.recordings.discovery import Recording


class SequenceSplits:
    """A sequence that is in no entry of `chosen` is divided by time."""

    def __init__(self, recordings: list[Recording], settings: Splits) -> None:
        self.pins = read_pins(SPLIT_PINS, SplitPin)
        self._pinned = {name: pin.split for name, pin in self.pins.items() if pin.split}
        self._dealt: dict[str, Split] = {}
        self.chosen: dict[str, Split] = {}
        strata = defaultdict(list)
        for recording in recordings:
            name, tags = recording.name, recording.manifest.tags
            by_rule = next((rule.split for rule in settings.rules if rule.tags.items() <= tags.items()), None)
            pinned = self._pinned.get(name) if settings.by == "sequence" else None
            if split := settings.sequences.get(name) or by_rule or pinned:
                self.chosen[name] = split
            strata[tuple(tags.get(tag) for tag in settings.stratify)].append(name)
        for names in strata.values() if settings.by == "sequence" else ():
            self._deal(names, settings.fractions)

    def _deal(self, names: list[str], fractions: dict[Split, float]) -> None:
        """Each new sequence goes where its stratum is furthest short; ties go where the whole dataset is."""
        for name in sorted(set(names) - set(self.chosen), key=lambda name: hashlib.sha256(name.encode()).digest()):
            counts = (
                Counter(self.chosen[other] for other in names if other in self.chosen),
                Counter(self.chosen.values()),
            )
            shortfalls = {
                split: [round(share * (count.total() + 1) - count[split], 6) for count in counts]
                for split, share in fractions.items()
                if share
            }
            self.chosen[name] = self._dealt[name] = max(shortfalls, key=shortfalls.__getitem__)

    def pin(self) -> list[Path]:
        return [self.add_to_pin(name, split=split) for name, split in self._dealt.items()]

    def add_to_pin(self, name: str, **values: Any) -> Path:
        self.pins[name] = self.pins.get(name, SplitPin()).model_copy(update=values)
        return write_pin(SPLIT_PINS, name, self.pins[name])
