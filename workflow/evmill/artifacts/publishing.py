"""What is made of a view for other people's eyes."""

from dataclasses import dataclass

from evmill.artifacts.base import Artifact
from evmill.artifacts.files import Json, Table
from evmill.artifacts.images import Triplets
from evmill.artifacts.labels import Detections
from evmill.artifacts.sensors import FilteredEvents, StoredEvents
from evmill.artifacts.storage.event_store import EventStore


class Sensitive(Detections):
    """Faces, plates, and what the labels' detector finds in the samples' own frames. On the grid."""

    name = "sensitive"


class Anonymised(Triplets):
    """The triplets with faces and plates blurred. Where it exists, it stands in for them."""

    name = "anonymised"
    is_private = False
    regions = Table("regions.parquet", "frame", "kind", "x", "y", "w", "h", "held")
    info = Json("info.json", "regions", "blurred_samples", "blurred_share")


class AnonymisedEvents(StoredEvents):
    """The stored events, shuffled where the frames are blurred. Where it exists, it stands in for them."""

    name = "anonymised_events"
    is_private = False


@dataclass(frozen=True)
class ShownEvents:
    """The filtered events as the dataset gives them. All pictures of events for other people are drawn from these."""

    recorded: FilteredEvents
    anonymised: AnonymisedEvents | None

    def open(self) -> EventStore:
        return FilteredEvents(self.anonymised or self.recorded.stored, self.recorded.verdicts).open()


class ViewSummary(Artifact):
    """The figures for the report and the card, and beside them the JPEG files that those name."""

    name = "summary"
    is_private = False
    info = Json("info.json", "samples", "splits", "timeline", "previews")


class ReportFigures(Artifact):
    """The part of the report's folder that a release's card repeats."""

    name = "report"
    is_private = False
    figures = Json("figures.json", "verdict", "losses", "audit_figures")
