"""All of a view that the Python API can read."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from evmill.artifacts.alignment import Samples
from evmill.artifacts.base import Artifact
from evmill.artifacts.dataset import SequenceSplit
from evmill.artifacts.images import EventImages, Representations, Triplets
from evmill.artifacts.labels import Labels, WindowLabels
from evmill.artifacts.lidar import Depth, Flow, LidarCalibration, Poses, Sweeps
from evmill.artifacts.sensors import SensorTables, StoredEvents, Verdicts
from evmill.dataset.sequence import Sequence


@dataclass(frozen=True)
class Published:
    samples: Samples
    triplets: Triplets
    labels: Labels
    splits: SequenceSplit
    events: StoredEvents | None
    verdicts: Verdicts | None
    event_images: EventImages | None
    window_labels: WindowLabels | None
    representations: Representations | None
    tables: SensorTables | None
    sweeps: Sweeps | None
    poses: Poses | None
    lidar_calibration: LidarCalibration | None
    depth: Depth | None
    flow: Flow | None

    def artifacts(self) -> list[Artifact]:
        return [artifact for artifact in vars(self).values() if artifact]

    def open(self, name: str = "") -> Sequence:
        return as_sequence(name or self.samples.folder.name, self.artifacts())


def as_sequence(name: str, artifacts: Iterable[Artifact | None], tags: Mapping[str, str] | None = None) -> Sequence:
    return Sequence(name, {artifact.name: artifact.folder for artifact in artifacts if artifact}, tags)
