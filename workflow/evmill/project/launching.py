"""Starts the processes of a command that may run jobs, before it imports anything heavy."""

import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager, nullcontext

from evmill.engine.processes.execution import Execution
from evmill.engine.processes.launcher import launcher
from evmill.engine.processes.scheduler import Scheduler


@contextmanager
def started(cores: int | None = None, profile: str | None = None) -> Iterator[Execution]:
    """In a program that has imported NumPy already, its threads are not ours to limit, so no job is forked."""
    if "numpy" in sys.modules:
        yield Execution(cores, profile)
        return
    with closing(Scheduler()) as scheduler:
        scheduler.load()
        with nullcontext() if profile else launcher(_import_steps) as address:
            yield Execution(cores, profile, address, scheduler)


def _import_steps() -> None:
    from evmill.project.plan import import_our_steps

    import_our_steps()
