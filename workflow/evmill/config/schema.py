"""The base of all settings, and its errors in plain words."""

import difflib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, ClassVar, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from evmill.errors import EvmillError

Model = TypeVar("Model", bound=BaseModel)

_MOST_FAULTS_NAMED = 10
"""A message explains at most this many wrong settings, to stay readable."""
_LEAST_TYPO_SIMILARITY = 0.8
"""An unknown key is taken for a typo of a key beside it from this similarity on, which is difflib's, from 0 to 1."""


class Section(BaseModel):
    """Holds a group of settings, and refuses unknown keys, NaN and infinity."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, defer_build=True)
    shorthand: ClassVar[str | None] = None
    """The key that a bare value stands for, as in `sync: trigger`."""

    @model_validator(mode="before")
    @classmethod
    def _expand(cls, value: Any) -> Any:
        """Turns a bare value or an empty section into a mapping, and drops the known keys that have no value."""
        if cls.shorthand and isinstance(value, str):
            return {cls.shorthand: value}
        if isinstance(value, dict):
            # A key with nothing after it takes its default.
            return {key: item for key, item in value.items() if item is not None or key not in cls.model_fields}
        return {} if value is None else value


def validated(model: type[Model], content: dict[str, Any], path: Path) -> Model:
    """Makes settings of a file's content, or stops with a line for each wrong one. `path` is for the message."""
    try:
        return model.model_validate(content)
    except ValidationError as error:
        lines = [f"{path}: {explain_fault(model, fault)}" for fault in error.errors()[:_MOST_FAULTS_NAMED]]
        raise EvmillError("\n".join(lines)) from None


def explain_fault(model: type[BaseModel], fault: Any) -> str:
    """Puts one of the errors of pydantic's `ValidationError` into a sentence."""
    key = ".".join(map(str, fault["loc"]))
    if fault["type"] == "extra_forbidden":
        return f"unknown key `{key}`. Did you mean `{_likeliest_key(model, fault['loc'])}`?"
    if fault["type"] == "value_error":
        reason = str(fault["ctx"]["error"])
        return f"`{key}`: {reason}" if key else reason
    if fault["type"] == "missing":
        return f"`{key}` is missing."

    given = str(fault["input"])[:60]
    wish = "should be a mapping of keys" if fault["type"] == "model_type" else fault["msg"].removeprefix("Input ")
    return f"`{key}` is {given!r}, but {wish[0].lower()}{wish[1:]}."


def _likeliest_key(model: type[BaseModel], location: tuple[str | int, ...]) -> str:
    """Guesses the key that was meant: a near miss in the same section, else the same key elsewhere, else the nearest.

    `location` is the unknown key, after the keys and list positions that lead to it.
    """
    *parents, unknown = location
    keys = list(_all_keys(model, ()))
    known_names = set().union(*keys)
    section = tuple(part for part in parents if part in known_names)  # without list positions and the user's names
    siblings = [key[-1] for key in keys if key[:-1] == section]
    elsewhere = [key for key in keys if key[-1] == unknown]

    typed = str(unknown).lower()
    if elsewhere and not difflib.get_close_matches(typed, siblings, n=1, cutoff=_LEAST_TYPO_SIMILARITY):
        return ".".join(elsewhere[0])

    candidates = siblings or [key[-1] for key in keys]
    nearest = difflib.get_close_matches(typed, candidates, n=1, cutoff=0)[0]
    return ".".join(map(str, (*parents, nearest)))


def _all_keys(annotation: Any, parents: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
    """Yields every key of the models in a type, also inside lists and unions, each after the keys that lead to it."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items():
            yield (*parents, name)
            yield from _all_keys(field.annotation, (*parents, name))
    for inner in get_args(annotation):
        yield from _all_keys(inner, parents)
