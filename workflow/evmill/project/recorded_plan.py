"""Plans sequences whose raw data is not here, from what was recorded when they were built.

Finding a step's settings may mean looking into the raw folder. So a sequence's pointer keeps the settings, with a
digest of all that they follow from, its basis. While the basis holds they are used again, and give the same keys.
"""

import shlex
from collections import defaultdict
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from evmill.config.manifest import Manifest
from evmill.config.params import Params
from evmill.config.yaml_file import read_mapping
from evmill.engine.hashes import digest_of
from evmill.engine.jobs import Job, Unit, files_of
from evmill.engine.settings import StepSettings
from evmill.engine.steps import Step
from evmill.errors import EvmillError
from evmill.inputs.recordings.discovery import Recording
from evmill.inputs.recordings.stated import project_file, read_stated
from evmill.layout import CORRECTIONS, RAW
from evmill.steps.scopes import CameraPair, ExportedView, Rig, Sequence
from evmill.versioning.sources import State
from evmill.versioning.versions import rig_pointer, sequence_pointer
from evmill.versioning.workspace import Workspace

_PLANNED_ANEW = ("splits", "unshared_labels", "summary")
"""Besides exports and plug-ins, the steps whose settings never depend on a raw folder's files."""
_FREE_PARAMS: dict[str, Any] = {
    **dict.fromkeys(("dataset", "splits", "exports", "publish", "baselines", "simulate", "steps"), True),
    "calibration": {"rigs"},
    "labels": {"batch", "exclude"},
}
"""The settings that only those steps read."""

Owner = Sequence | Rig


def owner_of(unit: Unit) -> Owner | None:
    """Gives the sequence or rig whose pointer has this unit's jobs, or None for what spans the dataset."""
    if isinstance(unit, ExportedView):
        return unit.view.sequence
    if isinstance(unit, CameraPair):
        return unit.sequence
    return unit if isinstance(unit, Sequence | Rig) else None


def pointer_of(owner: Owner) -> Path:
    return rig_pointer(owner.name) if isinstance(owner, Rig) else sequence_pointer(owner.name)


class RecordedPlan:
    """Gives each step's settings: from the raw folder where it is here, and else from the record."""

    def __init__(self, workspace: Workspace, params: Params) -> None:
        self.workspace = workspace
        self._params = digest_of(params.model_dump(mode="json", exclude=_FREE_PARAMS, exclude_defaults=True))
        self._used: dict[Owner, dict[str, StepSettings | None]] = defaultdict(dict)
        self._recorded: dict[Owner | None, dict[str, Any]] = {}
        self._bases: dict[Owner, str] = {}
        self.passing: set[str] = set()
        """The causes given so far that a build mends by itself, since it brings raw folders up to git."""

    def needs_raw(self, names: list[str], why: str) -> str:
        """Says why the raw data of these sequences is needed, and how to get it."""
        if {source.name for source in self.workspace.having(State.BEHIND)}.issuperset(names):
            cause = f"{why}, and the raw data of {', '.join(names)} is behind git. `evmill build` fetches it."
            if self.workspace.faults.keys().isdisjoint(names):  # else it has tried
                self.passing.add(cause)
                return cause
        return (
            f"{why}, and the raw data of {', '.join(names)} is not here. Fetch it with "
            f"`evmill pull {shlex.join(names)} --raw`, or let someone who has it build and push."
        )

    def recording(self, name: str) -> Recording:
        """Describes a sequence whose raw folder is not here. Its tags are today's."""
        meta = self.workspace.versions.meta(sequence_pointer(name))
        folder = RAW / name
        if "manifest" not in meta:
            raise EvmillError(self.needs_raw([name], "No build of it is recorded"))
        stated = read_stated(name, folder)
        tags = stated.validated({"tags": _decided(name).get("tags")}).tags
        try:
            return Recording(name, folder, Manifest.model_validate(meta["manifest"] | {"tags": meta["tags"] | tags}))
        except ValidationError:
            raise EvmillError(self.needs_raw([name], "Another version of evmill built it")) from None

    def absent(self, owner: Owner) -> list[str]:
        """Lists the sequences whose raw data a sequence or rig reads, and which are not here."""
        sequences = owner.sources if isinstance(owner, Rig) else [owner]
        return [sequence.name for sequence in sequences if not self.workspace.has_raw(sequence.name)]

    def take_up(self, owner: Owner) -> None:
        """Loads the record of a sequence or rig that lacks raw data. It must come before their jobs are planned."""
        if not (absent := self.absent(owner)):
            return
        meta = self.workspace.versions.meta(pointer_of(owner))
        if meta.get("basis") != self.basis(owner):
            subject = f"the rig {owner.name}" if isinstance(owner, Rig) else "it"
            owner.fail(self.needs_raw(absent, f"Settings or recordings have changed since {subject} was last built"))
            return
        self._recorded[owner] = meta["settings"]
        for path, sha256 in meta["files"].items():
            if not self.workspace.has_raw(Path(path).parts[2]):
                self.workspace.hashes.assume_source(Path(path), sha256)

    def settings_of(self, step: Step, unit: Unit) -> StepSettings | None:
        """Gives a step's settings for a unit, or None if it does not apply, and keeps them for the pointer."""
        owner = owner_of(unit)
        if owner is None or isinstance(unit, ExportedView) or not step.is_ours or step.name in _PLANNED_ANEW:
            return step.settings.of(unit)
        name = f"{step.name} {unit.side}" if isinstance(unit, CameraPair) else step.name
        recorded = self._recorded.get(owner)
        has_lost_source = isinstance(owner, Rig) and not all(source.is_usable for source in owner.sources)
        if recorded is None or has_lost_source:
            settings = step.settings.of(unit)
        else:
            settings = self._from_record(step, unit, owner, recorded, name)
        self._used[owner][name] = settings
        return settings

    def basis(self, owner: Owner) -> str:
        """Hashes all that the settings follow from. No sequence's name is in it, so it outlasts a rename."""
        if owner not in self._bases:
            if isinstance(owner, Rig):
                facts: list[Any] = [self.basis(source) for source in owner.sources]
            else:
                facts = [self._params, self._raw_version(owner.name), _decided(owner.name) | {"tags": None}]
                facts.append([(CORRECTIONS / f"{view.name}.json").exists() for view in owner.views])
                facts.append([source is owner for source in owner.rig.sources])
                facts += [source.manifest.calibration.model_dump(mode="json") for source in owner.rig.sources[:1]]
            self._bases[owner] = digest_of(facts)[:20]
        return self._bases[owner]

    def meta(self, owner: Owner, jobs: list[Job]) -> dict[str, Any]:
        """Gives what a pointer must keep, so that these jobs can be planned without the raw data."""
        meta: dict[str, Any] = {"basis": self.basis(owner)}
        if isinstance(owner, Sequence):
            meta["manifest"] = owner.manifest.model_dump(mode="json", exclude={"tags"}, exclude_defaults=True)
            meta["tags"] = self._folder_tags(owner)
        meta["settings"] = {
            name: settings and settings.model_dump(mode="json", exclude_defaults=True)
            for name, settings in sorted(self._used[owner].items())
        }
        paths = sorted(path for path in files_of(jobs) if path.parts[:2] == RAW.parts)
        return meta | {"files": {path.as_posix(): self.workspace.hashes.of_source(path) for path in paths}}

    def _from_record(
        self, step: Step, unit: Unit, owner: Owner, recorded: dict[str, Any], name: str
    ) -> StepSettings | None:
        """Gives the settings that a pointer keeps under `name`."""
        if name in recorded and recorded[name] is None:
            return None
        try:
            settings = step.settings.model_validate(recorded[name])
        except (KeyError, ValidationError):
            raise EvmillError(self.needs_raw(self.absent(owner), "Another version of evmill built it")) from None
        return step.settings.of(unit) if settings.plugin else settings  # a plug-in's source may have changed

    def _raw_version(self, name: str) -> str | None:
        """Gives the MD5 of a raw folder: of its files if it is here, and else the recorded one."""
        source = self.workspace.raw.get(name)
        if source is None:
            return None
        return source.md5 if self.workspace.has_raw(name) else source.recorded_md5

    def _folder_tags(self, sequence: Sequence) -> dict[str, str]:
        """Gives the tags in a raw folder's own sequence.yaml."""
        if not self.workspace.has_raw(sequence.name):
            return dict(self.workspace.versions.meta(pointer_of(sequence))["tags"])
        stated = read_stated(sequence.name, sequence.recording.folder)
        in_folder = next(iter(stated.files.values()))
        return stated.validated({"tags": in_folder.get("tags")}).tags


def _decided(name: str) -> dict[str, Any]:
    """Reads the project's sequences/<name>.yaml, if there is one."""
    path = project_file(name, RAW / name)
    return read_mapping(path) if path else {}
