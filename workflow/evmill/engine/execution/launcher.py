"""Forks a local build's jobs from a process that has imported the libraries, since that takes longer than most jobs.

The command forks that process, the launcher, as soon as it has imported the steps: before it holds a lock, runs a
thread or loads a plug-in. evmill's executor plug-in for Snakemake then sends it each job through a Unix socket, as JSON
with `stamp`, `threads`, `log` and `benchmark`. The answer is the job's exit status, as text.

There are two launchers. The main one passes the jobs with a `slow_import` on to the network launcher. Only that one
imports libraries such as torch, so that the other jobs stay small.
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
from pathlib import Path
from typing import Any, NoReturn

from evmill.engine.execution.benchmark_files import write_benchmark
from evmill.engine.execution.job import run_job
from evmill.engine.execution.libraries import configure_libraries, importing
from evmill.engine.execution.requests import JOB_COMMAND, JobRequest, read_request
from evmill.tools import die_with_parent, environment

_MESSAGE_BYTES = 1 << 14
"""The most bytes that are read of a message. It has room for three paths of the greatest length that Linux allows."""

_ANSWER_BYTES = 16
"""The most bytes that are read of an answer, which is only an exit status."""

_M_TRIM_THRESHOLD = -1
"""The option of glibc's `mallopt` that `_KEPT_FREE_BYTES` sets."""

_M_MMAP_THRESHOLD = -3
"""The option of glibc's `mallopt` that `_LARGEST_HEAP_BLOCK_BYTES` sets."""

_LARGEST_HEAP_BLOCK_BYTES = 32 << 20
"""Blocks below this size come from the heap, where they can be used again. Each larger one is mapped anew."""

_KEPT_FREE_BYTES = 128 << 20
"""The heap keeps this much freed memory at its top before it returns any to the system."""

_PEER_CREDENTIALS = struct.Struct("iII")
"""The layout of Linux's `struct ucred`: the ids of a process, of its user and of its group."""


@contextmanager
def launcher(import_steps: Callable[[], None]) -> Iterator[str]:
    """Starts both launchers, gives the address of the main one, and kills them at the end of the block."""
    address = f"evmill-{secrets.token_hex(16)}"
    network_address = _network_address(address)

    users_environment = os.environ.copy()
    configure_libraries(1)
    with importing():
        import_steps()
    pids = [
        _fork_launcher(address, forward_to=network_address),
        _fork_launcher(network_address, forward_to=None),
    ]
    os.environ.clear()  # the user's own rules are not held to one thread
    os.environ |= users_environment

    try:
        yield address
    finally:
        for pid in pids:
            os.kill(pid, signal.SIGKILL)
            os.waitpid(pid, 0)


def preload_library(address: str, slow_import: str) -> None:
    """Has the network launcher call a `slow_import` now, while other jobs run. `address` is the main launcher's."""
    connection = _send(_network_address(address), {"import": slow_import})
    connection.close()  # there is no answer


def _network_address(main_address: str) -> str:
    return f"{main_address}-networks"


def _send(address: str, message: dict[str, Any]) -> socket.socket:
    """Sends a message to a launcher, and gives the open connection."""
    connection = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    connection.connect(f"\0{address}")
    connection.send(json.dumps(message).encode())
    return connection


def _fork_launcher(address: str, forward_to: str | None) -> int:
    """Forks a launcher that listens at `address`, and gives its process id.

    `forward_to` is the network launcher's address for the main launcher, and None for the network launcher itself.
    """
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as listener:
        listener.bind(f"\0{address}")  # the zero byte makes it an abstract address, which leaves no file behind
        listener.listen()
        pid = os.fork()
        if pid == 0:
            _serve(listener, forward_to)
    return pid


def _serve(listener: socket.socket, forward_to: str | None) -> NoReturn:
    """Handles messages until this process is killed. It never returns into the command that it was forked from."""
    try:
        _set_up_process()
        is_main_launcher = forward_to is not None
        if is_main_launcher:
            _warm_up_numba()

        while True:
            connection, _ = listener.accept()
            with connection, suppress(OSError, ValueError):
                _handle_message(listener, connection, forward_to)
    finally:
        os._exit(1)


def _set_up_process() -> None:
    """Gives a new launcher the signals, environment, streams and allocator settings that its jobs inherit."""
    die_with_parent()
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # nobody waits for a job: it sends its status to its own caller
    os.environ |= environment()

    with open(os.devnull, "r+b") as nothing:
        for descriptor in range(3):
            os.dup2(nothing.fileno(), descriptor)
    sys.stdout = open(1, "w", encoding="utf-8", closefd=False)  # noqa: SIM115  # the command's may be redirected

    # glibc otherwise hands each freed chunk of events back to the system, and faults the next one in page by page.
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None)
    if mallopt:
        mallopt(_M_MMAP_THRESHOLD, _LARGEST_HEAP_BLOCK_BYTES)
        mallopt(_M_TRIM_THRESHOLD, _KEPT_FREE_BYTES)


def _warm_up_numba() -> None:
    """Fills numba's tables once for all jobs. That is most of the time that a first cached kernel takes to load."""
    from numba.core.registry import cpu_target

    with importing():
        cpu_target.target_context.refresh()


def _handle_message(listener: socket.socket, connection: socket.socket, forward_to: str | None) -> None:
    """Imports the library or forks the job that a message asks for. A message from another user is ignored."""
    if _user_of(connection) != os.geteuid():
        return
    message = json.loads(connection.recv(_MESSAGE_BYTES))

    if "import" in message:
        with suppress(Exception), importing():  # the job itself will meet the same error, and report it
            slow_import = pkgutil.resolve_name(message["import"])
            slow_import()
        return

    if os.fork() == 0:
        listener.close()
        _answer_job(connection, message, forward_to)


def _user_of(connection: socket.socket) -> int:
    """Gives the id of the user at the other end of a connection."""
    credentials = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _PEER_CREDENTIALS.size)
    _, user, _ = _PEER_CREDENTIALS.unpack(credentials)
    return int(user)


def _answer_job(connection: socket.socket, message: dict[str, Any], forward_to: str | None) -> NoReturn:
    """Runs or forwards a job in this forked process, sends the caller its exit status, and exits."""
    try:
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        watchdog = threading.Thread(target=_stop_when_closed, args=[connection], daemon=True)
        watchdog.start()

        request = read_request(Path(message["stamp"]).stem)
        if forward_to and request.may_fork and request.slow_import:
            with _send(forward_to, message) as network_launcher:
                answer = network_launcher.recv(_ANSWER_BYTES)
                connection.send(answer or b"1")  # a killed job sends nothing
        else:
            status = _run_logged(request, message)
            connection.send(str(status).encode())
    finally:
        os._exit(0)


def _stop_when_closed(connection: socket.socket) -> NoReturn:
    """Ends this process when the caller closes its end of the connection, as it does when Snakemake stops."""
    with suppress(OSError):
        connection.recv(1)
    os._exit(1)


def _run_logged(request: JobRequest, message: dict[str, Any]) -> int:
    """Runs a job with its output in its log, writes its benchmark file, and gives its exit status.

    A job that may not be forked runs in a new Python process.
    """
    threads = message["threads"]
    log = Path(message["log"])
    benchmark = Path(message["benchmark"])
    for path in (log, benchmark):
        path.parent.mkdir(parents=True, exist_ok=True)
    with log.open("wb") as file:
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)

    started_s = time.monotonic()
    if request.may_fork:
        status = run_job(request, threads)
        usage = resource.getrusage(resource.RUSAGE_SELF)
    else:
        command = [sys.executable, *JOB_COMMAND, message["stamp"], str(threads)]
        status = subprocess.call(command, preexec_fn=die_with_parent)
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)

    write_benchmark(benchmark, time.monotonic() - started_s, usage)
    return status
