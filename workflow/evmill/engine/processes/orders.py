"""What the process of a job is told. Only the job's key reaches its command line."""

import json
import pickle
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from evmill.layout import STATE

JOBS = STATE / "jobs"
"""By key: each job's order and call, and how it is going: `.progress`, then `.kept` or `.failed` if it is so."""


@dataclass(frozen=True)
class Order:
    """Plain values, which can be read before any step or plug-in is imported."""

    key: str
    recipe: dict[str, Any]
    folder: str
    module: str
    inputs: dict[str, list[str]]
    """By role: the input's stamp, and the part of it that is read."""
    readable: list[str]
    """The folders that it may read all of."""
    files: list[str]
    signatures: dict[str, str]
    made_with: dict[str, Any]
    may_keep: bool
    runs_network: bool
    uses_plugins: bool
    owner: tuple[str, int]
    """The host and the process of the build."""

    @property
    def stamp(self) -> Path:
        return Path(self.folder, f"{self.key}.done")

    @property
    def may_fork(self) -> bool:
        return not (self.runs_network or self.uses_plugins)


@dataclass(frozen=True)
class Call:
    function: Callable[..., None]
    arguments: dict[str, Any]
    """All but `out` and `task`."""
    output: type


def write_order(order: Order, call: Call) -> None:
    (JOBS / f"{order.key}.json").write_text(json.dumps(vars(order)))
    (JOBS / f"{order.key}.call").write_bytes(pickle.dumps(call))


def read_order(key: str) -> Order:
    return Order(**json.loads((JOBS / f"{key}.json").read_bytes()))


def read_call(key: str) -> Call:
    call: Call = pickle.loads((JOBS / f"{key}.call").read_bytes())
    return call
