"""Runs Snakemake in a process that gets its arguments late, so that it can load while a build is being planned.

This module is also that process's program. It reads the arguments from its standard input, as one line of JSON.
"""

import json
import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from evmill.layout import STATE
from evmill.tools import collect_seldom, die_with_parent, environment

LOG = STATE / "snakemake.log"
"""The file with all that the last run of Snakemake has printed."""


class SnakemakeProcess:
    """Starts runs of Snakemake, and can keep one loaded process waiting for the next."""

    def __init__(self) -> None:
        self._waiting: subprocess.Popen[bytes] | None = None

    def load(self) -> None:
        """Starts a process that imports Snakemake, and then waits for `start`."""
        self._waiting = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            env=environment() | _cache_variables(),
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            preexec_fn=die_with_parent,
            bufsize=0,
        )

    def start(self, arguments: list[str], variables: dict[str, str]) -> subprocess.Popen[bytes]:
        """Runs Snakemake with these arguments and environment variables. Its output goes to `LOG`."""
        if self._waiting is None or self._waiting.poll() is not None:
            self.load()
        process = self._waiting
        self._waiting = None
        assert process and process.stdin

        LOG.write_bytes(b"")
        line = json.dumps([arguments, variables]) + "\n"
        with process.stdin, suppress(BrokenPipeError):  # the caller sees that it has stopped
            process.stdin.write(line.encode())
        return process

    def close(self) -> None:
        """Kills the process that is still waiting for its arguments, if there is one."""
        if self._waiting:
            with self._waiting:
                self._waiting.kill()


def _cache_variables() -> dict[str, str]:
    """Gives the variable that moves Snakemake's cache into the project, if the user's cache cannot be written.

    That happens in containers, and Snakemake needs a cache.
    """
    cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    nearest_existing = next(filter(os.path.exists, [cache, *cache.parents]))
    if os.access(nearest_existing, os.W_OK):
        return {}
    project_cache = (STATE / "cache").resolve()
    return {"XDG_CACHE_HOME": str(project_cache)}


def _main() -> None:
    """Loads Snakemake, waits for the arguments, and exits with the status of its run."""
    collect_seldom()
    with suppress(Exception):  # the same error comes again below, where it is logged
        from snakemake.cli import get_argument_parser

        get_argument_parser()  # loads its plug-ins

    arguments, variables = json.loads(sys.stdin.readline())
    sys.argv[1:] = arguments
    os.environ |= variables
    with open(os.devnull) as nothing, LOG.open("w") as log:
        os.dup2(nothing.fileno(), 0)
        os.dup2(log.fileno(), 1)
        os.dup2(log.fileno(), 2)

    has_succeeded = _run_snakemake(arguments)
    sys.exit(0 if has_succeeded else 1)


def _run_snakemake(arguments: list[str]) -> bool:
    """Runs Snakemake in this process, and tells whether it succeeded."""
    from snakemake.cli import args_to_api, parse_args

    parser, options = parse_args(arguments)
    if options.executor in (None, "local", "evmill"):
        # The limit spares a cluster's queue, and its timer delays the exit by a second. Only the API can leave it out.
        options.max_jobs_per_timespan = None
    return bool(args_to_api(options, parser))


if __name__ == "__main__":
    _main()
