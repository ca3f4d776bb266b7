"""The command of every rule. It takes the path of a job's stamp and its threads, and runs the job."""

import os
import sys
from pathlib import Path

from evmill.engine.execution.libraries import prepare
from evmill.engine.execution.requests import read_request
from evmill.errors import EvmillError


def main(key: str, threads: int) -> int:
    request = read_request(key)
    prepare(threads if request.runs_network else 1)  # other steps use their threads themselves
    from evmill.engine.execution.job import run_job

    return run_job(request, threads)


if __name__ == "__main__":
    try:
        status = main(Path(sys.argv[1]).stem, int(sys.argv[2]))
    except EvmillError as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        status = 130
    os._exit(status)  # all files are closed, and tearing down the libraries is slow
