"""Kinds of value that several settings take."""

import re
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, StrictInt

from evmill.errors import EvmillError
from evmill.layout import check_name

Text = Annotated[str, BeforeValidator(lambda value: str(value) if isinstance(value, int | float) else value)]
"""A string. A number is accepted too, since YAML reads a name such as 2024 as one."""
PathText = Text | Annotated[list[Text], Field(min_length=1)]
"""A file, a folder or a pattern, or a list of them."""
ColumnName = Annotated[StrictInt, Field(ge=1)] | Text
"""A column of a table, by its name or by its number from 1."""
Share = Annotated[float, Field(ge=0, le=1)]
Side = Annotated[int, Field(ge=1, le=8192)]
"""The width or height of a picture, in pixels."""
Milliseconds = Annotated[float, Field(ge=0.1, le=10_000)]
Microseconds = Annotated[int, Field(ge=0, le=10_000_000)]
Anchor = Literal["start", "middle", "end"]
"""A point of a span of time, such as an exposure or a window of events."""


def _ascii_unit(unit: Any) -> Any:
    """Accepts microseconds written with the micro sign or with the Greek mu."""
    return "us" if unit in ("µs", "μs") else unit


def _folder_name(name: str) -> str:
    """Refuses a name that cannot be a folder's, with the kind of error that pydantic reports."""
    try:
        return check_name(name, "folder")
    except EvmillError as error:
        raise ValueError(str(error)) from None


def _device(value: Any) -> Any:
    """Gives the one spelling of a device: auto, cpu, mps, cuda, or numbered GPUs as in cuda:0 or cuda:0,1."""
    text = ",".join(map(str, value)) if isinstance(value, list) else str(value)
    text = re.sub(r"\s", "", text.lower())
    if text in ("auto", "cpu", "mps"):
        return text

    if not re.fullmatch(r"((cuda|gpu):?\d*|\d+)(,((cuda|gpu):?)?\d+)*", text):
        raise ValueError(f"{str(value)[:40]!r} is no device. Give auto, cpu, mps, cuda, or one GPU as in cuda:0.")
    numbers = re.findall(r"\d+", text)
    return f"cuda:{','.join(numbers)}" if numbers else "cuda"


def distinct(values: list[Any]) -> list[Any]:
    """Refuses a list that holds a value twice. Entries with a `folder`, such as exports, are compared by that."""
    names = [getattr(value, "folder", value) for value in values]
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"{name} is there twice.")
    return values


def _as_list(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return value
    return [] if value is None else [value]


TimeUnit = Annotated[Literal["s", "ms", "us", "ns"], BeforeValidator(_ascii_unit)]
Name = Annotated[Text, AfterValidator(_folder_name)]
"""The name of a sequence, a rig or anything else that becomes a folder."""
Device = Annotated[str, BeforeValidator(_device)]
LISTED = BeforeValidator(_as_list)
"""Lets a setting that is a list take a single value as a list of one, and nothing as an empty list."""
DISTINCT = AfterValidator(distinct)
"""Makes a setting that is a list refuse repeats."""
