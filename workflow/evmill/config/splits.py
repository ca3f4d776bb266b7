"""Settings that divide the dataset."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from evmill.config.fields import LISTED, Share, Text
from evmill.config.schema import Section

Split = Literal["train", "val", "test"]


class SplitRule(Section):
    tags: dict[Text, Text]
    split: Split


class Splits(Section):
    by: Literal["time", "sequence"] = "time"
    stratify: Annotated[list[Text], LISTED] = []
    fractions: dict[Split, Share] = {"train": 0.7, "val": 0.15, "test": 0.15}
    gap_s: Annotated[float, Field(ge=0)] = 0.5
    clip_frames: Annotated[int, Field(ge=1, le=1000)] = 3
    rules: list[SplitRule] = []
    sequences: dict[Text, Split] = {}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if abs(sum(self.fractions.values()) - 1) > 0.011:
            raise ValueError(f"`fractions` add up to {sum(self.fractions.values()):g}, not 1.")
        return self
