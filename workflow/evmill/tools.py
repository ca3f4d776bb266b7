"""Runs git and DVC, without the network services that they would otherwise contact."""

import atexit
import gc
import os
import shutil
import signal
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

from evmill.errors import DISK_FULL, EvmillError, is_disk_full

_LEAST_FREE_BYTES = 1 << 16
"""With less free space than this, the disk counts as full."""
_SHOWN_CHARACTERS = 2000
"""An error shows this much of the end of a child's output."""
_ALLOCATIONS_PER_COLLECTION = 100_000
"""The garbage collector waits for this many new objects, so that it hardly runs while libraries are imported."""
_PR_SET_PDEATHSIG = 1
"""The option of Linux's `prctl` that names the signal which a process gets when its parent dies."""


def environment() -> dict[str, str]:
    """Gives the environment for child processes. It finds this installation's commands even if it is not activated."""
    own_commands = str(Path(sys.executable).parent)
    inherited = os.environ.get("PATH", os.defpath)
    path = os.pathsep.join([own_commands, inherited])
    return {**os.environ, "PATH": path, "DVC_NO_ANALYTICS": "1"}


def collect_seldom() -> None:
    """Makes the garbage collector run seldom, and not at exit.

    It is for a command's own process, where seeking cycles among the libraries' objects is much of the start and exit.
    """
    gc.set_threshold(_ALLOCATIONS_PER_COLLECTION)
    atexit.register(gc.freeze)


def die_with_parent() -> None:
    """Has Linux kill this process when its parent dies. A child calls it before its program starts.

    A child that outlived a killed build would write without the lock.
    """
    if sys.platform == "linux":
        import ctypes

        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


def failure(heading: str, output: str) -> EvmillError:
    """Gives the error for a child process that failed, with the end of its output.

    If the project's disk is full, it says only that, since the output may be lost or beside the point.
    """
    if shutil.disk_usage(".").free < _LEAST_FREE_BYTES:
        return EvmillError(DISK_FULL)

    message = heading + output.strip()[-_SHOWN_CHARACTERS:]
    if is_disk_full(output):
        message = f"{DISK_FULL}\n{message}"
    return EvmillError(message)


def git(*arguments: str | Path, cwd: Path | None = None, check: bool = True) -> str:
    """Runs git and gives its standard output. With `check`, a failure raises an error."""
    if shutil.which("git") is None:
        raise EvmillError("git is not installed. DVC keeps its records in git, so install it.")

    # Git does not die with its parent, since a killed git would leave its index locked.
    done = _run(["git", *arguments], cwd, environment())
    if check and done.returncode:
        raise failure(f"`git {arguments[0]}` failed: ", done.stderr or done.stdout)
    return done.stdout


def dvc(*arguments: str | Path, cwd: Path | None = None, check: bool = True) -> str:
    """Runs DVC and gives its standard output. With `check`, a failure raises an error."""
    variables = environment() | {"CI": "1"}  # the one switch for its update check that needs no repository
    done = _run([sys.executable, "-m", "dvc", *arguments], cwd, variables, before_start=die_with_parent)
    if check and done.returncode:
        raise failure(f"`dvc {arguments[0]}` failed: ", done.stderr or done.stdout)
    return done.stdout


def _run(
    command: list[str | Path],
    cwd: Path | None,
    variables: dict[str, str],
    before_start: Callable[[], None] | None = None,
) -> subprocess.CompletedProcess[str]:
    """Runs a command without input, and captures what it prints."""
    return subprocess.run(
        command,
        cwd=cwd,
        env=variables,
        capture_output=True,
        text=True,
        stdin=subprocess.DEVNULL,
        preexec_fn=before_start,
    )
