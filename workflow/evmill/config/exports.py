"""Settings of label files that come in, and of layouts that go out."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, model_validator

from evmill import plugins
from evmill.config.fields import Milliseconds, Side, Text, TimeUnit
from evmill.config.schema import Section


class LabelSource(Section):
    """Holds a sequence's `labels`: a file of boxes to import, and how to read it."""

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
"""TUMTraf Event's names for the two sets of labels, which `labels` accepts too."""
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


def _known_format(name: str) -> str:
    """Refuses the name of an export that is neither built in nor added by a plug-in."""
    if name not in FORMAT_OPTIONS and name not in plugins.EXPORTERS:
        known = ", ".join(map(repr, [*FORMAT_OPTIONS, *sorted(plugins.EXPORTERS)]))
        raise ValueError(f"the export is {name[:60]!r}, but should be {known}, or one that a plug-in adds.")
    return name


def _label_set(name: Any) -> Any:
    return _LABEL_SETS.get(str(name), name)


class Export(Section):
    """Holds one entry of `exports` in params.yaml: a layout to write the dataset in, and its options."""

    shorthand = "format"
    format: Annotated[Text, AfterValidator(_known_format)]
    images: Literal["fused", "event", "rgb"] = "fused"
    labels: Annotated[Literal["all", "moving"], BeforeValidator(_label_set)] = "all"
    window_ms: Milliseconds | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        allowed = FORMAT_OPTIONS.get(self.format, ())
        for key in _OPTIONS:
            if key in self.model_fields_set and key not in allowed:
                raise ValueError(f"the layout of {self.format} is fixed, so it takes no `{key}`.")
        return self

    @property
    def folder(self) -> str:
        """Gives the name of the export's folder: its format, followed by each choice that is not the default."""
        parts = []
        for key, value in self:
            if value != type(self).model_fields[key].default:
                parts.append(f"{value:g}ms" if isinstance(value, float) else value)
        return "-".join(parts)
