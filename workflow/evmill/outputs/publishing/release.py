"""A release as its tag has it. Only the sequence in hand is ever on disk."""

import json
import shutil
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from evmill.artifacts.dataset import DatasetIndex, Report
from evmill.dataset.reader import Dataset
from evmill.dataset.revision import BUILD, Revision, Unreachable, find_commit, inner_path
from evmill.dataset.sequence import Sequence
from evmill.dataset.splits import SPLITS
from evmill.errors import EvmillError
from evmill.json_files import check_version, dump_json, write_json
from evmill.layout import PUBLISHED_INDEX, RAW, RELEASES, is_junk
from evmill.outputs.publishing.contents import Audience, as_parquet
from evmill.outputs.report.card import dataset_card, scoring_card
from evmill.outputs.report.citation import citation_files
from evmill.outputs.report.statistics import measure
from evmill.outputs.report.summary import Summary
from evmill.outputs.withholding import public_summary
from evmill.tools import git

_HOW_IT_WAS_MADE = ("format_version", "version", "evmill", "settings", "code", "libraries", "weights", "classes")
"""The parts of a manifest that say nothing of labels."""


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
    def __init__(self, project: Path, version: str, scratch: Path, audience: Audience) -> None:
        """What the release itself withholds is added to the audience's splits."""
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
        withheld = {*audience.withheld, *self.manifest["settings"].get("publish", {}).get("withhold", [])}
        self.audience = replace(audience, withheld=[split for split in SPLITS if split in withheld])
        self.splits = self.dataset.splits
        self.sequence_names = self.dataset.sequences
        if audience.is_organiser:
            self.splits = self.splits[self.splits["split"].isin(withheld)]
            self.sequence_names = sorted(set(self.splits["sequence"]), key=self.sequence_names.index)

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

    def has_document(self, name: str) -> bool:
        return self.revision.has(f"{RELEASES}/{self.version}/{name}")

    def document(self, name: str) -> bytes:
        return self.revision.read(f"{RELEASES}/{self.version}/{name}")

    @property
    def hiding(self) -> list[str]:
        """The sequences that have passed, and of which labels are kept back."""
        return [name for name, summary in self._summaries.items() if summary.get("is_withheld")]

    def sequences(self) -> Iterator[Sequence]:
        """Gives the sequences to publish. Each one's files go when the next is asked for."""
        withheld = () if self.audience.is_organiser else self.audience.withheld
        for sequence in map(self.dataset.sequence, self.sequence_names):
            self._summaries[sequence.name] = public_summary(sequence, withheld)
            yield sequence
            self._store.drop_sequences()

    def raw_names(self, sequence: Sequence) -> list[str]:
        """Lists a recording's files. One with withheld labels has none to publish, since they give those away."""
        folder = f"{RAW.as_posix()}/{sequence.name}"
        if sequence.name in self.hiding or not self.revision.has(folder):
            return []
        return [name for name in self.revision.files_below(folder) if not any(map(is_junk, name.split("/")))]

    def raw_files(self, sequence: Sequence) -> Iterator[tuple[str, Path]]:
        """Gives a recording's files, by their paths in it. Each goes when the next is asked for."""
        target = self.scratch / "raw"
        for name in self.raw_names(sequence):
            self.revision.fetch_tracked(inner_path(f"{RAW.as_posix()}/{sequence.name}/{name}"), target)
            yield name, target
            target.unlink(missing_ok=True)

    def write_index(self, out: Path, layout: str, places: Mapping[str, dict[str, Any]]) -> None:
        """Writes the files by which `open_dataset` opens a publication. `places` says where each sequence's lie."""
        sequences = {}
        for sequence in map(self.dataset.sequence, self.sequence_names):
            about = {
                "tags": sequence.tags,
                "rig": self.dataset.rig(sequence.name),
                "is_stereo": sequence.right is not None,
            }
            sequences[sequence.name] = about | places[sequence.name]
        withheld = [] if self.audience.is_organiser else self.audience.withheld
        index = {"layout": layout, "version": self.version, "classes": self.dataset.classes, "withheld": withheld}
        write_json(out / PUBLISHED_INDEX, index | {"sequences": sequences})
        (out / "splits.parquet").write_bytes(as_parquet(self.splits))

    def card(self, use: str, **layout: Any) -> str:
        """Gives the dataset card, once all `sequences` have passed."""
        if self.audience.is_organiser:
            return scoring_card(self.about, self.audience.withheld)
        statistics = measure(self.dataset, self._summaries)
        statistics.withheld = list(self.audience.withheld)
        own_text = self.document("card.md").decode() if self.has_document("card.md") else ""
        about = self.about | {"date": self.date, "own_text": own_text}
        scores = self.report.baseline_scores()
        return dataset_card(self.dataset, about, self.manifest["settings"], scores, statistics, use, **layout)

    def public_documents(self) -> dict[str, bytes]:
        """Gives the release's files for the publication's root, without what they say of withheld labels."""
        texts = citation_files(self.about, self.date)
        if self.audience.is_organiser or not self.audience.withheld:
            documents = {name: self.document(name) for name in ("CHANGES.md", "manifest.json")}
            documents["report.html"] = self.report.page.path.read_bytes()
            return documents | {name: text.encode() for name, text in texts.items()}
        telling = tuple(f"- Sequence {name}{side}:" for name in self.hiding for side in ("", "@right"))
        lines = self.document("CHANGES.md").decode().splitlines(keepends=True)
        texts["CHANGES.md"] = "".join(line for line in lines if not line.startswith(telling))
        texts["manifest.json"] = dump_json({key: self.manifest[key] for key in _HOW_IT_WAS_MADE})
        return {name: text.encode() for name, text in texts.items()}
