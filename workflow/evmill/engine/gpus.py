"""Gives each job of a local build a GPU of its own. A cluster's scheduler does that by itself.

A device is the setting that asks for GPUs: `cuda` takes any one, and `cuda:1` or `0,1` takes those with these numbers.
"""

import fcntl
import os
import re
import shutil
import subprocess
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from evmill.layout import STATE

ON_CLUSTER = "EVMILL_ON_CLUSTER"
"""The environment variable that is set for a job which an executor has placed on a cluster's node."""

_VISIBLE = "CUDA_VISIBLE_DEVICES"

_RETRY_S = 0.2
"""A job waits this many seconds between tries for a GPU, so a freed GPU stands idle for no longer than that."""


def listed_gpus() -> list[str]:
    """Lists this machine's GPUs by the names that CUDA_VISIBLE_DEVICES takes."""
    stated = os.environ.get(_VISIBLE)
    if stated is None:
        return _installed_gpus()
    return [name for name in stated.split(",") if name not in ("", "-1")]


def named_gpus(device: str) -> list[int]:
    """Gives the numbers in a device such as `cuda:1` or `0,1`. There are none in `cuda`, which means any GPU."""
    numbers = re.findall(r"\d+", device)
    return sorted(set(map(int, numbers)))


def usable_gpus(devices: Iterable[str]) -> int:
    """Counts the GPUs that jobs with these devices can use at once."""
    numbers: set[int] = set()
    for device in set(devices):
        if named := named_gpus(device):
            numbers.update(named)
        else:
            numbers.update(range(len(_assumed_gpus())))
    return len(numbers)


@contextmanager
def own_gpu(device: str | None) -> Iterator[None]:
    """Waits until the device is free, and holds it. For `cuda` it takes any free GPU, and hides the others."""
    if device is None or os.environ.get(ON_CLUSTER):
        yield
        return

    if named := named_gpus(device):
        with _first_free([named]):
            yield
        return

    names = _assumed_gpus()
    single_gpus = [[number] for number in range(len(names))]
    with _first_free(single_gpus) as (number,):
        if len(names) > 1:
            os.environ[_VISIBLE] = names[number]
        yield


def _assumed_gpus() -> list[str]:
    """Lists the GPUs for a job that asks for one. A machine that lists none is taken to have one."""
    return listed_gpus() or ["0"]


@cache
def _installed_gpus() -> list[str]:
    """Lists the numbers of the GPUs that NVIDIA's driver reports."""
    if not shutil.which("nvidia-smi"):
        return []
    listing = subprocess.run(["nvidia-smi", "--list-gpus"], capture_output=True, text=True)
    return re.findall(r"(?m)^GPU (\d+):", listing.stdout)


@contextmanager
def _first_free(choices: list[list[int]]) -> Iterator[list[int]]:
    """Waits until all GPUs of one choice are free, holds their locks, and gives their numbers."""
    while True:
        for numbers in choices:
            with ExitStack() as locks:
                if all(_try_lock(number, locks) for number in numbers):
                    yield numbers
                    return
        time.sleep(_RETRY_S)


def _try_lock(number: int, locks: ExitStack) -> bool:
    """Locks a GPU until `locks` closes, and tells whether it was free."""
    path = STATE / f"gpu-{number}.lock"
    file = locks.enter_context(path.open("a"))
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
