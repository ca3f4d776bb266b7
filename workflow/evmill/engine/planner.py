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

_KEY_DIGITS = 20
"""The hexadecimal digits of a job's key. At 80 bits, no two recipes meet by chance."""

SettingsOf = Callable[[Step, Unit], StepSettings | None]
"""Gives a step's settings for a unit, or None if the step does not apply to it."""


class Planner:
    """Collects the jobs of steps and units in `jobs`, where each comes after its inputs."""

    def __init__(
        self,
        hashes: FileHashes,
        stated: Mapping[str, dict[str, Any] | None],
        settings_of: SettingsOf = lambda step, unit: step.settings.of(unit),
    ) -> None:
        """`stated` has the settings of the steps that do not work out their own, by step."""
        self.jobs: list[Job] = []
        self._hashes = hashes
        self._stated = stated
        self._settings_of = settings_of
        self._source_makers: dict[Path, Job] = {}
        """The jobs that write what others read as raw files, as the simulator does, by their folders."""

    def plan(self, steps: Sequence[Step], units: Sequence[Unit]) -> None:
        """Adds a job of each step for each unit of its scope. A unit for which that fails is told the cause."""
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
        """Gives the settings under `steps` in params.yaml, or None if the step works its own out for each unit."""
        subclasses = [kind for kind in step.settings.__mro__ if kind is not StepSettings]
        if any("of" in vars(kind) for kind in subclasses):
            return None
        stated = self._stated.get(step.name) or {}
        return validated(step.settings, stated, Path(f"{PARAMS}, `steps.{step.name}`"))

    def _add(self, step: Step, unit: Unit, settings: StepSettings | None) -> None:
        """Adds the job, if the step applies to the unit and all of its required inputs are planned."""
        if settings is None:
            return
        wiring = Wiring(settings)
        arguments = wiring.arguments(step.needs, unit)
        if arguments is None:
            return

        artifact = step.output.name
        if artifact in unit.jobs:
            raise EvmillError(
                f"The steps {unit.jobs[artifact].rule} and {step.name} both make {unit.folder(artifact)}."
            )
        job = self._job(step, unit, settings, arguments, wiring)
        if unit.accepts(job):
            unit.jobs[artifact] = job
            self.jobs.append(job)
            if step.makes_sources:
                self._source_makers[job.folder] = job

    def _job(self, step: Step, unit: Unit, settings: StepSettings, arguments: dict[str, Any], wiring: Wiring) -> Job:
        """Makes a job, whose key hashes the step's version, its settings, its inputs' keys and its files' bytes."""
        declared = list(settings.declared_files())
        declared += [(role, path, False) for role, path in wiring.files.items()]
        snapshots = {path: self._hashes.snapshot(path) for path in settings.snapshot_paths()}

        identities: dict[str, dict[str, str]] = {}
        signatures = {}
        for role, path, may_move in declared:
            identities[role] = {}
            if not (may_move or path.is_absolute()):  # notes quote a recording's path, so it counts
                identities[role]["path"] = path.as_posix()
            if maker := self._maker_of(path):
                wiring.inputs[role] = maker
                wiring.parts[role] = ""
                continue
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
            key=digest_of(recipe)[:_KEY_DIGITS],
        )

    def _maker_of(self, path: Path) -> Job | None:
        """Gives the job that writes a file, or None if it is a real recording's."""
        if not self._source_makers:
            return None
        for folder in path.parents:
            if folder in self._source_makers:
                return self._source_makers[folder]
        return None
