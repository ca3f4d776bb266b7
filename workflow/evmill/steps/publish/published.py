"""All of a view that the Python API can read."""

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
        return _shown(vars(self).values())

    def open(self, name: str = "") -> Sequence:
        return as_sequence(name or self.samples.folder.name, self.artifacts())


@dataclass(frozen=True)
class Published(PublishedParts):
    summary: ViewSummary


def as_sequence(name: str, artifacts: Iterable[Artifact | None], tags: Mapping[str, str] | None = None) -> Sequence:
    return Sequence(name, {artifact.name: artifact.folder for artifact in _shown(artifacts)}, tags)


def _shown(artifacts: Iterable[Artifact | None]) -> list[Artifact]:
    """Puts the anonymised triplets and events in the place of the others, so that no reader has to ask for them."""
    by_name = {artifact.name: artifact for artifact in artifacts if artifact}
    if blurred := by_name.get(Anonymised.name):
        by_name[Triplets.name] = Triplets(blurred.folder, blurred.key)
    if shuffled := by_name.pop(AnonymisedEvents.name, None):
        by_name[StoredEvents.name] = StoredEvents(shuffled.folder, shuffled.key)
    return list(by_name.values())
