"""What a published dataset says about itself, and what it hides."""

from typing import Annotated, Any

from pydantic import Field, model_validator

from evmill.config.fields import LISTED, Text
from evmill.config.schema import Section

Classes = Annotated[list[Text], LISTED]


class About(Section):
    name: Text | None = None
    description: Text | None = None
    creator: Text | None = None
    license: Text | None = None
    url: Text | None = None


class Anonymise(Section):
    enabled: bool = False
    face_confidence: Annotated[float, Field(ge=0.05, le=1)] = 0.2
    face_weights: str | None = None
    plate_weights: str | None = None
    box_confidence: Annotated[float, Field(ge=0, le=1)] = 0.15
    hold_ms: Annotated[float, Field(ge=0, le=10_000)] = 500
    people: Classes = ["pedestrian", "person", "people", "rider", "cyclist"]
    vehicles: Classes = ["car", "van", "bus", "truck", "trailer", "vehicle"]
    either: Classes = ["object", "bicycle", "motorcycle"]

    @model_validator(mode="before")
    @classmethod
    def _switch(cls, value: Any) -> Any:
        """`anonymise: true` switches it on, and so does a section that does not say `enabled`."""
        if isinstance(value, bool | str):
            return {"enabled": value}
        if isinstance(value, dict) and value and "enabled" not in value:
            return value | {"enabled": True}
        return value
