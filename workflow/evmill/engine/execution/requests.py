"""The files through which a build tells a job what to do, and the job tells how it is going."""

import json
import pickle
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from evmill.errors import EvmillError
from evmill.layout import STATE

JOB_COMMAND = ("-P", "-m", "evmill.engine.execution")
"""The arguments for a Python that is to run one job."""
REQUESTS = STATE / "jobs"
STATES = REQUESTS / "states"
"""Holds `<key>.progress` for a job that has started, and then `<key>.kept` or `<key>.failed` if it ends so."""


@dataclass(frozen=True)
class JobRequest:
    """Describes a job in plain values, which can be read before any step or plug-in is imported."""

    key: str
    recipe: dict[str, Any]
    folder: str
    module: str
    inputs: dict[str, list[str]]
    """By role: the input's stamp, and the part of it that is read."""
    readable: list[str]
    """The folders that the job may read all of."""
    files: list[str]
    signatures: dict[str, str]
    made_with: dict[str, Any]
    accepted: list[str]
    """The checks that a person has overruled."""
    may_keep: bool
    last_stamp: dict[str, Any] | None
    """The stamp that has this key already. Snakemake deletes it before the job starts."""
    runs_network: bool
    slow_import: str | None
    gpu: str | None
    """The job's `device`, if that is a GPU."""
    uses_plugins: bool
    owner: tuple[str, int]
    """The host and the process of the build."""

    @property
    def stamp(self) -> Path:
        return Path(self.folder, f"{self.key}.done")

    @property
    def may_fork(self) -> bool:
        return not ((self.runs_network and not self.slow_import) or self.uses_plugins or self.gpu)

    def state_file(self, state: str) -> Path:
        return STATES / f"{self.key}.{state}"


@dataclass(frozen=True)
class Call:
    """A step's function, with all of its arguments but `out` and `task`."""

    function: Callable[..., None]
    arguments: dict[str, Any]
    output: type
    snapshots: dict[Path, bytes]


def write_request(request: JobRequest, call: Call) -> None:
    (REQUESTS / f"{request.key}.json").write_text(json.dumps(vars(request)))
    (REQUESTS / f"{request.key}.call").write_bytes(pickle.dumps(call))


def read_request(key: str) -> JobRequest:
    try:
        return JobRequest(**json.loads((REQUESTS / f"{key}.json").read_bytes()))
    except FileNotFoundError:
        raise EvmillError(
            "evmill's `onstart` did not run. Leave out --no-hooks; if your Snakefile has an `onstart` of its own, "
            "call `PIPELINE.start()` in it, and `PIPELINE.finish()` in an `onsuccess`."
        ) from None


def read_call(key: str) -> Call:
    call: Call = pickle.loads((REQUESTS / f"{key}.call").read_bytes())
    return call
