"""Starts the processes of a command that may run jobs, before it imports anything heavy."""

import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager

from evmill.engine.execution.launcher import launcher
from evmill.engine.execution.runner import Execution
from evmill.engine.execution.snakemake_process import SnakemakeProcess


@contextmanager
def start_execution(cores: int | None = None, profile: str | None = None) -> Iterator[Execution]:
    """Starts Snakemake, and on Linux the launcher for a local build. Both end with the block.

    In a program that has imported NumPy already, it is too late to limit its threads, so no job is forked.
    """
    if "numpy" in sys.modules:
        yield Execution(cores, profile)
        return

    with closing(SnakemakeProcess()) as snakemake:
        snakemake.load()
        if profile or sys.platform != "linux":
            yield Execution(cores, profile, snakemake=snakemake)
            return
        with launcher(_import_steps) as address:
            yield Execution(cores, profile, address, snakemake)


def _import_steps() -> None:
    """Imports evmill's steps, and with them the libraries. The launcher calls it once it has limited their threads."""
    from evmill.project.plan import import_our_steps

    import_our_steps()
