"""Runs git and DVC, without the network services that they would otherwise contact."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from evmill.errors import EvmillError


def environment() -> dict[str, str]:
    """For child processes. It finds this installation's commands even where it is not activated."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", os.defpath)])
    return {**os.environ, "PATH": path, "DVC_NO_ANALYTICS": "1"}


def git(*arguments: str | Path, cwd: Path | None = None, check: bool = True) -> str:
    if shutil.which("git") is None:
        raise EvmillError("git is not installed. DVC keeps its records in git, so install it.")
    return _run("git", ["git", *arguments], cwd, check)


def dvc(*arguments: str | Path, cwd: Path | None = None, check: bool = True) -> str:
    return _run("dvc", [sys.executable, "-m", "dvc", *arguments], cwd, check, skip=3)


def _run(name: str, command: list[str | Path], cwd: Path | None, check: bool, skip: int = 1) -> str:
    quiet = {"CI": "1"} if name == "dvc" else {}  # the one switch for its update check that needs no repository
    done = subprocess.run(
        command, cwd=cwd, env=environment() | quiet, capture_output=True, text=True, stdin=subprocess.DEVNULL
    )
    if check and done.returncode:
        raise EvmillError(f"`{name} {command[skip]}` failed: {(done.stderr or done.stdout).strip()[-2000:]}")
    return done.stdout
