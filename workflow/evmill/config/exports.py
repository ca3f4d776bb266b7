"""Settings of label files that come in, and of layouts that go out."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, model_validator

from evmill import plugins
from evmill.config.fields import Milliseconds, Side, Text, TimeUnit
from evmill.config.schema import Section


class LabelSource(Section):
    shorthand = "path"
    path: Text
    format: Literal["mot", "coco", "yolo", "openlabel", "npy", "voc", "cvat"] | None = None
    view: Literal["frame", "event", "grid"] | None = None
    classes: list[Text] | Literal["dsec", "etram", "gen1", "1mpx", "motchallenge"] | None = None
    ignore: list[Text] = []
    part: Text | None = None
    size: tuple[Side, Side] | None = None
    origin: Literal[0, 1] | None = None
    first_frame: int | None = None
    gaps: Literal["empty", "unlabelled"] | None = None
    time_unit: TimeUnit | None = None
    time_offset_us: int | None = None


_LABEL_SETS = {"L-RGB": "all", "L-EB": "moving"}
_OPTIONS = ("images", "labels", "window_ms")
FORMAT_OPTIONS = {
    "openlabel": _OPTIONS,
    "yolo": _OPTIONS,
    "coco": _OPTIONS,
    "tumtraf": (),
    "mot": _OPTIONS,
    "emot": _OPTIONS,
    "kitti": ("images", "labels"),
    "dsec": ("labels",),
    "dsec-mod": (),
    "cosec": (),
    "prophesee": ("labels",),
}
"""The built-in exports, each with the options that its layout leaves open. A plug-in's takes none."""


def _known(name: str) -> str:
    if name not in FORMAT_OPTIONS and name not in plugins.EXPORTERS:
        known = ", ".join(map(repr, [*FORMAT_OPTIONS, *sorted(plugins.EXPORTERS)]))
        raise ValueError(f"the export is {name[:60]!r}, but should be {known}, or one that a plug-in adds.")
    return name


class Export(Section):
    shorthand = "format"
    format: Annotated[Text, AfterValidator(_known)]
    images: Literal["fused", "event", "rgb"] = "fused"
    labels: Annotated[Literal["all", "moving"], BeforeValidator(lambda name: _LABEL_SETS.get(str(name), name))] = "all"
    window_ms: Milliseconds | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        for key in _OPTIONS:
            if key in self.model_fields_set and key not in FORMAT_OPTIONS.get(self.format, ()):
                raise ValueError(f"the layout of {self.format} is fixed, so it takes no `{key}`.")
        return self

    @property
    def folder(self) -> str:
        """The format, followed by each choice that is not the default."""
        chosen = [value for key, value in self if value != type(self).model_fields[key].default]
        return "-".join(f"{value:g}ms" if isinstance(value, float) else value for value in chosen)
