"""Spares a build the check of results that an earlier one found sound, while their keys and files stay the same."""

from collections.abc import Collection

from evmill.engine.hashes import digest_of
from evmill.engine.jobs import Job
from evmill.engine.memory import SavedCache
from evmill.engine.trees import installation, tree_state
from evmill.project.plan import Plan
from evmill.project.recorded_plan import Owner, owner_of, pointer_of


class SettledResults:
    """Finds the jobs that are known to be up to date, whole and recorded, without reading a stamp.

    It goes by a fingerprint of each sequence and rig: of its jobs' keys, its pointer and every file of its results.
    """

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._memory = SavedCache("settled")
        self._fingerprints: dict[Owner, str] = {}
        """They are taken before anything is checked, so that a change during the build shows in the next."""
        same = set()
        for owner, jobs in plan.by_owner.items():
            if fingerprint := self._fingerprint(owner, jobs):
                self._fingerprints[owner] = fingerprint
                if self._memory.get(str(pointer_of(owner))) == fingerprint:
                    same.update(jobs)

        self.jobs: set[Job] = set()
        for job in plan.jobs:
            if job in same and self.jobs.issuperset(job.inputs.values()):
                self.jobs.add(job)

    def remember(self, unsound: Collection[Job]) -> None:
        """Notes, after a whole build has succeeded, the sequences and rigs that had none of the `unsound` jobs."""
        owners = {owner_of(job.unit) for job in unsound}
        self._memory.clear()
        for owner, fingerprint in self._fingerprints.items():
            if owner not in owners:
                self._memory[str(pointer_of(owner))] = fingerprint
        self._memory.save()

    def _fingerprint(self, owner: Owner, jobs: list[Job]) -> str | None:
        """Gives None for results that are not all in this clone, or whose files are too new for their times to tell."""
        plan = self._plan
        workspace = plan.workspace
        pointer = pointer_of(owner)
        if plan.recorded.absent(owner) or not workspace.versions.was_whole(pointer):
            return None

        state = tree_state([pointer, *(job.folder for job in jobs)])
        workspace.hashes.keep(state.paths)
        if not state.is_settled_at(workspace.opened_ns):
            return None
        keys = [job.key for job in jobs]
        settings = [plan.recorded.basis(owner), sorted(owner.accepted), plan.params.anonymise.sensors]
        return digest_of([installation(), state.digest, keys, settings])
