"""Runs one job, as the command of every rule. Its arguments are the job's stamp and its number of threads."""

import os
import sys
from pathlib import Path

from evmill.engine.execution.libraries import configure_libraries
from evmill.engine.execution.requests import INTERRUPTED, read_request
from evmill.errors import EvmillError


def main(stamp: Path, threads: int) -> int:
    """Runs the job that makes this stamp, and gives its exit status."""
    request = read_request(stamp.stem)
    library_threads = threads if request.runs_network else 1  # other steps use their threads themselves
    configure_libraries(library_threads)

    from evmill.engine.execution.job import run_job  # the libraries must load after `prepare`

    return run_job(request, threads)


if __name__ == "__main__":
    try:
        status = main(Path(sys.argv[1]), int(sys.argv[2]))
    except EvmillError as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        status = INTERRUPTED
    os._exit(status)  # all files are closed, and tearing down the libraries is slow
