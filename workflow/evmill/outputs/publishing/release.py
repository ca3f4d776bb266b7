"""Reads a release from its git tag for publishing. Only one sequence's files are on disk at a time."""

import json
import shutil
from collections.abc import Collection, Iterator, Mapping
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
from evmill.outputs.publishing.series import Audience
from evmill.outputs.publishing.view_files import as_parquet
from evmill.outputs.report.card import dataset_card, scoring_card
from evmill.outputs.report.citation import citation_files
from evmill.outputs.report.statistics import measure
from evmill.outputs.report.summary import Summary
from evmill.outputs.view_names import RIGHT_SUFFIX
from evmill.outputs.withholding import public_summary
from evmill.tools import git

_HOW_IT_WAS_MADE = ("format_version", "version", "evmill", "settings", "code", "libraries", "weights", "classes")
"""The parts of a manifest that say nothing of labels."""


class ScratchStore:
    """Fetches each built folder into a scratch folder when it is asked for, and keeps nothing in the user's cache."""

    def __init__(self, revision: Revision, scratch: Path) -> None:
        self._revision = revision
        self._scratch = scratch
        self._fetched: set[str] = set()

    def folder(self, place: str, key: str | None) -> Path:
        """Gives the copy of `data/build/<place>`, and fetches it first if it is not there."""
        folder = self._scratch / inner_path(place)
        if place not in self._fetched:
            folder.mkdir(parents=True, exist_ok=True)
            stamp = self._revision.stamp(place).made_by(key, self._revision)
            for name, sha256 in stamp.files.items():
                self._revision.fetch(f"{BUILD}/{place}/{name}", sha256, folder / name)
            self._fetched.add(place)
        return folder

    def drop_sequences(self) -> None:
        """Deletes all that was fetched, except the dataset's index and its report."""
        for place in self._fetched - {DatasetIndex.name, Report.name}:
            shutil.rmtree(self._scratch / place)
            self._fetched.remove(place)


class Release:
    """Gives a release's sequences and documents as one audience may see them.

    The splits that the release itself withholds are added to the audience's. The card, the public documents,
    `has_frames` and `with_hidden_labels` rest on the sequences that `sequences` has given so far.
    """

    def __init__(self, project: Path, version: str, scratch: Path, audience: Audience) -> None:
        self.version = version
        self.scratch = scratch
        self._revision = _tagged_revision(project, version)
        self._manifest = json.loads(self._document("manifest.json"))
        check_version(RELEASES / version / "manifest.json", self._manifest.get("format_version"))
        self._settings = self._manifest["settings"]

        croissant = json.loads(self._document("croissant.json"))
        self.date: str = croissant["datePublished"]
        self.about = self._settings["dataset"] | {"name": croissant["name"], "version": version}

        withheld = {*audience.withheld, *self._settings.get("publish", {}).get("withhold", [])}
        self.audience = replace(audience, withheld=[split for split in SPLITS if split in withheld])

        self._store = ScratchStore(self._revision, scratch / "build")
        self._summaries: dict[str, Summary] = {}
        self.dataset = Dataset(self._store)
        self.splits = self.dataset.splits
        self.sequence_names = self.dataset.sequences
        if audience.is_organiser:
            self.splits = self.splits[self.splits["split"].isin(withheld)]
            self.sequence_names = sorted(set(self.splits["sequence"]), key=self.sequence_names.index)

    @property
    def is_anonymised(self) -> bool:
        return bool(self._settings.get("anonymise", {}).get("enabled"))

    @property
    def holds_hidden_data(self) -> bool:
        """Tells whether the release uses `trim` or `mask`, and is from an evmill that still stored what those hide."""
        if "verdict" in self._manifest:  # the manifests of that evmill have none
            return False
        folders = (f"{BUILD}/trim/", f"{BUILD}/masks/")
        return any(path.startswith(folders) for path in self._manifest["outputs"])

    @property
    def has_frames(self) -> bool:
        return any(summary["has_frames"] for summary in self._summaries.values())

    @property
    def with_hidden_labels(self) -> list[str]:
        """Lists the sequences of which some labels are kept back."""
        return [name for name, summary in self._summaries.items() if summary.get("is_withheld")]

    def sequences(self) -> Iterator[Sequence]:
        """Gives the sequences to publish. Each one's files are deleted when the next is asked for."""
        for sequence in map(self.dataset.sequence, self.sequence_names):
            self._summaries[sequence.name] = public_summary(sequence, self.audience.hidden_splits)
            yield sequence
            self._store.drop_sequences()

    def raw_names(self, sequence: Sequence) -> list[str]:
        """Lists a recording's files. One with withheld labels has none to publish, since they give those away."""
        folder = f"{RAW.as_posix()}/{sequence.name}"
        if sequence.name in self.with_hidden_labels or not self._revision.has(folder):
            return []
        return [name for name in self._revision.files_below(folder) if not any(map(is_junk, name.split("/")))]

    def raw_files(self, sequence: Sequence) -> Iterator[tuple[str, Path]]:
        """Gives a recording's files, with their paths in it. Each is deleted when the next is asked for."""
        target = self.scratch / "raw"
        for name in self.raw_names(sequence):
            self._revision.fetch_tracked(inner_path(f"{RAW.as_posix()}/{sequence.name}/{name}"), target)
            yield name, target
            target.unlink(missing_ok=True)

    def write_index(self, out: Path, layout: str, places: Mapping[str, dict[str, Any]]) -> None:
        """Writes the files by which `open_dataset` opens a publication. `places` says where each sequence's lie."""
        sequences = {}
        for sequence in map(self.dataset.sequence, self.sequence_names):
            sequences[sequence.name] = {
                "tags": sequence.tags,
                "rig": self.dataset.rig(sequence.name),
                "is_stereo": sequence.right is not None,
                **places[sequence.name],
            }
        index = {
            "layout": layout,
            "version": self.version,
            "classes": self.dataset.classes,
            "withheld": list(self.audience.hidden_splits),
            "sequences": sequences,
        }
        write_json(out / PUBLISHED_INDEX, index)
        (out / "splits.parquet").write_bytes(as_parquet(self.splits))

    def card(self, use: str, **layout: Any) -> str:
        """Gives the dataset card. `use` and `layout` are as for `dataset_card`."""
        if self.audience.is_organiser:
            return scoring_card(self.about, self.audience.withheld)

        statistics = measure(self.dataset, self._summaries)
        statistics.withheld = list(self.audience.withheld)
        own_text = self._document("card.md").decode() if self._has_document("card.md") else ""
        about = self.about | {"date": self.date, "own_text": own_text}
        scores = self._report().baseline_scores()
        return dataset_card(self.dataset, about, self._settings, scores, statistics, use, **layout)

    def public_documents(self) -> dict[str, bytes]:
        """Gives the release's files for the publication's root, without what they say of withheld labels."""
        documents = {name: text.encode() for name, text in citation_files(self.about, self.date).items()}
        changes = self._document("CHANGES.md")
        if self.audience.hidden_splits:
            manifest = {key: self._manifest[key] for key in _HOW_IT_WAS_MADE}
            documents["CHANGES.md"] = _without_lines_on(self.with_hidden_labels, changes.decode()).encode()
            documents["manifest.json"] = dump_json(manifest).encode()
        else:
            documents["CHANGES.md"] = changes
            documents["manifest.json"] = self._document("manifest.json")
            documents["report.html"] = self._report().page.path.read_bytes()
        return documents

    def _report(self) -> Report:
        return Report(self._store.folder(Report.name, None))

    def _has_document(self, name: str) -> bool:
        return self._revision.has(f"{RELEASES}/{self.version}/{name}")

    def _document(self, name: str) -> bytes:
        return self._revision.read(f"{RELEASES}/{self.version}/{name}")


def _tagged_revision(project: Path, version: str) -> Revision:
    """Opens the commit that a release's tag names, and refuses a tag that is no release."""
    try:
        commit = find_commit(str(project), f"refs/tags/{version}")
    except Unreachable:
        commit = None
    revision = Revision(str(project), commit, version)
    if commit is None or not revision.has(f"{RELEASES}/{version}/manifest.json"):
        tags = git("tag", "--list", "v*", cwd=project, check=False).split()
        listed = ", ".join(tags) or "none"
        raise EvmillError(f"There is no release {version}. This project has {listed}; `evmill release` makes one.")
    return revision


def _without_lines_on(sequences: Collection[str], changes: str) -> str:
    """Drops from the text of CHANGES.md what it says of these sequences' views."""
    views = [*sequences, *(name + RIGHT_SUFFIX for name in sequences)]
    starts = tuple(f"- Sequence {view}:" for view in views)
    lines = changes.splitlines(keepends=True)
    return "".join(line for line in lines if not line.startswith(starts))
