"""The part of the plan that someone asks for: some sequences, or all as far as one step."""

from dataclasses import dataclass

from evmill.engine.jobs import Job
from evmill.engine.steps import STEPS
from evmill.errors import EvmillError
from evmill.project.plan import Plan
from evmill.project.recorded_plan import owner_of
from evmill.steps.scopes import Sequence


@dataclass(frozen=True)
class BuildSelection:
    sequences: tuple[str, ...] = ()
    """Empty for all."""
    until: str | None = None
    """The name of a step, or of the folder in data/build that it makes."""

    @property
    def is_whole(self) -> bool:
        return not self.sequences and self.until is None

    def problems(self, plan: Plan) -> dict[str, str]:
        """Gives the selected sequences that cannot be built, and why."""
        return {name: cause for name, cause in plan.problems.items() if not self.sequences or name in self.sequences}

    def jobs(self, plan: Plan) -> list[Job]:
        """Lists the selected jobs and all that they need, in the plan's order."""
        if self.is_whole:
            return plan.jobs
        self._check_names(plan)
        wanted = {job for job in plan.jobs if self._is_target(job)}
        if not wanted and not self.problems(plan):
            raise EvmillError(
                f"{', '.join(self.sequences) or 'This project'} has no job of the step {self.until}. "
                "`evmill build --dry-run` lists the jobs. For a step that spans the dataset, name no sequence."
            )
        for job in reversed(plan.jobs):
            if job in wanted:
                wanted.update(job.inputs.values())
        return [job for job in plan.jobs if job in wanted]

    def _is_target(self, job: Job) -> bool:
        if self.until not in (None, job.rule, job.step.output.name):
            return False
        owner = owner_of(job.unit)
        if owner is None or not self.sequences:
            return not self.sequences
        members = [owner] if isinstance(owner, Sequence) else owner.members
        return any(member.name in self.sequences for member in members)

    def _check_names(self, plan: Plan) -> None:
        known = [*(recording.name for recording in plan.recordings), *plan.problems]
        if unknown := [name for name in self.sequences if name not in known]:
            raise EvmillError(f"There is no sequence {unknown[0]}. This project has {', '.join(known[:20])}.")
        steps = sorted({*STEPS, *(step.output.name for step in STEPS.values())})
        if self.until not in (None, *steps):
            raise EvmillError(f"There is no step {self.until}. Choose among {', '.join(steps)}.")
