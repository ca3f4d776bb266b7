"""Where and how a build's jobs run."""

from dataclasses import dataclass, field

from evmill.engine.processes.scheduler import Scheduler


@dataclass(frozen=True)
class Execution:
    cores: int | None = None
    profile: str | None = None
    """The name of a shipped profile, or a folder that holds one."""
    launcher: str | None = None
    """The address of the process that forks local jobs."""
    scheduler: Scheduler = field(default_factory=Scheduler)
