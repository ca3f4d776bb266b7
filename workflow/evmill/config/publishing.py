"""The settings for how a published dataset describes itself, and for what it hides."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, model_validator

from evmill.config.fields import LISTED, Text
from evmill.config.schema import Section, validated
from evmill.config.yaml_file import read_mapping
from evmill.layout import PARAMS

Classes = Annotated[list[Text], LISTED]

_USER_IN_WEB_ADDRESS = r"https?://[^/]*@"
_PASSWORD_IN_ANY_ADDRESS = r"://[^/@]*:[^/@]*@"
_SECRET_IN_QUERY = r"[?&#][\w-]*(token|key|secret|sig|pass|auth)"


def holds_secret(url: str) -> bool:
    """Tells whether an address has a password or a token in it. The user's name of an SSH address is neither."""
    patterns = (_USER_IN_WEB_ADDRESS, _PASSWORD_IN_ANY_ADDRESS, _SECRET_IN_QUERY)
    return any(re.search(pattern, url, re.IGNORECASE) for pattern in patterns)


def _without_secret(url: str) -> str:
    if holds_secret(url):
        raise ValueError(
            "it holds a user's name, a password or a token, which every release would publish. Give the bare address. "
            "If this file is in git already, revoke the token."
        )
    return url


def _bare_doi(text: str) -> str:
    """Gives a DOI without `doi:` or `https://doi.org/` before it, and refuses a text that is none."""
    doi = re.sub(r"(?i)^(https?://(dx\.)?doi\.org/|doi:\s*)", "", text.strip())
    if not re.fullmatch(r"10\.\d{4,9}(\.\d+)?/\S+", doi):
        raise ValueError(f"{text[:60]!r} is no DOI. Give one like 10.5281/zenodo.1234.")
    return doi


def _orcid_address(text: str) -> str:
    """Gives an ORCID as its web address, and refuses a text that is none."""
    match = re.fullmatch(r"(?:(?:https?://)?orcid\.org/)?((\d{4}-){3}\d{3}[\dX])", text.strip())
    if not match:
        raise ValueError(f"{text[:60]!r} is no ORCID. Give one like 0000-0002-1825-0097.")
    return f"https://orcid.org/{match[1]}"


class Author(Section):
    """Holds one entry of `dataset.authors` in params.yaml."""

    shorthand = "name"
    name: Annotated[Text, Field(min_length=1)]
    affiliation: Text | None = None
    orcid: Annotated[Text, AfterValidator(_orcid_address)] | None = None


class Publish(Section):
    """Holds `publish` of params.yaml: the splits whose labels are kept back."""

    withhold: Annotated[list[Literal["train", "val", "test"]], LISTED] = []


def withheld_in(project: Path) -> list[str]:
    """Gives the splits that a project's params.yaml withholds now, whatever else is wrong with it."""
    path = project / PARAMS
    stated = read_mapping(path).get("publish") if path.exists() else None
    return list(validated(Publish, stated or {}, PARAMS).withhold)


class About(Section):
    """Holds `dataset` of params.yaml: what the report, the card and the citations say about the dataset."""

    name: Text | None = None
    description: Text | None = None
    creator: Text | None = None
    license: Text | None = None
    url: Annotated[Text, AfterValidator(_without_secret)] | None = None
    authors: Annotated[list[Author], LISTED] = []
    citation: Text | None = None
    doi: Annotated[Text, AfterValidator(_bare_doi)] | None = None


class Anonymise(Section):
    """Holds `anonymise` of params.yaml: whether and how faces and number plates are blurred."""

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
        if not self.enabled:
            return []
        return ["events", "frames"] if self.events else ["frames"]

    @model_validator(mode="before")
    @classmethod
    def _switch(cls, value: Any) -> Any:
        """Takes `anonymise: true` as switching it on, and likewise a section that does not say `enabled`."""
        if isinstance(value, bool | str):
            return {"enabled": value}
        if isinstance(value, dict) and value and "enabled" not in value:
            return value | {"enabled": True}
        return value
