"""Carries what a sequence's folder holds unused into the build's summary and the report."""

from typing import Any, Self

from evmill.artifacts.sensors import Contents
from evmill.engine.settings import StepSettings
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.errors import Notes
from evmill.steps.scopes import Pair


class ContentsSettings(StepSettings):
    unused: dict[str, Any]

    @classmethod
    def of(cls, view: Pair) -> Self | None:
        unused = view.recording.unused
        return cls(unused=unused.as_dict()) if unused.notices and not view.is_right else None


@step(Pair, version=1)
def contents(settings: ContentsSettings, out: Contents, task: Task) -> None:
    task.notes.merge(Notes.from_dict(settings.unused))
    out.unused.write({"entries": settings.unused["entries"]})
