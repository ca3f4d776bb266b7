"""Starts the launcher of a command that may run jobs on this machine. Nothing may import NumPy before it."""

from contextlib import AbstractContextManager

from evmill.engine.processes.launcher import launcher


def local_launcher() -> AbstractContextManager[str | None]:
    return launcher(_import_steps)


def _import_steps() -> None:
    from evmill.project.plan import import_our_steps

    import_our_steps()
