"""The outputs of a view that the Python API can read, as one input of a step."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from evmill.artifacts.alignment import Samples
from evmill.artifacts.base import Artifact
from evmill.artifacts.dataset import SequenceSplit
from evmill.artifacts.frame_moves import Shutter
from evmill.artifacts.images import EventImages, Representations, Triplets
from evmill.artifacts.labels import Instances, Labels, UnsharedLabels, WindowLabels
from evmill.artifacts.lidar import Depth, Flow, ImuCalibration, LidarCalibration, Poses, Sweeps
from evmill.artifacts.parallax import Parallax
from evmill.artifacts.publishing import Anonymised, AnonymisedEvents, ViewSummary
from evmill.artifacts.sensors import SensorTables, StoredEvents, Verdicts
from evmill.dataset.sequence import Sequence


@dataclass(frozen=True)
class PublishedParts:
    """All published outputs of a view but its summary, which is made from these."""

    samples: Samples
    triplets: Triplets
    anonymised: Anonymised | None
    shutter: Shutter | None
    parallax: Parallax | None
    labels: Labels
    instances: Instances | None
    unshared_labels: UnsharedLabels | None
    splits: SequenceSplit
    events: StoredEvents | None
    anonymised_events: AnonymisedEvents | None
    verdicts: Verdicts | None
    event_images: EventImages | None
    window_labels: WindowLabels | None
    representations: Representations | None
    tables: SensorTables | None
    sweeps: Sweeps | None
    poses: Poses | None
    lidar_calibration: LidarCalibration | None
    imu_calibration: ImuCalibration | None
    depth: Depth | None
    flow: Flow | None

    def artifacts(self) -> list[Artifact]:
        """Gives the outputs that the view has, with the anonymised ones in the place of the originals."""
        return _with_anonymised(vars(self).values())

    def open(self, name: str = "") -> Sequence:
        """Opens the view with the Python API, under its own name unless another is given."""
        return as_sequence(name or self.samples.folder.name, self.artifacts())


@dataclass(frozen=True)
class Published(PublishedParts):
    """All published outputs of a view."""

    summary: ViewSummary


def as_sequence(name: str, artifacts: Iterable[Artifact | None], tags: Mapping[str, str] | None = None) -> Sequence:
    """Opens some outputs of a view with the Python API. An entry of None is skipped."""
    folders = {artifact.name: artifact.folder for artifact in _with_anonymised(artifacts)}
    return Sequence(name, folders, tags)


def _with_anonymised(artifacts: Iterable[Artifact | None]) -> list[Artifact]:
    """Puts the anonymised triplets and events in the place of the others, so that no reader has to ask for them."""
    by_name = {artifact.name: artifact for artifact in artifacts if artifact}
    if blurred := by_name.get(Anonymised.name):
        by_name[Triplets.name] = Triplets(blurred.folder, blurred.key)
    if shuffled := by_name.pop(AnonymisedEvents.name, None):
        by_name[StoredEvents.name] = StoredEvents(shuffled.folder, shuffled.key)
    return list(by_name.values())
