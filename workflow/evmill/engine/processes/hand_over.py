"""What a rule's shell runs where there is a launcher. It is given the launcher's address, a job's key and threads.

It is run as a file and without site-packages, which starts in a third of the time.
"""

import os
import socket
import sys


def through_launcher(address: str, key: str, threads: str) -> int | None:
    """The job's exit status. None if the launcher is gone, or leaves the job to an interpreter of its own."""
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as connection:
        try:
            connection.connect(f"\0{address}")
            socket.send_fds(connection, [f"{key} {threads}".encode()], [1, 2])
            if connection.recv(16) != b"started":
                return None
        except OSError:
            return None
        return int(connection.recv(16) or 1)  # a killed job sends nothing


if __name__ == "__main__":
    try:
        status = through_launcher(*sys.argv[1:])
    except KeyboardInterrupt:
        status = 130
    if status is None:
        os.execv(sys.executable, [sys.executable, "-P", "-m", "evmill.engine.processes", *sys.argv[2:]])
    os._exit(status)
