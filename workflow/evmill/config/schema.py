"""The base of all settings, and its errors in plain words."""

import difflib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, ClassVar, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from evmill.errors import EvmillError

Model = TypeVar("Model", bound=BaseModel)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, defer_build=True)
    shorthand: ClassVar[str | None] = None
    """The key that a bare value stands for, as in `sync: trigger`."""

    @model_validator(mode="before")
    @classmethod
    def _expand(cls, value: Any) -> Any:
        if cls.shorthand and isinstance(value, str):
            return {cls.shorthand: value}
        if isinstance(value, dict):
            # A key with nothing after it takes its default.
            return {key: item for key, item in value.items() if item is not None or key not in cls.model_fields}
        return {} if value is None else value


def validated(model: type[Model], content: dict[str, Any], path: Path) -> Model:
    try:
        return model.model_validate(content)
    except ValidationError as error:
        raise EvmillError("\n".join(f"{path}: {_explain(model, fault)}" for fault in error.errors()[:10])) from None


def _explain(model: type[BaseModel], fault: Any) -> str:
    place = ".".join(map(str, fault["loc"]))
    if fault["type"] == "extra_forbidden":
        return f"unknown key `{place}`. Did you mean `{_nearest(model, fault['loc'])}`?"
    if fault["type"] == "value_error":
        return f"{f'`{place}`: ' if place else ''}{fault['ctx']['error']}"
    if fault["type"] == "missing":
        return f"`{place}` is missing."
    wish = "should be a mapping of keys" if fault["type"] == "model_type" else fault["msg"].removeprefix("Input ")
    return f"`{place}` is {str(fault['input'])[:60]!r}, but {wish[0].lower()}{wish[1:]}."


def _nearest(model: type[BaseModel], place: tuple[str | int, ...]) -> str:
    """The likeliest key: a near miss in the same section, else the same key elsewhere, else the least far miss."""
    keys = list(_keys(model, ()))
    parents = tuple(part for part in place[:-1] if any(part in key for key in keys))
    siblings = [key[-1] for key in keys if key[:-1] == parents]
    elsewhere = [key for key in keys if key[-1] == place[-1]]
    typed = str(place[-1]).lower()
    if elsewhere and not difflib.get_close_matches(typed, siblings, 1, 0.8):
        return ".".join(elsewhere[0])
    nearest = difflib.get_close_matches(typed, siblings or [key[-1] for key in keys], 1, 0)[0]
    return ".".join(map(str, (*place[:-1], nearest)))


def _keys(annotation: Any, parents: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items():
            yield (*parents, name)
            yield from _keys(field.annotation, (*parents, name))
    for inner in get_args(annotation):
        yield from _keys(inner, parents)
