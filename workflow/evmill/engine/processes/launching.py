"""Keeps a launcher running beside a local build."""

import secrets
import socket
import subprocess
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from evmill.engine.jobs import Job
from evmill.tools import die_with_parent, environment

# glibc otherwise hands each freed chunk of events back to the system, and faults the next one in page by page.
_KEEP_FREED_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(32 << 20), "MALLOC_TRIM_THRESHOLD_": str(128 << 20)}


@contextmanager
def launcher(jobs: Iterable[Job]) -> Iterator[dict[str, str]]:
    """Gives the variable by which jobs find it. There is none outside Linux, where a fork is not safe."""
    forked = (job for job in jobs if job.step.is_ours and not job.settings.runs_network)
    modules = list(dict.fromkeys(job.step.function.__module__ for job in forked))
    if sys.platform != "linux" or not modules:
        yield {}
        return
    address = f"evmill-{secrets.token_hex(16)}"
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as listener:
        listener.bind(f"\0{address}")  # an abstract address leaves no file behind
        listener.listen()
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", "evmill.engine.processes.launcher", str(listener.fileno()), *modules],
            env=_KEEP_FREED_MEMORY | environment(),
            pass_fds=[listener.fileno()],
            preexec_fn=die_with_parent,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
    try:
        yield {"EVMILL_LAUNCHER": address}
    finally:
        process.kill()
        process.wait()
