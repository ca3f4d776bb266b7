"""Settings of the event filters, and of the pictures that are made of events and frames."""

from typing import Annotated, Literal

from pydantic import Field

from evmill.config.fields import DISTINCT, LISTED, Anchor, Microseconds, Milliseconds, Name, Share
from evmill.config.schema import Section


class Filters(Section):
    """Holds `filters` of params.yaml: which events count as noise. The stored events stay unfiltered."""

    hot_pixel_ratio: Annotated[float, Field(ge=0)] = 10.0
    flicker_hz: Annotated[list[Annotated[float, Field(ge=40, le=300)]], LISTED] = [100.0, 120.0]
    refractory_us: Microseconds = 0
    background_us: Microseconds = 0
    neighbourhood_events: Annotated[int, Field(ge=0)] = 0
    neighbourhood_radius_px: Annotated[int, Field(ge=1, le=50)] = 5
    neighbourhood_us: Annotated[Microseconds, Field(gt=0)] = 5000


class EventImageSection(Section):
    """Holds `event_images` of params.yaml: pictures of back-to-back windows of events."""

    windows_ms: Annotated[list[Milliseconds], LISTED, DISTINCT] = [10.0, 20.0, 30.0]
    style: Literal["grey", "polarity"] = "grey"


class TripletSection(Section):
    """Holds `triplets` of params.yaml: each sample's event image, its frame on the same grid, and their blend."""

    window_ms: Milliseconds = 5.0
    anchor: Anchor = "end"
    period_ms: Annotated[Milliseconds, Field(ge=1)] = 40.0
    rgb_weight: Share = 0.5
    image_format: Literal["jpeg", "png"] = "jpeg"
    jpeg_quality: Annotated[int, Field(ge=1, le=100)] = 95


class OwnTriplets(Section):
    """Holds a sequence's own values for keys of `TripletSection`. None leaves the project's value."""

    window_ms: Milliseconds | None = None
    anchor: Anchor | None = None
    period_ms: Annotated[Milliseconds, Field(ge=1)] | None = None
    rgb_weight: Share | None = None
    image_format: Literal["jpeg", "png"] | None = None
    jpeg_quality: Annotated[int, Field(ge=1, le=100)] | None = None


class Representation(Section):
    """Holds one entry of `representations` in params.yaml: one more picture or array of events at each sample."""

    shorthand = "kind"
    kind: Literal["grey", "polarity", "counts", "time_surface", "voxel_grid", "histogram", "ranges"]
    name: Name | None = None
    window_ms: Milliseconds = 50.0
    anchor: Anchor | None = None
    bins: Annotated[int, Field(ge=1, le=100)] = 5
    decay_ms: Milliseconds = 20.0
    ranges_ms: tuple[Milliseconds, Milliseconds, Milliseconds] | None = None

    @property
    def folder(self) -> str:
        """Gives the name that it is stored under: its own, or else its kind."""
        return self.name or self.kind
