"""A process that has imported the libraries, and forks a local build's jobs. Importing takes longer than most jobs do.

The command forks the launcher as soon as it has imported the steps: before it holds a lock, runs a thread or loads a
plug-in. evmill's executor plug-in for Snakemake then sends it each job, and is sent the job's exit status.
A second launcher imports torch when a build needs it, so that the other jobs stay small.
"""

import ctypes
import json
import os
import pkgutil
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
from typing import Any, NoReturn

from evmill.engine.execution.job import run_job
from evmill.engine.execution.libraries import importing, prepare
from evmill.engine.execution.requests import JOB_COMMAND, JobRequest, read_request
from evmill.tools import die_with_parent, environment

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_MESSAGE_BYTES = 1 << 14
_FOR_NETWORKS = "-networks"


@contextmanager
def launcher(import_steps: Callable[[], None]) -> Iterator[str]:
    """Starts the launcher, and gives its address."""
    address = f"evmill-{secrets.token_hex(16)}"
    before = os.environ.copy()
    prepare(1)
    with importing():
        import_steps()
    processes = [_forked_launcher(address, is_for_networks) for is_for_networks in (False, True)]
    os.environ.clear()  # the user's own rules are not held to one thread
    os.environ |= before
    try:
        yield address
    finally:
        for process in processes:
            os.kill(process, signal.SIGKILL)
            os.waitpid(process, 0)


def import_ahead(address: str, slow_import: str) -> None:
    """Has the launcher of networks import a library now, while the jobs before its first one run."""
    with _connected(address) as connection:
        connection.send(json.dumps({"import": slow_import}).encode())


def _connected(address: str) -> socket.socket:
    connection = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    connection.connect(f"\0{address}{_FOR_NETWORKS}")
    return connection


def _forked_launcher(address: str, is_for_networks: bool) -> int:
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as listener:
        listener.bind(f"\0{address}{_FOR_NETWORKS * is_for_networks}")  # an abstract address leaves no file behind
        listener.listen()
        if (process := os.fork()) == 0:
            _be_launcher(listener, None if is_for_networks else address)
    return process


def _be_launcher(listener: socket.socket, address: str | None) -> NoReturn:
    """With an `address`, it hands the jobs with a slow import on to the launcher of networks."""
    try:
        _set_up(loads_kernels=address is not None)
        while True:
            with listener.accept()[0] as connection, suppress(OSError, ValueError):
                if _user_of(connection) != os.geteuid():
                    continue
                message = json.loads(connection.recv(_MESSAGE_BYTES))
                if "import" in message:
                    with suppress(Exception), importing():  # the job itself will meet the fault, and tell it
                        pkgutil.resolve_name(message["import"])()
                elif os.fork() == 0:
                    listener.close()
                    _be_job(connection, message, address)
    finally:
        os._exit(1)


def _set_up(loads_kernels: bool) -> None:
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
    if not loads_kernels:
        return
    with importing():
        cpu_target.target_context.refresh()  # most of the time that a first cached kernel takes to load


def _user_of(connection: socket.socket) -> int:
    _, user, _ = struct.unpack("iII", connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
    return int(user)


def _be_job(connection: socket.socket, job: dict[str, Any], address: str | None) -> NoReturn:
    def stop_with_caller() -> None:
        with suppress(OSError):
            connection.recv(1)
        os._exit(1)

    try:
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        threading.Thread(target=stop_with_caller, daemon=True).start()
        request = read_request(Path(job["stamp"]).stem)
        if address and request.may_fork and request.slow_import:
            with _connected(address) as other:
                other.send(json.dumps(job).encode())
                connection.send(other.recv(16) or b"1")
            os._exit(0)
        status = _run(request, Path(job["stamp"]), job["threads"], Path(job["log"]), Path(job["benchmark"]))
        connection.send(str(status).encode())
    finally:
        os._exit(0)


def _run(request: JobRequest, stamp: Path, threads: int, log: Path, benchmark: Path) -> int:
    for path in (log, benchmark):
        path.parent.mkdir(parents=True, exist_ok=True)
    with log.open("wb") as file:
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)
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
