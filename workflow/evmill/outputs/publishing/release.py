"""A release as its tag has it. Only the sequence in hand is ever on disk."""

import json
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from evmill.artifacts.dataset import DatasetIndex, Report
from evmill.dataset.reader import Dataset
from evmill.dataset.revision import BUILD, Revision, Unreachable, find_commit, inner_path
from evmill.dataset.sequence import Sequence
from evmill.errors import EvmillError
from evmill.json_files import check_version
from evmill.layout import RAW, RELEASES
from evmill.outputs.report.card import dataset_card
from evmill.outputs.report.statistics import measure
from evmill.outputs.report.summary import Summary, summary_of
from evmill.tools import git


class ScratchStore:
    """Fetches each folder when it is asked for, and keeps nothing in the user's cache."""

    def __init__(self, revision: Revision, scratch: Path) -> None:
        self._revision, self._scratch = revision, scratch
        self._fetched: set[str] = set()

    def folder(self, place: str, key: str | None) -> Path:
        folder = self._scratch / inner_path(place)
        if place not in self._fetched:
            folder.mkdir(parents=True, exist_ok=True)
            for name, sha256 in self._revision.stamp(place).made_by(key, self._revision).files.items():
                self._revision.fetch(f"{BUILD}/{place}/{name}", sha256, folder / name)
            self._fetched.add(place)
        return folder

    def drop_sequences(self) -> None:
        for place in self._fetched - {DatasetIndex.name, Report.name}:
            shutil.rmtree(self._scratch / place)
            self._fetched.remove(place)


class Release:
    def __init__(self, project: Path, version: str, scratch: Path) -> None:
        try:
            commit = find_commit(str(project), f"refs/tags/{version}")
        except Unreachable:
            commit = None
        self.version, self.scratch = version, scratch
        self.revision = Revision(str(project), commit, version)
        if commit is None or not self.revision.has(f"{RELEASES}/{version}/manifest.json"):
            tags = ", ".join(git("tag", "--list", "v*", cwd=project, check=False).split()) or "none"
            raise EvmillError(f"There is no release {version}. This project has {tags}; `evmill release` makes one.")
        self.manifest = json.loads(self.document("manifest.json"))
        check_version(RELEASES / version / "manifest.json", self.manifest.get("format_version"))
        described = json.loads(self.document("croissant.json"))
        self.date: str = described["datePublished"]
        self.about = self.manifest["settings"]["dataset"] | {"name": described["name"], "version": version}
        self._store = ScratchStore(self.revision, scratch / "build")
        self.dataset = Dataset(self._store)
        self._summaries: dict[str, Summary] = {}

    @property
    def is_anonymised(self) -> bool:
        return bool(self.manifest["settings"].get("anonymise", {}).get("enabled"))

    @property
    def holds_hidden_data(self) -> bool:
        cuts = (f"{BUILD}/trim/", f"{BUILD}/masks/")
        return "verdict" not in self.manifest and any(path.startswith(cuts) for path in self.manifest["outputs"])

    @property
    def has_frames(self) -> bool:
        return any(summary["has_frames"] for summary in self._summaries.values())

    @property
    def report(self) -> Report:
        return Report(self._store.folder(Report.name, None))

    def document(self, name: str) -> bytes:
        return self.revision.read(f"{RELEASES}/{self.version}/{name}")

    def sequences(self) -> Iterator[Sequence]:
        """Each one's files go when the next is asked for."""
        for sequence in map(self.dataset.sequence, self.dataset.sequences):
            self._summaries[sequence.name] = summary_of(sequence)
            yield sequence
            self._store.drop_sequences()

    def raw_files(self, name: str) -> Iterator[tuple[str, Path]]:
        """A sequence's recording, by each file's path in it. A file goes when the next is asked for."""
        prefix, target = f"{RAW.as_posix()}/{name}/", self.scratch / "raw"
        for path, sha256 in sorted(item for item in self.manifest["raw"].items() if item[0].startswith(prefix)):
            self.revision.fetch(inner_path(path), sha256, target)
            yield path.removeprefix(prefix), target
            target.unlink(missing_ok=True)

    def card(self, use: str, **layout: Any) -> str:
        """Once all `sequences` have passed."""
        statistics = measure(self.dataset, self._summaries)
        scores = self.report.baseline_scores()
        return dataset_card(self.dataset, self.about, self.manifest["settings"], scores, statistics, use, **layout)
