"""What a step can be for: a view, a sequence, a rig, the dataset, an export or a baseline."""

from functools import cached_property
from pathlib import Path

from evmill.config.exports import Export
from evmill.config.manifest import Cameras
from evmill.config.params import Params
from evmill.engine.jobs import Job, Unit
from evmill.inputs.recordings.discovery import Recording
from evmill.layout import BUILD
from evmill.outputs.exports.writers import writer_of
from evmill.parts import paths_of
from evmill.steps.sequence_splits import SequenceSplits


class Dataset(Unit):
    def __init__(self, params: Params, weights: dict[str, list[Path]], problems: dict[str, str]) -> None:
        super().__init__("")
        self.params = params
        self.weights = weights
        """By setting, such as `labels.weights`: the file that it names, and then that file's side files."""
        self.problems = problems
        """Sequences that cannot be planned, and why."""
        self.failed: dict[str, str] = {}
        """Sequences that keep their own jobs, and stay out of the dataset since one of those failed."""
        self.candidates: list[Sequence] = []
        self.exports: list[WholeExport] = []
        self.baselines: list[BaselineRun] = []

    @property
    def is_usable(self) -> bool:
        return any(sequence.is_in_dataset for sequence in self.candidates)

    @property
    def sequences(self) -> list["Sequence"]:
        return [sequence for sequence in self.candidates if sequence.is_in_dataset]

    @property
    def views(self) -> list["Pair"]:
        return sorted((view for sequence in self.sequences for view in sequence.views), key=lambda view: view.name)

    @property
    def units(self) -> list[Unit]:
        """All that the dataset is made of, or that is made of it."""
        parts = [part for export in self.exports for part in export.parts if part.is_usable]
        return [*self.views, *parts, *self.exports, *self.baselines, self]

    @cached_property
    def splits(self) -> SequenceSplits:
        return SequenceSplits([sequence.recording for sequence in self.sequences], self.params.splits)


class Rig(Unit):
    def __init__(self, name: str, dataset: Dataset, fault: str | None = None) -> None:
        super().__init__(name)
        self.dataset, self.params, self.fault = dataset, dataset.params, fault
        self.members: list[Sequence] = []
        self.sources: list[Sequence] = []
        """The sequences that calibrate it."""

    @property
    def is_usable(self) -> bool:
        return any(member.is_usable for member in self.members)

    @property
    def accepted(self) -> set[str]:
        return {check for source in self.sources for check in source.accepted}

    def fail(self, cause: str) -> None:
        for member in self.members:
            member.fail(cause)


class Sequence(Unit):
    """Its steps also see what was made for its left view and for its rig."""

    def __init__(self, recording: Recording, rig: Rig) -> None:
        super().__init__(recording.name)
        self.recording, self.manifest, self.rig = recording, recording.manifest, rig
        self.dataset, self.params = rig.dataset, rig.params
        if own := self.manifest.triplets:
            triplets = self.params.triplets.model_copy(update=own.model_dump(exclude_none=True))
            self.params = self.params.model_copy(update={"triplets": triplets})
        self.shows_board = self.manifest.calibration.method == "checkerboard"
        """Then it only calibrates its rig."""
        kind = Pair if self.shows_board else View
        self.views: list[Pair] = [kind(self, "left", self.manifest)]
        if self.manifest.right:
            self.views.append(kind(self, "right", self.manifest.right))
        self.wider = [self.views[0], rig]
        rig.members.append(self)

    @property
    def is_usable(self) -> bool:
        return self.name not in self.dataset.problems

    @property
    def is_in_dataset(self) -> bool:
        return self.is_usable and self.name not in self.dataset.failed

    @property
    def accepted(self) -> set[str]:
        return set(self.manifest.accept)

    def fail(self, cause: str) -> None:
        self.dataset.problems.setdefault(self.name, cause)


class Pair(Unit):
    """The event camera and the frame camera on one side of a sequence. One of the two may be absent."""

    def __init__(self, sequence: Sequence, side: str, cameras: Cameras) -> None:
        super().__init__(sequence.name if side == "left" else f"{sequence.name}@right", sequence, sequence.rig)
        self.sequence, self.side, self.cameras = sequence, side, cameras
        self.recording, self.manifest, self.rig = sequence.recording, sequence.manifest, sequence.rig
        self.dataset, self.params = sequence.dataset, sequence.params

    @property
    def is_usable(self) -> bool:
        return self.sequence.is_usable

    @property
    def accepted(self) -> set[str]:
        return self.sequence.accepted

    def fail(self, cause: str) -> None:
        self.sequence.fail(cause)

    @property
    def is_right(self) -> bool:
        return self.side == "right"

    @property
    def other_side(self) -> "Pair | None":
        return next((view for view in self.sequence.views if view is not self), None)

    @property
    def events_path(self) -> Path | None:
        """The file or folder of its events, or their first part."""
        events = self.cameras.events and self.recording.stream(self.cameras.events.path)
        return paths_of(events)[0] if events else None

    @property
    def in_one_file(self) -> bool:
        """Whether its events and its frames are."""
        events, frames = self.cameras.events, self.cameras.frames
        return bool(events and frames and events.path == frames.path)


class View(Pair):
    """A pair that gets samples, as all do but those of a checkerboard. Its steps also see its sequence's and rig's."""


class WholeExport(Unit):
    def __init__(self, export: Export, dataset: Dataset) -> None:
        super().__init__(export.folder, dataset)
        self.export, self.dataset = export, dataset
        self.parts = [ExportedView(self, view) for view in dataset.views]

    @cached_property
    def image_kind(self) -> str:
        """Gives the one kind of image that it holds. Where no sequence has a blend, that is events, or else frames."""
        cameras = [view.cameras for view in self.dataset.views]
        if self.export.images != "fused" or any(pair.events and pair.frames for pair in cameras):
            return self.export.images
        return "event" if any(pair.events for pair in cameras) else "rgb"

    @property
    def is_usable(self) -> bool:
        return self.dataset.is_usable


class ExportedView(Unit):
    def __init__(self, whole: WholeExport, view: Pair) -> None:
        super().__init__(f"{whole.name}/{view.name}", view, *view.wider)
        self.export, self.view = whole.export, view
        self._whole = whole

    @property
    def image_kind(self) -> str:
        return self._whole.image_kind

    @property
    def is_usable(self) -> bool:
        return self.view.sequence.is_in_dataset

    def folder(self, artifact: str) -> Path:
        if writer_of(self.export.format).by_sequence:
            return BUILD / "exports" / self.export.folder / "sequences" / self.view.name
        return super().folder(artifact)


class BaselineRun(Unit):
    """One is planned when it is asked for, and stays in the plan for as long as its result is current."""

    def __init__(self, name: str, dataset: Dataset, is_wanted: bool) -> None:
        super().__init__(name, dataset)
        self.dataset, self.params, self.is_wanted = dataset, dataset.params, is_wanted

    @property
    def is_usable(self) -> bool:
        return self.dataset.is_usable

    def accepts(self, job: Job) -> bool:
        return self.is_wanted or job.stamp.exists()
