"""Loads the libraries once for a whole local build, and forks a process for each job.

Importing them takes longer than most jobs do. It is given a listening socket's descriptor, and the modules to load.
"""

import os
import select
import signal
import socket
import struct
import sys
import threading
from contextlib import suppress
from typing import NoReturn

from evmill.engine.processes.orders import read_order
from evmill.engine.processes.running import load_module, prepare, run_job


def serve(listener: socket.socket, modules: list[str]) -> NoReturn:
    prepare(1)
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # a job tells its status to its own caller
    while True:
        if modules and not select.select([listener], [], [], 0)[0]:
            _load(modules.pop(0))
            continue
        with listener.accept()[0] as connection, suppress(OSError, ValueError):
            if _user_of(connection) == os.geteuid():
                _launch(connection, listener)


def _user_of(connection: socket.socket) -> int:
    return int(struct.unpack("iII", connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))[1])


def _load(module: str) -> None:
    with suppress(Exception):  # the job meets the same fault, and reports it
        load_module(module)
        if "numba" in sys.modules:
            from numba.core.registry import cpu_target

            cpu_target.target_context.refresh()  # most of the time that a first cached kernel takes to load


def _launch(connection: socket.socket, listener: socket.socket) -> None:
    request, outputs, _, _ = socket.recv_fds(connection, 64, 2)
    try:
        key, threads = request.decode().split()
        order = read_order(key)
        if order.may_fork:
            _load(order.module)
            if os.fork() == 0:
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
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        for own, given in enumerate(outputs, 1):
            os.dup2(given, own)
        connection.send(b"started")
        threading.Thread(target=stop_with_caller, daemon=True).start()
        connection.send(str(run_job(key, threads)).encode())
    finally:
        os._exit(0)


if __name__ == "__main__":
    serve(socket.socket(fileno=int(sys.argv[1])), sys.argv[2:])
