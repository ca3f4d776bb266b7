"""What a rule's shell runs, with a job's key and threads. It hands the job to the launcher, if there is one."""

import os
import socket
import sys


def main(key: str, threads: str) -> int:
    if (status := _through_launcher(f"{key} {threads}")) is not None:
        return status
    from evmill.engine.processes.running import run_job

    return run_job(key, int(threads))


def _through_launcher(request: str) -> int | None:
    """None if the launcher is absent or leaves the job to this process."""
    if not (address := os.environ.get("EVMILL_LAUNCHER")):
        return None
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as connection:
        try:
            connection.connect(f"\0{address}")
            socket.send_fds(connection, [request.encode()], [1, 2])
            if connection.recv(16) != b"started":
                return None
        except OSError:
            return None
        return int(connection.recv(16) or 1)  # a killed job sends nothing


if __name__ == "__main__":
    try:
        os._exit(main(*sys.argv[1:]))  # all files are closed, and tearing down the libraries is slow
    except KeyboardInterrupt:
        os._exit(130)
