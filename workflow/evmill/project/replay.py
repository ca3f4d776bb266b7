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
from evmill.engine.digests import digest_of
from evmill.engine.jobs import Job, Unit
from evmill.engine.settings import StepSettings
from evmill.engine.steps import Step
from evmill.errors import EvmillError
from evmill.inputs.recordings.discovery import Recording
from evmill.inputs.recordings.stated import project_file, read_stated
from evmill.layout import CORRECTIONS, RAW
from evmill.records.holdings import Holdings
from evmill.records.versions import rig_pointer, sequence_pointer
from evmill.steps.scopes import ExportedView, Pair, Rig, Sequence

_PLANNED_ANEW = ("splits", "summary")
"""Besides exports and plug-ins, the steps whose settings never depend on a raw folder's files."""
_FREE_PARAMS: dict[str, Any] = {
    **dict.fromkeys(("dataset", "splits", "exports", "baselines", "simulate", "steps"), True),
    "calibration": {"rigs"},
    "labels": {"batch", "exclude"},
}
"""The settings that only those steps read."""

Owner = Sequence | Rig


def owner_of(unit: Unit) -> Owner | None:
    """Whose pointer has this unit's jobs; None for what spans the dataset."""
    if isinstance(unit, ExportedView):
        return unit.view.sequence
    if isinstance(unit, Pair):
        return unit.sequence
    return unit if isinstance(unit, Sequence | Rig) else None


def pointer_of(owner: Owner) -> Path:
    return rig_pointer(owner.name) if isinstance(owner, Rig) else sequence_pointer(owner.name)


def needs_raw(names: list[str], why: str) -> str:
    return (
        f"{why}, and the raw data of {', '.join(names)} is not here. Fetch it with "
        f"`evmill pull {shlex.join(names)} --raw`, or let someone who has it build and push."
    )


class Replay:
    def __init__(self, holdings: Holdings, params: Params) -> None:
        self.holdings = holdings
        self._params = digest_of(params.model_dump(mode="json", exclude=_FREE_PARAMS, exclude_defaults=True))
        self._used: dict[Owner, dict[str, StepSettings | None]] = defaultdict(dict)
        self._recorded: dict[Owner | None, dict[str, Any]] = {}
        self._bases: dict[Owner, str] = {}

    def recording(self, name: str) -> Recording:
        """Of a sequence whose raw folder is not here. Its tags are today's."""
        meta, folder = self.holdings.versions.meta(sequence_pointer(name)), RAW / name
        if "manifest" not in meta:
            if self.holdings.is_migrated:
                raise EvmillError(needs_raw([name], "No build of it is recorded"))
            raise EvmillError(f"{folder} is missing. Fetch it with `dvc pull`, or delete {folder}.dvc to remove it.")
        stated = read_stated(name, folder)
        tags = stated.validated({"tags": _decided(name).get("tags")}).tags
        try:
            return Recording(name, folder, Manifest.model_validate(meta["manifest"] | {"tags": meta["tags"] | tags}))
        except ValidationError:
            raise EvmillError(needs_raw([name], "Another version of evmill built it")) from None

    def absent(self, owner: Owner) -> list[str]:
        """The sequences whose raw data it reads, and which are not here."""
        sequences = owner.sources if isinstance(owner, Rig) else [owner]
        return [sequence.name for sequence in sequences if not self.holdings.has_raw(sequence.name)]

    def take_up(self, owner: Owner) -> None:
        """Must be told of each sequence and rig before their jobs are planned."""
        if not (absent := self.absent(owner)):
            return
        meta = self.holdings.versions.meta(pointer_of(owner))
        if meta.get("basis") != self.basis(owner):
            subject = f"the rig {owner.name}" if isinstance(owner, Rig) else "it"
            owner.fail(needs_raw(absent, f"Settings or recordings have changed since {subject} was last built"))
            return
        self._recorded[owner] = meta["settings"]
        for path, sha256 in meta["files"].items():
            if not self.holdings.has_raw(Path(path).parts[2]):
                self.holdings.digests.assume(Path(path), sha256)

    def settings_of(self, step: Step, unit: Unit) -> StepSettings | None:
        owner = owner_of(unit)
        if owner is None or isinstance(unit, ExportedView) or not step.is_ours or step.name in _PLANNED_ANEW:
            return step.settings.of(unit)
        name = f"{step.name} {unit.side}" if isinstance(unit, Pair) else step.name
        recorded = self._recorded.get(owner)
        if recorded is None or (isinstance(owner, Rig) and not all(source.is_usable for source in owner.sources)):
            settings = step.settings.of(unit)
        else:
            settings = self._again(step, unit, owner, recorded, name)
        self._used[owner][name] = settings
        return settings

    def basis(self, owner: Owner) -> str:
        """It holds no sequence's name, so that it outlasts a rename."""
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
        """What its pointer must keep."""
        meta: dict[str, Any] = {"basis": self.basis(owner)}
        if isinstance(owner, Sequence):
            meta["manifest"] = owner.manifest.model_dump(mode="json", exclude={"tags"}, exclude_defaults=True)
            meta["tags"] = self._folder_tags(owner)
        meta["settings"] = {
            name: settings and settings.model_dump(mode="json", exclude_defaults=True)
            for name, settings in sorted(self._used[owner].items())
        }
        paths = sorted({path for job in jobs for path in job.files.values() if path.parts[:2] == RAW.parts})
        return meta | {"files": {path.as_posix(): self.holdings.digests.of(path) for path in paths}}

    def _again(self, step: Step, unit: Unit, owner: Owner, recorded: dict[str, Any], name: str) -> StepSettings | None:
        if name in recorded and recorded[name] is None:
            return None
        try:
            settings = step.settings.model_validate(recorded[name])
        except (KeyError, ValidationError):
            raise EvmillError(needs_raw(self.absent(owner), "Another version of evmill built it")) from None
        return step.settings.of(unit) if settings.plugin else settings  # a plug-in's source may have changed

    def _raw_version(self, name: str) -> str | None:
        source = self.holdings.raw.get(name)
        if source is None:
            return None
        return source.md5 if self.holdings.has_raw(name) else source.recorded_md5

    def _folder_tags(self, sequence: Sequence) -> dict[str, str]:
        if not self.holdings.has_raw(sequence.name):
            return dict(self.holdings.versions.meta(pointer_of(sequence))["tags"])
        stated = read_stated(sequence.name, sequence.recording.folder)
        return stated.validated({"tags": next(iter(stated.files.values())).get("tags")}).tags


def _decided(name: str) -> dict[str, Any]:
    path = project_file(name, RAW / name)
    return read_mapping(path) if path else {}
