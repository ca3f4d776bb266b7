"""What is made of a view for other people's eyes."""

from evmill.artifacts.base import Artifact
from evmill.artifacts.files import Json, Table
from evmill.artifacts.images import Triplets
from evmill.artifacts.labels import Detections


class Sensitive(Detections):
    """Faces, plates, and what the labels' detector finds in the samples' own frames. On the grid."""

    name = "sensitive"


class Anonymised(Triplets):
    """The triplets with faces and plates blurred. Where it exists, it stands in for them."""

    name = "anonymised"
    regions = Table("regions.parquet", "frame", "kind", "x", "y", "w", "h", "held")
    info = Json("info.json", "regions", "blurred_samples", "blurred_share")


class ViewSummary(Artifact):
    """The figures for the report and the card, and beside them the JPEG files that those name."""

    name = "summary"
    info = Json("info.json", "samples", "splits", "timeline", "previews")


class ReportFigures(Artifact):
    """The part of the report's folder that a release's card repeats."""

    name = "report"
    figures = Json("figures.json", "warnings", "losses", "audit")
