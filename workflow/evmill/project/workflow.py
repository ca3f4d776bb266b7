"""Defines the object that a project's Snakefile calls. Reading the Snakefile changes nothing; only `onstart` does."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from snakemake.exceptions import WorkflowError

from evmill.engine.gpus import ON_CLUSTER
from evmill.errors import EvmillError
from evmill.layout import BUILD, SCHEDULE, SCHEDULED, place_kernel_cache, shipped
from evmill.project.directives import Directives

if TYPE_CHECKING:
    from evmill.project.standalone import StandaloneBuild


class Pipeline:
    """Gives the Snakefile the planned jobs. It plans them itself, unless `evmill build` has done so."""

    def __init__(self, workflow: Any) -> None:
        """Loads or makes the schedule. `workflow` is the object of that name which Snakemake gives a Snakefile."""
        self.rules = str(shipped() / "workflow" / "rules" / "evmill.smk")
        """The path of evmill's rules, for the Snakefile to include."""
        self._workflow = workflow
        if workflow.remote_exec:
            os.environ[ON_CLUSTER] = "1"

        self._standalone: StandaloneBuild | None = None
        is_planned = os.environ.get(SCHEDULED) or not workflow.is_main_process
        if is_planned:
            self._schedule = json.loads(SCHEDULE.read_bytes())
        else:
            self._standalone = _plan_standalone(workflow)
            self._schedule = self._standalone.schedule
        self.directives = Directives(workflow, self._schedule)

    @property
    def stamps(self) -> list[str]:
        """Lists the stamps of all jobs. A rule that takes them runs after the whole build."""
        stamps = [stamp for _, _, stamp in self._schedule["planned"]]
        return stamps + self.directives.reruns()

    def built(self, artifact: str, name: str | None = None) -> list[str]:
        """Lists the stamps in data/build/<artifact>, or one sequence's. They change when the files beside them do."""
        steps = self._schedule["steps"].values()
        if not any(step["artifact"] == artifact for step in steps):
            raise WorkflowError(f"No step makes {BUILD / artifact}.")

        stamps = []
        for job_artifact, job_name, stamp in self._schedule["planned"]:
            if job_artifact == artifact and name in (None, job_name):
                stamps.append(stamp)
        return stamps

    @property
    def scheduled(self) -> list[str]:
        """Lists the stamps of the jobs that Snakemake has been told of."""
        return [job["stamp"] for job in self._schedule["jobs"].values()]

    def own_files(self, wildcards: Any) -> list[str]:
        """Lists the files under data/ that the user's rules without wildcards make. It serves as an input function."""
        files = []
        for rule in self._workflow.rules:
            if rule.name in self._schedule["steps"] or rule.has_wildcards():
                continue
            for file in map(str, rule.output):
                if Path(file).parts[0] == "data":
                    files.append(file)
        return files

    def start(self) -> None:
        """Prepares the project for the jobs. `onstart` must call it."""
        if not self._standalone:
            return
        settings = self._workflow.dag_settings
        is_all_forced = settings.forceall or settings.forcetargets
        forced = set(map(str, settings.forcerun))
        with _as_workflow_error():
            self._standalone.start(is_all_forced, forced)

    def finish(self) -> None:
        """Writes down the choices that the build has made. `onsuccess` must call it."""
        if not self._standalone:
            return
        with _as_workflow_error():
            self._standalone.finish()


def _plan_standalone(workflow: Any) -> "StandaloneBuild":
    """Plans the build for plain `snakemake`. Only this imports the steps and their libraries."""
    place_kernel_cache()
    from evmill.project.standalone import StandaloneBuild

    sequences = workflow.config_settings.config.get("sequences")
    with _as_workflow_error():
        return StandaloneBuild(sequences)


@contextmanager
def _as_workflow_error() -> Iterator[None]:
    """Turns an `EvmillError` in the block into Snakemake's own kind of error, with the same message."""
    try:
        yield
    except EvmillError as error:
        raise WorkflowError(str(error)) from None
