"""A built dataset: its sequences, classes and splits.

A *place* is the path of a job's folder below data/build. The dataset's index gives each step of each sequence as its
place and the key of the job that made it.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Protocol

import pandas as pd

from evmill.artifacts.dataset import DatasetIndex
from evmill.dataset.sequence import Sequence
from evmill.errors import EvmillError

FETCHED = "fetched.json"
"""The file that says which release a folder of `evmill get` holds, and which of its sequences."""
MOST_NAMES_SHOWN = 20
"""An error lists at most this many of the known names, so that it stays short for a large dataset."""


class Store(Protocol):
    """Provides a dataset's folders, from this machine or from a remote."""

    def folder(self, place: str, key: str | None) -> Path:
        """Gives the local folder of a place, as the job with this key made it. With no key, any finished job does."""


@dataclass(frozen=True)
class LocalStore:
    """Provides the folders of a data/build on this machine."""

    build: Path

    def folder(self, place: str, key: str | None) -> Path:
        folder = self.build / place
        is_finished = (folder / f"{key}.done").exists() if key else any(folder.glob("*.done"))
        if not is_finished:
            raise EvmillError(
                f"{folder} is missing, or is from an unfinished build. Run `evmill build` or `evmill pull`."
            )
        return folder


@dataclass(frozen=True, eq=False)
class _StepFolders(Mapping[str, Path]):
    """Maps each step to its folder, and asks the store for a folder only when it is needed."""

    store: Store
    steps: dict[str, list[str]]
    """Each step's place and key."""

    def __getitem__(self, step: str) -> Path:
        place, key = self.steps[step]
        return self.store.folder(place, key)

    def __contains__(self, step: object) -> bool:
        return step in self.steps

    def __iter__(self) -> Iterator[str]:
        return iter(self.steps)

    def __len__(self) -> int:
        return len(self.steps)


class Dataset:
    """Gives a dataset's sequences, classes and splits. `only` names the sequences that are at hand, if not all are."""

    def __init__(self, store: Store, only: Collection[str] | None = None) -> None:
        self.store = store
        self._stored = DatasetIndex(store.folder(DatasetIndex.name, None))
        self._index = self._stored.index.read()
        if only is not None:
            entries = self._index["sequences"]
            self._index["sequences"] = {name: entries[name] for name in entries if name in only}

        self.sequences: list[str] = list(self._index["sequences"])
        self.classes: list[str] = self._index["classes"]
        self.missing: dict[str, str] = self._index["missing"]
        """The sequences of the project that failed to build, and why."""
        self.withheld: list[str] = []
        """The splits whose labels a publication keeps back."""

    def __repr__(self) -> str:
        return f"<evmill dataset: {len(self.sequences)} sequences>"

    @cached_property
    def splits(self) -> pd.DataFrame:
        """Gives a table of sequence, frame and split. Excluded samples and those between splits have no row."""
        table = pd.DataFrame(self._stored.splits.read())
        is_at_hand = table["sequence"].isin(self.sequences)
        return table[is_at_hand].reset_index(drop=True)

    def sequence(self, name: str) -> Sequence:
        """Opens a sequence by its name. An unknown name raises KeyError."""
        entries = self._index["sequences"]
        if name not in entries:
            known = ", ".join(self.sequences[:MOST_NAMES_SHOWN])
            cause = f" It failed to build: {self.missing[name]}" if name in self.missing else ""
            raise KeyError(f"The dataset has no sequence {name!r}, only {known}.{cause}")
        return self._open_sequence(name, entries[name])

    def views(self) -> Iterator[Sequence]:
        """Gives every sequence, and after a stereo one its right-hand view."""
        for name in self.sequences:
            sequence = self.sequence(name)
            yield sequence
            if sequence.right is not None:
                yield sequence.right

    def places(self, name: str) -> dict[str, str]:
        """Gives the places that hold a sequence and its right-hand view, each with its job's key."""
        entry = self._index["sequences"][name]
        left_jobs = entry["steps"].values()
        right_jobs = entry.get("right", {}).values()
        return dict(sorted([*left_jobs, *right_jobs]))

    def rig(self, name: str) -> str:
        """Gives the name of the rig that recorded a sequence."""
        return str(self._index["sequences"][name]["rig"])

    def _open_sequence(self, name: str, entry: dict[str, Any]) -> Sequence:
        """Opens a sequence from its entry in the index."""
        tags = entry["tags"]
        right = None
        if "right" in entry:
            right = Sequence(f"{name}@right", _StepFolders(self.store, entry["right"]), tags)
        return Sequence(name, _StepFolders(self.store, entry["steps"]), tags, right)


def open_built(index: DatasetIndex) -> Dataset:
    """Opens the dataset for a step that takes its index."""
    return Dataset(LocalStore(index.folder.parent))
