"""The things that a step can run for: a view, a sequence, a rig, the dataset, an export or a baseline."""

from functools import cached_property
from pathlib import Path

from evmill.config.exports import Export
from evmill.config.manifest import Cameras, Manifest
from evmill.config.params import Params
from evmill.engine.jobs import Job, Unit
from evmill.inputs.recordings.discovery import Recording
from evmill.layout import BUILD
from evmill.outputs.exports.writers import writer_of
from evmill.parts import paths_of
from evmill.steps.sequence_splits import SequenceSplits


class Dataset(Unit):
    """The whole of a project's sequences, with the exports and baselines that are made of them."""

    def __init__(self, params: Params, weights: dict[str, list[Path]], problems: dict[str, str]) -> None:
        super().__init__("")
        self.params = params
        self.weights = weights
        """For each setting such as `labels.weights`, the file that it names and then that file's side files."""
        self.problems = problems
        """The sequences that cannot be planned, and why."""
        self.failed: dict[str, str] = {}
        """The sequences that keep their own jobs, and stay out of the dataset since one of those failed."""
        self.candidates: list[Sequence] = []
        """The sequences that are meant for the dataset, also those with a problem or a failed job."""
        self.exports: list[WholeExport] = []
        self.baselines: list[BaselineRun] = []

    @property
    def is_usable(self) -> bool:
        return any(sequence.is_in_dataset for sequence in self.candidates)

    @property
    def sequences(self) -> list["Sequence"]:
        """The sequences that the dataset holds."""
        return [sequence for sequence in self.candidates if sequence.is_in_dataset]

    @property
    def views(self) -> list["CameraPair"]:
        """The views of those sequences, in the order of their names."""
        views = []
        for sequence in self.sequences:
            views += sequence.views
        return sorted(views, key=lambda view: view.name)

    @property
    def units(self) -> list[Unit]:
        """The dataset itself, all that it is made of, and all that is made of it."""
        exported_views = []
        for export in self.exports:
            exported_views += [part for part in export.parts if part.is_usable]
        return [*self.views, *exported_views, *self.exports, *self.baselines, self]

    @cached_property
    def splits(self) -> SequenceSplits:
        """The split of each sequence that goes into one whole."""
        recordings = [sequence.recording for sequence in self.sequences]
        return SequenceSplits(recordings, self.params.splits)


class Rig(Unit):
    """A set of sensors in one mounting. Its sequences share one calibration."""

    def __init__(self, name: str, dataset: Dataset, fault: str | None = None) -> None:
        super().__init__(name)
        self.dataset = dataset
        self.params = dataset.params
        self.fault = fault
        self.members: list[Sequence] = []
        """The sequences that were recorded with it."""
        self.sources: list[Sequence] = []
        """The sequences that calibrate it."""

    @property
    def is_usable(self) -> bool:
        return any(member.is_usable for member in self.members)

    @property
    def accepted(self) -> set[str]:
        checks = set()
        for source in self.sources:
            checks |= source.accepted
        return checks

    def fail(self, cause: str) -> None:
        for member in self.members:
            member.fail(cause)


class Sequence(Unit):
    """One recording. Its steps also see what was made for its left view and for its rig."""

    def __init__(self, recording: Recording, rig: Rig) -> None:
        super().__init__(recording.name)
        self.recording = recording
        self.manifest = recording.manifest
        self.rig = rig
        self.dataset = rig.dataset
        self.params = _with_own_settings(rig.params, self.manifest)
        self.shows_board = self.manifest.calibration.method == "checkerboard"
        """True for a recording of a checkerboard, which only calibrates its rig."""

        kind = CameraPair if self.shows_board else View
        self.views: list[CameraPair] = [kind(self, "left", self.manifest)]
        if self.manifest.right:
            self.views.append(kind(self, "right", self.manifest.right))
        self.wider = [self.views[0], rig]
        rig.members.append(self)

    @property
    def is_usable(self) -> bool:
        return self.name not in self.dataset.problems

    @property
    def is_in_dataset(self) -> bool:
        """True if it can be planned and none of its jobs has failed."""
        return self.is_usable and self.name not in self.dataset.failed

    @property
    def accepted(self) -> set[str]:
        return set(self.manifest.accept)

    def fail(self, cause: str) -> None:
        self.dataset.problems.setdefault(self.name, cause)


def _with_own_settings(params: Params, manifest: Manifest) -> Params:
    """Gives the project's settings, overridden by the `triplets` that a sequence.yaml sets."""
    if not manifest.triplets:
        return params
    own = manifest.triplets.model_dump(exclude_none=True)
    triplets = params.triplets.model_copy(update=own)
    return params.model_copy(update={"triplets": triplets})


class CameraPair(Unit):
    """The event camera and the frame camera on one side of a sequence. One of the two may be absent."""

    def __init__(self, sequence: Sequence, side: str, cameras: Cameras) -> None:
        name = sequence.name if side == "left" else f"{sequence.name}@right"
        super().__init__(name, sequence, sequence.rig)
        self.sequence = sequence
        self.side = side
        self.cameras = cameras
        self.recording = sequence.recording
        self.manifest = sequence.manifest
        self.rig = sequence.rig
        self.dataset = sequence.dataset
        self.params = sequence.params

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
    def other_side(self) -> "CameraPair | None":
        """The sequence's other pair, or None unless the rig is a stereo one."""
        others = (view for view in self.sequence.views if view is not self)
        return next(others, None)

    @property
    def events_path(self) -> Path | None:
        """The file or folder of its events, or their first part. It is None without events."""
        if self.cameras.events is None:
            return None
        located = self.recording.stream(self.cameras.events.path)
        return paths_of(located)[0] if located else None

    @property
    def in_one_file(self) -> bool:
        """True if its events and its frames come from the same file."""
        events = self.cameras.events
        frames = self.cameras.frames
        return bool(events and frames and events.path == frames.path)


class View(CameraPair):
    """A pair that gets samples, as all do but those of a checkerboard. Its steps also see its sequence's and rig's."""


class WholeExport(Unit):
    """One entry of `exports` in params.yaml, for the dataset as a whole."""

    def __init__(self, export: Export, dataset: Dataset) -> None:
        super().__init__(export.folder, dataset)
        self.export = export
        self.dataset = dataset
        self.parts = [ExportedView(self, view) for view in dataset.views]

    @cached_property
    def image_kind(self) -> str:
        """The one kind of image that it holds. Where no sequence has a blend, that is events, or else frames."""
        if self.export.images != "fused":
            return self.export.images
        cameras = [view.cameras for view in self.dataset.views]
        if any(pair.events and pair.frames for pair in cameras):
            return "fused"
        return "event" if any(pair.events for pair in cameras) else "rgb"

    @property
    def is_usable(self) -> bool:
        return self.dataset.is_usable


class ExportedView(Unit):
    """One view's part of an export. Its steps also see what that view's steps see."""

    def __init__(self, whole: WholeExport, view: CameraPair) -> None:
        super().__init__(f"{whole.name}/{view.name}", view, *view.wider)
        self.export = whole.export
        self.view = view
        self._whole = whole

    @property
    def image_kind(self) -> str:
        return self._whole.image_kind

    @property
    def is_usable(self) -> bool:
        return self.view.sequence.is_in_dataset

    def folder(self, artifact: str) -> Path:
        """Gives the folder of its output, which lies within the export's own if the format has one a sequence."""
        if writer_of(self.export.format).by_sequence:
            return BUILD / "exports" / self.export.folder / "sequences" / self.view.name
        return super().folder(artifact)


class BaselineRun(Unit):
    """The training of one baseline. It is planned when asked for, and stays in the plan while its result is current."""

    def __init__(self, name: str, dataset: Dataset, is_wanted: bool) -> None:
        super().__init__(name, dataset)
        self.dataset = dataset
        self.params = dataset.params
        self.is_wanted = is_wanted

    @property
    def is_usable(self) -> bool:
        return self.dataset.is_usable

    def accepts(self, job: Job) -> bool:
        return self.is_wanted or job.stamp.exists()
