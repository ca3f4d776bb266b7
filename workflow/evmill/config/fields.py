"""Kinds of value that several settings take."""

import re
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, StrictInt

from evmill.errors import EvmillError
from evmill.layout import check_name

Text = Annotated[str, BeforeValidator(lambda value: str(value) if isinstance(value, int | float) else value)]
PathText = Text | Annotated[list[Text], Field(min_length=1)]
"""A file, a folder or a pattern, or a list of them."""
ColumnName = Annotated[StrictInt, Field(ge=1)] | Text
Share = Annotated[float, Field(ge=0, le=1)]
Side = Annotated[int, Field(ge=1, le=8192)]
Milliseconds = Annotated[float, Field(ge=0.1, le=10_000)]
Microseconds = Annotated[int, Field(ge=0, le=10_000_000)]
Anchor = Literal["start", "middle", "end"]
TimeUnit = Annotated[
    Literal["s", "ms", "us", "ns"], BeforeValidator(lambda unit: "us" if unit in ("µs", "μs") else unit)
]


def _named(name: str) -> str:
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
    names = [getattr(value, "folder", value) for value in values]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"{repeated[0]} is there twice.")
    return values


Name = Annotated[Text, AfterValidator(_named)]
Device = Annotated[str, BeforeValidator(_device)]
LISTED = BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [] if value is None else [value])
DISTINCT = AfterValidator(distinct)
