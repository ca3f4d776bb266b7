"""Settings that divide the dataset."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from evmill.config.fields import LISTED, Share, Text
from evmill.config.schema import Section

Split = Literal["train", "val", "test"]

_FRACTIONS_TOLERANCE = 0.011
"""The fractions' sum may be this far from 1, so that three times 0.33 passes."""


class SplitRule(Section):
    """Puts the sequences that have these tags into one split."""

    tags: dict[Text, Text]
    split: Split


class Splits(Section):
    """Holds `splits` of params.yaml: how the samples are divided into train, val and test."""

    by: Literal["time", "sequence"] = "time"
    stratify: Annotated[list[Text], LISTED] = []
    fractions: dict[Split, Share] = {"train": 0.7, "val": 0.15, "test": 0.15}
    gap_s: Annotated[float, Field(ge=0)] = 0.5
    clip_frames: Annotated[int, Field(ge=1, le=1000)] = 3
    rules: list[SplitRule] = []
    sequences: dict[Text, Split] = {}

    @model_validator(mode="after")
    def _check(self) -> Self:
        total = sum(self.fractions.values())
        if abs(total - 1) > _FRACTIONS_TOLERANCE:
            raise ValueError(f"`fractions` add up to {total:g}, not 1.")
        return self
