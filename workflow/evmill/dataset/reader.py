"""A built dataset: its sequences, classes and splits."""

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
"""In a folder of `evmill get`: which release it holds, and which of its sequences."""


class Store(Protocol):
    def folder(self, place: str, key: str | None) -> Path:
        """The local folder of data/build/<place>, made by the job with this key."""


@dataclass(frozen=True)
class LocalStore:
    build: Path

    def folder(self, place: str, key: str | None) -> Path:
        folder = self.build / place
        if not ((folder / f"{key}.done").exists() if key else any(folder.glob("*.done"))):
            raise EvmillError(
                f"{folder} is missing, or is from an unfinished build. Run `evmill build` or `evmill pull`."
            )
        return folder


@dataclass(frozen=True, eq=False)
class _Folders(Mapping[str, Path]):
    """Asks the store for a step's output only when it is needed."""

    store: Store
    steps: dict[str, list[str]]

    def __getitem__(self, step: str) -> Path:
        return self.store.folder(*self.steps[step])

    def __contains__(self, step: object) -> bool:
        return step in self.steps

    def __iter__(self) -> Iterator[str]:
        return iter(self.steps)

    def __len__(self) -> int:
        return len(self.steps)


class Dataset:
    def __init__(self, store: Store, only: Collection[str] | None = None) -> None:
        """`only` names the sequences that are at hand, if not all are."""
        self.store = store
        self._stored = DatasetIndex(store.folder(DatasetIndex.name, None))
        self._index = self._stored.index.read()
        if only is not None:
            self._index["sequences"] = {name: entry for name, entry in self._index["sequences"].items() if name in only}
        self.sequences: list[str] = list(self._index["sequences"])
        self.classes: list[str] = self._index["classes"]
        self.missing: dict[str, str] = self._index["missing"]
        """Sequences of the project that failed to build, and why."""
        self.withheld: list[str] = []
        """The splits whose labels a publication keeps back."""

    def __repr__(self) -> str:
        return f"<evmill dataset: {len(self.sequences)} sequences>"

    @cached_property
    def splits(self) -> pd.DataFrame:
        """sequence, frame and split. Excluded samples and those in the gaps between splits have no row."""
        table = pd.DataFrame(self._stored.splits.read())
        return table[table["sequence"].isin(self.sequences)].reset_index(drop=True)

    def sequence(self, name: str) -> Sequence:
        if name not in self._index["sequences"]:
            cause = f" It failed to build: {self.missing[name]}" if name in self.missing else ""
            raise KeyError(f"The dataset has no sequence {name!r}, only {', '.join(self.sequences[:20])}.{cause}")
        return self._opened(name, self._index["sequences"][name])

    def _opened(self, name: str, entry: dict[str, Any]) -> Sequence:
        right = None
        if "right" in entry:
            right = Sequence(f"{name}@right", _Folders(self.store, entry["right"]), entry["tags"])
        return Sequence(name, _Folders(self.store, entry["steps"]), entry["tags"], right)

    def views(self) -> Iterator[Sequence]:
        """Every sequence, and after a stereo one its right-hand view."""
        for sequence in map(self.sequence, self.sequences):
            yield from [sequence] if sequence.right is None else [sequence, sequence.right]

    def places(self, name: str) -> dict[str, str]:
        """The folders in data/build that hold a sequence and its right-hand view, with their jobs' keys."""
        entry = self._index["sequences"][name]
        return dict(sorted([*entry["steps"].values(), *entry.get("right", {}).values()]))

    def rig(self, name: str) -> str:
        return str(self._index["sequences"][name]["rig"])


def open_built(index: DatasetIndex) -> Dataset:
    """The dataset, for a step that takes its index."""
    return Dataset(LocalStore(index.folder.parent))
