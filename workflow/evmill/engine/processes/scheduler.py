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


class Scheduler:
    def __init__(self) -> None:
        self._waiting: subprocess.Popen[bytes] | None = None

    def load(self) -> None:
        self._waiting = subprocess.Popen(
            [sys.executable, "-m", "evmill.engine.processes.scheduler"],
            env=environment() | _cache_place(),
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            preexec_fn=die_with_parent,
            bufsize=0,
        )

    def start(self, arguments: list[str], variables: dict[str, str]) -> subprocess.Popen[bytes]:
        """It writes to `LOG`."""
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
    """Snakemake stops unless it can write to the user's cache, which clusters and containers may forbid."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    is_writable = os.access(next(place for place in (cache, *cache.parents) if os.path.exists(place)), os.W_OK)
    return {} if is_writable else {"XDG_CACHE_HOME": str((STATE / "cache").resolve())}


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
    from snakemake.cli import main

    main()


if __name__ == "__main__":
    _be_snakemake()
