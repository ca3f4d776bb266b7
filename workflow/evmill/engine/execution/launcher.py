"""A process that has imported the libraries, and forks a local build's jobs. Importing takes longer than most jobs do.

The command forks the launcher as soon as it has imported the steps: before it holds a lock, runs a thread or loads a
plug-in. evmill's executor plug-in for Snakemake then sends it each job, and is sent the job's exit status.
"""

import ctypes
import json
import os
import resource
import secrets
import signal
import socket
import struct
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from pathlib import Path
from typing import NoReturn

from evmill.engine.execution.job import run_job
from evmill.engine.execution.libraries import importing, prepare
from evmill.engine.execution.requests import JOB_COMMAND, read_request
from evmill.tools import die_with_parent, environment

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_MESSAGE_BYTES = 1 << 14


@contextmanager
def launcher(import_steps: Callable[[], None]) -> Iterator[str]:
    """Starts the launcher, and gives its address."""
    address = f"evmill-{secrets.token_hex(16)}"
    before = os.environ.copy()
    prepare(1)
    with importing():
        import_steps()
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as listener:
        listener.bind(f"\0{address}")  # an abstract address leaves no file behind
        listener.listen()
        if (process := os.fork()) == 0:
            _be_launcher(listener)
    os.environ.clear()  # the user's own rules are not held to one thread
    os.environ |= before
    try:
        yield address
    finally:
        os.kill(process, signal.SIGKILL)
        os.waitpid(process, 0)


def _be_launcher(listener: socket.socket) -> NoReturn:
    try:
        _set_up()
        while True:
            with listener.accept()[0] as connection, suppress(OSError):
                if _user_of(connection) == os.geteuid() and os.fork() == 0:
                    listener.close()
                    _be_job(connection)
    finally:
        os._exit(1)


def _set_up() -> None:
    from numba.core.registry import cpu_target

    die_with_parent()
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # a job tells its status to its own caller
    os.environ |= environment()
    with open(os.devnull, "r+b") as nothing:
        for descriptor in range(3):
            os.dup2(nothing.fileno(), descriptor)
    sys.stdout = open(1, "w", encoding="utf-8", closefd=False)  # noqa: SIM115  # the command's may be redirected
    # glibc otherwise hands each freed chunk of events back to the system, and faults the next one in page by page.
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        mallopt(_M_TRIM_THRESHOLD, 128 << 20)
    with importing():
        cpu_target.target_context.refresh()  # most of the time that a first cached kernel takes to load


def _user_of(connection: socket.socket) -> int:
    _, user, _ = struct.unpack("iII", connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
    return int(user)


def _be_job(connection: socket.socket) -> NoReturn:
    def stop_with_caller() -> None:
        with suppress(OSError):
            connection.recv(1)
        os._exit(1)

    try:
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        job = json.loads(connection.recv(_MESSAGE_BYTES))
        threading.Thread(target=stop_with_caller, daemon=True).start()
        status = _run(Path(job["stamp"]), job["threads"], Path(job["log"]), Path(job["benchmark"]))
        connection.send(str(status).encode())
    finally:
        os._exit(0)


def _run(stamp: Path, threads: int, log: Path, benchmark: Path) -> int:
    for path in (log, benchmark):
        path.parent.mkdir(parents=True, exist_ok=True)
    with log.open("wb") as file:
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)
    request = read_request(stamp.stem)
    started_s = time.monotonic()
    if request.may_fork:
        status = run_job(request, threads)
    else:
        status = subprocess.call([sys.executable, *JOB_COMMAND, stamp, str(threads)], preexec_fn=die_with_parent)
    used = resource.getrusage(resource.RUSAGE_SELF if request.may_fork else resource.RUSAGE_CHILDREN)
    _write_benchmark(benchmark, time.monotonic() - started_s, used)
    return status


def _write_benchmark(path: Path, seconds: float, used: resource.struct_rusage) -> None:
    """Writes the columns of Snakemake's benchmark files. Memory and traffic are in MB, and the load in percent."""
    cpu_s = used.ru_utime + used.ru_stime
    figures = {
        "s": f"{seconds:.4f}",
        "h:m:s": str(timedelta(seconds=int(seconds))),
        "max_rss": f"{used.ru_maxrss / 1024:.2f}",
        **dict.fromkeys(("max_vms", "max_uss", "max_pss"), "NA"),
        "io_in": f"{used.ru_inblock / 2048:.2f}",
        "io_out": f"{used.ru_oublock / 2048:.2f}",
        "mean_load": f"{100 * cpu_s / seconds:.2f}",
        "cpu_time": f"{cpu_s:.2f}",
    }
    path.write_text("\t".join(figures) + "\n" + "\t".join(figures.values()) + "\n")
