"""Snakemake's process. It gets its arguments late, so that it can load while a build is still being planned."""

import json
import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from evmill.layout import STATE
from evmill.tools import collect_seldom, die_with_parent, environment

LOG = STATE / "snakemake.log"


class SnakemakeProcess:
    def __init__(self) -> None:
        self._waiting: subprocess.Popen[bytes] | None = None

    def load(self) -> None:
        self._waiting = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            env=environment() | _cache_place(),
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
        process, self._waiting = self._waiting, None
        assert process and process.stdin
        LOG.write_bytes(b"")
        with process.stdin, suppress(BrokenPipeError):  # the caller sees that it has stopped
            process.stdin.write(json.dumps([arguments, variables]).encode() + b"\n")
        return process

    def close(self) -> None:
        if self._waiting:
            with self._waiting:
                self._waiting.kill()


def _cache_place() -> dict[str, str]:
    """Names a cache in the project where the user's cannot be written, as in containers. Snakemake needs one."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    existing = next(place for place in (cache, *cache.parents) if os.path.exists(place))
    return {} if os.access(existing, os.W_OK) else {"XDG_CACHE_HOME": str((STATE / "cache").resolve())}


def _be_snakemake() -> None:
    collect_seldom()
    with suppress(Exception):  # the same fault comes again below, where it is logged
        from snakemake.cli import get_argument_parser

        get_argument_parser()  # loads its plug-ins
    sys.argv[1:], variables = json.loads(sys.stdin.readline())
    os.environ |= variables
    with open(os.devnull) as nothing, LOG.open("w") as log:
        for descriptor, file in enumerate((nothing, log, log)):
            os.dup2(file.fileno(), descriptor)
    from snakemake.cli import args_to_api, parse_args

    parser, arguments = parse_args(sys.argv[1:])
    if arguments.executor in (None, "local", "evmill"):
        # The limit spares a cluster's queue, and its timer delays the exit by a second. Only the API can leave it out.
        arguments.max_jobs_per_timespan = None
    sys.exit(0 if args_to_api(arguments, parser) else 1)


if __name__ == "__main__":
    _be_snakemake()
