"""Runs one job in an interpreter of its own. It is given the job's key and threads."""

import os
import sys

from evmill.engine.processes.libraries import prepare
from evmill.engine.processes.orders import read_order


def main(key: str, threads: int) -> int:
    prepare(threads if read_order(key).runs_network else 1)  # other steps use their threads themselves
    from evmill.engine.processes.running import run_job

    return run_job(key, threads)


if __name__ == "__main__":
    try:
        os._exit(main(sys.argv[1], int(sys.argv[2])))  # all files are closed, and tearing down the libraries is slow
    except KeyboardInterrupt:
        os._exit(130)
