"""Selects the part of the plan that a user asks for: some sequences, or the jobs as far as one step, or both."""

from dataclasses import dataclass

from evmill.engine.jobs import Job
from evmill.engine.steps import STEPS
from evmill.errors import EvmillError
from evmill.project.plan import Plan
from evmill.project.recorded_plan import owner_of
from evmill.steps.scopes import Sequence

_MOST_LISTED_SEQUENCES = 20
"""An error about an unknown sequence lists at most this many known ones, to stay readable in a large project."""


@dataclass(frozen=True)
class BuildSelection:
    """Says which jobs a build is to run. By default it selects all."""

    sequences: tuple[str, ...] = ()
    """The names of the sequences to build. With none, all are built."""
    until: str | None = None
    """The last step to run, by its name or by that of the folder in data/build that it makes."""

    @property
    def is_whole(self) -> bool:
        """Tells whether the whole plan is selected."""
        return not self.sequences and self.until is None

    def problems(self, plan: Plan) -> dict[str, str]:
        """Gives the selected sequences that cannot be built, and why."""
        problems = {}
        for name, cause in plan.problems.items():
            if not self.sequences or name in self.sequences:
                problems[name] = cause
        return problems

    def jobs(self, plan: Plan) -> list[Job]:
        """Lists the selected jobs and all that they need, in the plan's order."""
        if self.is_whole:
            return plan.jobs
        self._check_sequences(plan)
        self._check_step()

        wanted = set(filter(self._is_target, plan.jobs))
        if not wanted and not self.problems(plan):
            subject = ", ".join(self.sequences) or "This project"
            raise EvmillError(
                f"{subject} has no job of the step {self.until}. "
                "`evmill build --dry-run` lists the jobs. For a step that spans the dataset, name no sequence."
            )

        for job in reversed(plan.jobs):  # a job comes after its inputs, so one pass finds them all
            if job in wanted:
                wanted.update(job.inputs.values())
        return [job for job in plan.jobs if job in wanted]

    def _is_target(self, job: Job) -> bool:
        """Tells whether a job is asked for itself, and not only as an input of another."""
        if self.until not in (None, job.rule, job.step.output.name):
            return False
        if not self.sequences:
            return True

        owner = owner_of(job.unit)
        if owner is None:  # the job spans the dataset
            return False
        if isinstance(owner, Sequence):
            return owner.name in self.sequences
        return any(member.name in self.sequences for member in owner.members)

    def _check_sequences(self, plan: Plan) -> None:
        """Raises an error if the project lacks a selected sequence."""
        known = [recording.name for recording in plan.recordings]
        known += plan.problems.keys()
        for name in self.sequences:
            if name not in known:
                listed = ", ".join(known[:_MOST_LISTED_SEQUENCES])
                raise EvmillError(f"There is no sequence {name}. This project has {listed}.")

    def _check_step(self) -> None:
        """Raises an error if `until` names neither a step nor a step's folder."""
        folders = {step.output.name for step in STEPS.values()}
        known = STEPS.keys() | folders
        if self.until is not None and self.until not in known:
            listed = ", ".join(sorted(known))
            raise EvmillError(f"There is no step {self.until}. Choose among {listed}.")
