"""Defines the files through which a build tells a job what to do, and the job tells how it is going."""

import json
import pickle
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from evmill.errors import EvmillError
from evmill.layout import STATE

JOB_COMMAND = ("-P", "-m", "evmill.engine.execution")
"""The arguments that make Python run one job. The job's stamp and its number of threads follow them."""

INTERRUPTED = 130
"""The exit status of a job that Ctrl-C has stopped: 128 plus the number of SIGINT, as in a shell."""

REQUESTS = STATE / "jobs"
"""The folder with each scheduled job's `JobRequest` in `<key>.json`, and its pickled `Call` in `<key>.call`."""

STATES = REQUESTS / "states"
"""The folder with `<key>.progress` for a job that has started, and `<key>.kept` or `<key>.failed` if it ends so."""


@dataclass(frozen=True)
class JobRequest:
    """Describes a job in plain values, which can be read before any step or plug-in is imported."""

    key: str
    recipe: dict[str, Any]
    """All that the key hashes. It goes into the stamp."""
    folder: str
    """The folder for the job's result."""
    module: str
    """The module that holds the step's function."""
    inputs: dict[str, list[str]]
    """The path of each input's stamp and the part of the input that is read, by role."""
    readable: list[str]
    """The folders in which the job may read everything."""
    files: list[str]
    """The other files that the job may read. A folder stands for the files directly in it."""
    signatures: dict[str, str]
    """The signature that each raw file had when it was hashed, by path. The job fails if one has changed."""
    made_with: dict[str, Any]
    """The versions of evmill and of the step's libraries. They go into the stamp, but not into the key."""
    accepted: list[str]
    """The checks that a person has overruled."""
    may_keep: bool
    """Tells whether the job may keep its old files, if its inputs turn out to have the same bytes as then."""
    last_stamp: dict[str, Any] | None
    """The stamp that has this key already, if any. Snakemake deletes its file before the job starts."""
    runs_network: bool
    slow_import: str | None
    """The function that imports the job's network library, as `module:name`."""
    gpu: str | None
    """The job's `device`, if that is a GPU."""
    uses_plugins: bool
    owner: tuple[str, int]
    """The host name and the process id of the build."""

    @property
    def stamp(self) -> Path:
        return Path(self.folder, f"{self.key}.done")

    @property
    def may_fork(self) -> bool:
        """Tells whether the job can run in a fork of a launcher, and so needs no new Python process."""
        if self.uses_plugins or self.gpu:
            return False
        if self.runs_network:
            return bool(self.slow_import)
        return True

    def state_file(self, state: str) -> Path:
        """Gives the path of the job's file for the state `progress`, `kept` or `failed`."""
        return state_file(self.key, state)


@dataclass(frozen=True)
class Call:
    """Holds a step's function, with all of its arguments but `out` and `task`."""

    function: Callable[..., None]
    arguments: dict[str, Any]
    output: type
    """The class of the artifact that the step writes."""
    snapshots: dict[Path, bytes]
    """The value for `task.snapshots`."""


def state_file(key: str, state: str) -> Path:
    """Gives the path of the file through which the job with this key reports a state."""
    return STATES / f"{key}.{state}"


def write_request(request: JobRequest, call: Call) -> None:
    """Writes the two files that a job's process reads."""
    text = json.dumps(vars(request))
    _request_file(request.key).write_text(text)
    _call_file(request.key).write_bytes(pickle.dumps(call))


def read_request(key: str) -> JobRequest:
    """Reads the request of the job with this key."""
    try:
        stored = _request_file(key).read_bytes()
    except FileNotFoundError:
        raise EvmillError(
            "evmill's `onstart` did not run. Leave out --no-hooks; if your Snakefile has an `onstart` of its own, "
            "call `PIPELINE.start()` in it, and `PIPELINE.finish()` in an `onsuccess`."
        ) from None
    return JobRequest(**json.loads(stored))


def read_call(key: str) -> Call:
    """Reads the call of the job with this key. Any plug-ins that it refers to must be loaded."""
    call: Call = pickle.loads(_call_file(key).read_bytes())
    return call


def _request_file(key: str) -> Path:
    return REQUESTS / f"{key}.json"


def _call_file(key: str) -> Path:
    return REQUESTS / f"{key}.call"
