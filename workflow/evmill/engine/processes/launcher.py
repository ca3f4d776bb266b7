"""Importing the libraries takes longer than most jobs do, so a local build does it once and forks its jobs.

The command forks a launcher as soon as it has imported the steps: before it holds a lock, runs a thread or loads a
plug-in. The launcher forks a process for each job that `hand_over` brings.
"""

import ctypes
import os
import secrets
import signal
import socket
import struct
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import NoReturn

from evmill.engine.processes.libraries import importing, place_kernel_cache, prepare
from evmill.engine.processes.orders import read_order
from evmill.tools import die_with_parent, environment

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


@contextmanager
def launcher(import_steps: Callable[[], None]) -> Iterator[str | None]:
    """Gives its address. There is none outside Linux, where a fork is not safe."""
    if sys.platform != "linux":
        yield None
        return
    place_kernel_cache()
    address, before = f"evmill-{secrets.token_hex(16)}", os.environ.copy()
    prepare(1)
    with importing():
        import_steps()
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as listener:
        listener.bind(f"\0{address}")  # an abstract address leaves no file behind
        listener.listen()
        if (process := os.fork()) == 0:
            _be_launcher(listener)
    for name in os.environ.keys() - before.keys():
        del os.environ[name]  # the user's own rules are not held to one thread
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
            with listener.accept()[0] as connection, suppress(OSError, ValueError):
                if _user_of(connection) == os.geteuid():
                    _launch(connection, listener)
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
        import_module("evmill.engine.processes.running")
        cpu_target.target_context.refresh()  # most of the time that a first cached kernel takes to load


def _user_of(connection: socket.socket) -> int:
    return int(struct.unpack("iII", connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))[1])


def _launch(connection: socket.socket, listener: socket.socket) -> None:
    request, outputs, _, _ = socket.recv_fds(connection, 64, 2)
    try:
        key, threads = request.decode().split()
        if read_order(key).may_fork and os.fork() == 0:
            listener.close()
            _be_job(connection, outputs, key, int(threads))
    finally:
        for descriptor in outputs:
            os.close(descriptor)


def _be_job(connection: socket.socket, outputs: list[int], key: str, threads: int) -> NoReturn:
    def stop_with_caller() -> None:
        with suppress(OSError):
            connection.recv(1)
        os._exit(1)

    try:
        from evmill.engine.processes.running import run_job

        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        for own, given in enumerate(outputs, 1):
            os.dup2(given, own)
        connection.send(b"started")
        threading.Thread(target=stop_with_caller, daemon=True).start()
        connection.send(str(run_job(key, threads)).encode())
    finally:
        os._exit(0)
