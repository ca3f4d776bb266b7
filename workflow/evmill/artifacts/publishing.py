"""The results that prepare a view for publication: its anonymised data, and its figures for the report."""

from dataclasses import dataclass

from evmill.artifacts.base import Artifact
from evmill.artifacts.files import Json, Table
from evmill.artifacts.images import Triplets
from evmill.artifacts.labels import Detections
from evmill.artifacts.sensors import FilteredEvents, StoredEvents
from evmill.artifacts.storage.event_store import EventStore


class Sensitive(Detections):
    """Holds the boxes of faces, plates and what the labels' detector finds in the samples' frames, on the grid."""

    name = "sensitive"


class Anonymised(Triplets):
    """Holds the triplets with faces and plates blurred. Where it exists, it stands in for them."""

    name = "anonymised"
    is_private = False
    regions = Table("regions.parquet", "frame", "kind", "x", "y", "w", "h", "held")
    info = Json("info.json", "regions", "blurred_samples", "blurred_share")


class AnonymisedEvents(StoredEvents):
    """Holds the stored events, shuffled where the frames are blurred. Where it exists, it stands in for them."""

    name = "anonymised_events"
    is_private = False


@dataclass(frozen=True)
class ShownEvents:
    """Opens the filtered events as the dataset gives them. All published pictures of events are drawn from these."""

    recorded: FilteredEvents
    anonymised: AnonymisedEvents | None

    def open(self) -> EventStore:
        stored = self.anonymised or self.recorded.stored
        return FilteredEvents(stored, self.recorded.verdicts).open()


class ViewSummary(Artifact):
    """Holds a view's figures for the report and the dataset card, and the JPEG files that the figures name."""

    name = "summary"
    is_private = False
    info = Json("info.json", "samples", "splits", "timeline", "previews")


class ReportFigures(Artifact):
    """Holds the part of the report's folder that a release's dataset card repeats."""

    name = "report"
    is_private = False
    figures = Json("figures.json", "verdict", "losses", "audit_figures")
