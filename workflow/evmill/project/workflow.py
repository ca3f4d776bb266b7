"""What a project's Snakefile calls. Reading the Snakefile changes nothing; only `onstart` does."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from snakemake.exceptions import WorkflowError

from evmill.engine.gpus import ON_CLUSTER
from evmill.errors import EvmillError
from evmill.layout import BUILD, SCHEDULE, SCHEDULED, shipped
from evmill.project.directives import Directives

if TYPE_CHECKING:
    from evmill.project.standalone import StandaloneBuild


class Pipeline:
    """Gives the Snakefile the planned jobs. It plans them itself, unless `evmill build` has done so."""

    def __init__(self, workflow: Any) -> None:
        self.rules = str(shipped() / "workflow" / "rules" / "evmill.smk")
        self._workflow = workflow
        self._standalone: StandaloneBuild | None = None
        if workflow.remote_exec:
            os.environ[ON_CLUSTER] = "1"
        if os.environ.get(SCHEDULED) or not workflow.is_main_process:
            self._schedule = json.loads(SCHEDULE.read_bytes())
        else:
            from evmill.project import standalone

            with _as_workflow_error():
                self._standalone = standalone.StandaloneBuild(workflow.config_settings.config.get("sequences"))
            self._schedule = self._standalone.schedule
        self.directives = Directives(workflow, self._schedule)

    @property
    def stamps(self) -> list[str]:
        """Lists the stamps of all jobs. A rule that takes them runs after the whole build."""
        return [stamp for _, _, stamp in self._schedule["planned"]] + self.directives.reruns()

    def built(self, artifact: str, name: str | None = None) -> list[str]:
        """Lists the stamps in data/build/<artifact>, or one sequence's. They change when the files beside them do."""
        if artifact not in {step["artifact"] for step in self._schedule["steps"].values()}:
            raise WorkflowError(f"No step makes {BUILD / artifact}.")
        return [stamp for kind, own, stamp in self._schedule["planned"] if kind == artifact and name in (None, own)]

    @property
    def scheduled(self) -> list[str]:
        """Lists the stamps of the jobs that Snakemake has been told of."""
        return [job["stamp"] for job in self._schedule["jobs"].values()]

    def own_files(self, wildcards: Any) -> list[str]:
        """Lists what the user's rules without wildcards make under data/."""
        rules = [rule for rule in self._workflow.rules if rule.name not in self._schedule["steps"]]
        files = [str(file) for rule in rules if not rule.has_wildcards() for file in rule.output]
        return [file for file in files if Path(file).parts[0] == "data"]

    def start(self) -> None:
        """Prepares the project for the jobs. `onstart` must call it."""
        if self._standalone:
            settings = self._workflow.dag_settings
            with _as_workflow_error():
                self._standalone.start(settings.forceall or settings.forcetargets, set(map(str, settings.forcerun)))

    def finish(self) -> None:
        """Writes down the choices that the build has made. `onsuccess` must call it."""
        if self._standalone:
            with _as_workflow_error():
                self._standalone.finish()


@contextmanager
def _as_workflow_error() -> Iterator[None]:
    try:
        yield
    except EvmillError as error:
        raise WorkflowError(str(error)) from None
