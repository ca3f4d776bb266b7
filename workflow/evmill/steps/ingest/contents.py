"""Carries what a sequence's folder holds unused into the build's summary and the report."""

from typing import Any, Self

from evmill.artifacts.sensors import Contents
from evmill.engine.settings import StepSettings
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.errors import Notes
from evmill.steps.scopes import CameraPair


class ContentsSettings(StepSettings):
    """The notes on a sequence's unused files, as planning found them."""

    unused: dict[str, Any]

    @classmethod
    def of(cls, view: CameraPair) -> Self | None:
        """Gives the left view's settings, or None if there is nothing to tell."""
        unused = view.recording.unused
        if view.is_right or not unused.notices:
            return None
        return cls(unused=unused.as_dict())


@step(CameraPair, version=1)
def contents(settings: ContentsSettings, out: Contents, task: Task) -> None:
    """Writes the list of what is unused, and makes its notes the job's own."""
    task.notes.merge(Notes.from_dict(settings.unused))
    out.unused.write({"entries": settings.unused["entries"]})
