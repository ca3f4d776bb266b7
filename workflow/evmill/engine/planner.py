"""Makes a job of each step for each unit that it applies to, and gives it the key that names its result."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from evmill.config.schema import validated
from evmill.engine.code import source_digest
from evmill.engine.hashes import FileHashes, digest_of
from evmill.engine.jobs import Job, Unit
from evmill.engine.settings import StepSettings
from evmill.engine.steps import Step
from evmill.engine.wiring import Wiring
from evmill.errors import EvmillError
from evmill.json_files import FORMAT_VERSION
from evmill.layout import PARAMS


class Planner:
    def __init__(
        self,
        hashes: FileHashes,
        stated: Mapping[str, dict[str, Any] | None],
        settings_of: Callable[[Step, Unit], StepSettings | None] = lambda step, unit: step.settings.of(unit),
    ) -> None:
        """`stated` has the settings of the steps that do not work out their own, by step."""
        self.jobs: list[Job] = []
        """Each after its inputs."""
        self._hashes, self._stated, self._settings_of = hashes, stated, settings_of
        self._sources: dict[Path, Job] = {}

    def plan(self, steps: Sequence[Step], units: Sequence[Unit]) -> None:
        for step in steps:
            stated = self._stated_settings(step)
            for unit in units:
                if not (isinstance(unit, step.scope) and unit.is_usable):
                    continue
                try:
                    self._add(step, unit, stated or self._settings_of(step, unit))
                except EvmillError as error:
                    unit.fail(str(error))
                except OSError as error:
                    unit.fail(f"{error.filename}: {error.strerror}.")

    def _stated_settings(self, step: Step) -> StepSettings | None:
        if any("of" in vars(kind) for kind in step.settings.__mro__ if kind is not StepSettings):
            return None
        return validated(step.settings, self._stated.get(step.name) or {}, Path(f"{PARAMS}, `steps.{step.name}`"))

    def _add(self, step: Step, unit: Unit, settings: StepSettings | None) -> None:
        wiring, artifact = Wiring(settings), step.output.name
        if settings is None or (arguments := wiring.arguments(step.needs, unit)) is None:
            return
        if artifact in unit.jobs:
            raise EvmillError(
                f"The steps {unit.jobs[artifact].rule} and {step.name} both make {unit.folder(artifact)}."
            )
        job = self._job(step, unit, settings, arguments, wiring)
        if unit.accepts(job):
            unit.jobs[artifact] = job
            self.jobs.append(job)
            if step.makes_sources:
                self._sources[job.folder] = job

    def _job(self, step: Step, unit: Unit, settings: StepSettings, arguments: dict[str, Any], wiring: Wiring) -> Job:
        declared = [*settings.declared_files(), *((role, path, False) for role, path in wiring.files.items())]
        snapshots = {path: self._hashes.snapshot(path) for path in settings.snapshot_paths()}
        identities, signatures = {}, {}
        for role, path, may_move in declared:
            # Notes quote a recording's path, so it counts.
            identities[role] = {} if may_move or path.is_absolute() else {"path": path.as_posix()}
            if maker := self._maker_of(path):
                wiring.inputs[role], wiring.parts[role] = maker, ""
            else:
                identities[role]["sha256"] = self._hashes.of_source(path)
                if path not in snapshots:
                    signatures[str(path)] = self._hashes.signatures[path]
        recipe = {
            "format_version": FORMAT_VERSION,
            "rule": step.name,
            "name": unit.name,
            "version": step.version if step.is_ours else [step.version, source_digest(step.function.__module__)],
            "params": settings.shaping(),
            "inputs": {role: job.key for role, job in wiring.inputs.items()},
            "files": identities,
        }
        return Job(
            step=step,
            unit=unit,
            folder=unit.folder(step.output.name),
            settings=settings,
            arguments=arguments,
            inputs=wiring.inputs,
            parts=wiring.parts,
            files={role: path for role, path, _ in declared},
            signatures=signatures,
            snapshots=snapshots,
            recipe=recipe,
            key=digest_of(recipe)[:20],
        )

    def _maker_of(self, path: Path) -> Job | None:
        if not self._sources:
            return None
        return next((self._sources[folder] for folder in path.parents if folder in self._sources), None)
