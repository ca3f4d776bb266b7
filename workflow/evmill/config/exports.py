"""Settings of label files that come in, and of layouts that go out."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, model_validator

from evmill.config.fields import Milliseconds, Text
from evmill.config.schema import Section
from evmill.errors import EvmillError
from evmill.exports.writers import writer_of


class LabelSource(Section):
    shorthand = "path"
    path: Text
    format: Literal["mot", "coco", "yolo", "openlabel", "npy"] | None = None
    view: Literal["frame", "event", "grid"] | None = None
    classes: list[Text] | None = None
    ignore: list[Text] = []


_LABEL_SETS = {"L-RGB": "all", "L-EB": "moving"}


def _known(name: str) -> str:
    try:
        writer_of(name)
    except EvmillError as error:
        raise ValueError(str(error)) from None
    return name


class Export(Section):
    shorthand = "format"
    format: Annotated[Text, AfterValidator(_known)]
    images: Literal["fused", "event", "rgb"] = "fused"
    labels: Annotated[Literal["all", "moving"], BeforeValidator(lambda name: _LABEL_SETS.get(str(name), name))] = "all"
    window_ms: Milliseconds | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        for key in writer_of(self.format).fixed:
            if key in self.model_fields_set:
                raise ValueError(f"the layout of {self.format} is fixed, so it takes no `{key}`.")
        return self

    @property
    def folder(self) -> str:
        """The format, followed by each choice that is not the default."""
        chosen = [value for key, value in self if value != type(self).model_fields[key].default]
        return "-".join(f"{value:g}ms" if isinstance(value, float) else value for value in chosen)
