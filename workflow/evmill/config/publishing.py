"""What a published dataset says about itself, and what it hides."""

import re
from typing import Annotated, Any

from pydantic import AfterValidator, Field, model_validator

from evmill.config.fields import LISTED, Text
from evmill.config.schema import Section

Classes = Annotated[list[Text], LISTED]


def holds_secret(url: str) -> bool:
    """Tells whether an address has a password or a token in it. The user's name of an SSH address is neither."""
    return bool(re.search(r"https?://[^/]*@|://[^/@]*:[^/@]*@|[?&#][\w-]*(token|key|secret|sig|pass|auth)", url, re.I))


def _without_secret(url: str) -> str:
    if holds_secret(url):
        raise ValueError(
            "it holds a user's name, a password or a token, which every release would publish. Give the bare address. "
            "If this file is in git already, revoke the token."
        )
    return url


class About(Section):
    name: Text | None = None
    description: Text | None = None
    creator: Text | None = None
    license: Text | None = None
    url: Annotated[Text, AfterValidator(_without_secret)] | None = None


class Anonymise(Section):
    enabled: bool = False
    events: bool = True
    face_confidence: Annotated[float, Field(ge=0.05, le=1)] = 0.2
    face_weights: str | None = None
    plate_weights: str | None = None
    box_confidence: Annotated[float, Field(ge=0, le=1)] = 0.15
    hold_ms: Annotated[float, Field(ge=0, le=10_000)] = 500
    people: Classes = ["pedestrian", "person", "people", "rider", "cyclist"]
    vehicles: Classes = ["car", "van", "bus", "truck", "trailer", "vehicle"]
    either: Classes = ["object", "bicycle", "motorcycle"]

    @property
    def sensors(self) -> list[str]:
        """Lists the kinds of camera that are anonymised."""
        return [] if not self.enabled else ["events", "frames"] if self.events else ["frames"]

    @model_validator(mode="before")
    @classmethod
    def _switch(cls, value: Any) -> Any:
        """`anonymise: true` switches it on, and so does a section that does not say `enabled`."""
        if isinstance(value, bool | str):
            return {"enabled": value}
        if isinstance(value, dict) and value and "enabled" not in value:
            return value | {"enabled": True}
        return value
