"""Settings of label files that come in, and of layouts that go out."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, model_validator

from evmill.config.fields import Milliseconds, Text
from evmill.config.schema import Section


class LabelSource(Section):
    shorthand = "path"
    path: Text
    format: Literal["mot", "coco", "yolo", "openlabel", "npy"] | None = None
    view: Literal["frame", "event", "grid"] | None = None
    classes: list[Text] | None = None
    ignore: list[Text] = []


_LABEL_SETS = {"L-RGB": "all", "L-EB": "moving"}


class Export(Section):
    shorthand = "format"
    format: Literal["openlabel", "yolo", "coco", "tumtraf", "mot", "emot", "dsec", "dsec-mod", "cosec", "prophesee"]
    images: Literal["fused", "event", "rgb"] = "fused"
    labels: Annotated[Literal["all", "moving"], BeforeValidator(lambda name: _LABEL_SETS.get(str(name), name))] = "all"
    window_ms: Milliseconds | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        fixed = {
            "tumtraf": "images labels",
            "dsec-mod": "images labels",
            "cosec": "images labels",
            "dsec": "images",
            "prophesee": "images",
        }
        for key in fixed.get(self.format, "").split() + ["window_ms"] * (self.format in fixed):
            if key in self.model_fields_set:
                raise ValueError(f"the layout of {self.format} is fixed, so it takes no `{key}`.")
        return self

    @property
    def folder(self) -> str:
        """The format, followed by each choice that is not the default."""
        chosen = [value for key, value in self if value != type(self).model_fields[key].default]
        return "-".join(f"{value:g}ms" if isinstance(value, float) else value for value in chosen)
