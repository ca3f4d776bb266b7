"""Gives each job of a local build a GPU of its own. A cluster's scheduler does that by itself."""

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
"""Is set for a job that an executor has placed on a node."""
_VISIBLE = "CUDA_VISIBLE_DEVICES"
_RETRY_S = 0.2


def listed_gpus() -> list[str]:
    """Lists this machine's GPUs by the names that CUDA_VISIBLE_DEVICES takes."""
    if (stated := os.environ.get(_VISIBLE)) is not None:
        return [name for name in stated.split(",") if name not in ("", "-1")]
    return _installed_gpus()


def visible_gpus() -> list[str]:
    """Like `listed_gpus`, but a machine that lists none counts as having one, for a user who asks for it."""
    return listed_gpus() or ["0"]


@cache
def _installed_gpus() -> list[str]:
    if not shutil.which("nvidia-smi"):
        return []
    listed = subprocess.run(["nvidia-smi", "--list-gpus"], capture_output=True, text=True).stdout
    return re.findall(r"(?m)^GPU (\d+):", listed)


def named_gpus(device: str) -> list[int]:
    """Gives the numbers in a device such as `cuda:1` or `0,1`. There are none in `cuda`, which means any GPU."""
    return sorted(set(map(int, re.findall(r"\d+", device))))


def usable_gpus(devices: Iterable[str]) -> int:
    """Counts the GPUs that jobs with these devices can use at once."""
    numbers: set[int] = set()
    for device in set(devices):
        numbers.update(named_gpus(device) or range(len(visible_gpus())))
    return len(numbers)


@contextmanager
def own_gpu(device: str | None) -> Iterator[None]:
    """Waits until the device is free, and holds it. For `cuda` it takes any free GPU, and hides the others."""
    if device is None or os.environ.get(ON_CLUSTER):
        yield
        return
    named = named_gpus(device)
    visible = [] if named else visible_gpus()
    choices = [named] if named else [[number] for number in range(len(visible))]
    while True:
        for numbers in choices:
            with ExitStack() as held:
                if all(_try_lock(number, held) for number in numbers):
                    if len(visible) > 1:
                        os.environ[_VISIBLE] = visible[numbers[0]]
                    yield
                    return
        time.sleep(_RETRY_S)


def _try_lock(number: int, held: ExitStack) -> bool:
    file = held.enter_context((STATE / f"gpu-{number}.lock").open("a"))
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
