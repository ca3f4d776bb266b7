"""Runs git and DVC, without the network services that they would otherwise contact."""

import atexit
import gc
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

from evmill.errors import DISK_FULL, EvmillError, is_disk_full

_LEAST_FREE_BYTES = 1 << 16


def environment() -> dict[str, str]:
    """For child processes. It finds this installation's commands even where it is not activated."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", os.defpath)])
    return {**os.environ, "PATH": path, "DVC_NO_ANALYTICS": "1"}


def collect_seldom() -> None:
    """For a command's own process. Seeking cycles among the libraries' objects is much of its start and exit."""
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)


def die_with_parent() -> None:
    """Runs in a child before its program does. A child that outlived a killed build would write without the lock."""
    if sys.platform == "linux":
        import ctypes

        ctypes.CDLL(None).prctl(1, signal.SIGKILL)  # PR_SET_PDEATHSIG


def failure(heading: str, output: str) -> EvmillError:
    """Of a child process. With the project's disk full, its last words may be lost or beside the point."""
    if shutil.disk_usage(".").free < _LEAST_FREE_BYTES:
        return EvmillError(DISK_FULL)
    return EvmillError(f"{DISK_FULL}\n" * is_disk_full(output) + heading + output.strip()[-2000:])


def git(*arguments: str | Path, cwd: Path | None = None, check: bool = True) -> str:
    if shutil.which("git") is None:
        raise EvmillError("git is not installed. DVC keeps its records in git, so install it.")
    return _run("git", ["git", *arguments], cwd, check)


def dvc(*arguments: str | Path, cwd: Path | None = None, check: bool = True) -> str:
    return _run("dvc", [sys.executable, "-m", "dvc", *arguments], cwd, check, skip=3)


def _run(name: str, command: list[str | Path], cwd: Path | None, check: bool, skip: int = 1) -> str:
    quiet = {"CI": "1"} if name == "dvc" else {}  # the one switch for its update check that needs no repository
    done = subprocess.run(
        command,
        cwd=cwd,
        env=environment() | quiet,
        capture_output=True,
        text=True,
        stdin=subprocess.DEVNULL,
        preexec_fn=die_with_parent if name == "dvc" else None,  # a killed git would leave its index locked
    )
    if check and done.returncode:
        raise failure(f"`{name} {command[skip]}` failed: ", done.stderr or done.stdout)
    return done.stdout
