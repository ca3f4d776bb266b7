"""A job, and the key that names its result."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from evmill.engine.code import CodeKeys
from evmill.engine.digests import Digests, digest_of
from evmill.layout import BUILD
from evmill.storage.json_files import FORMAT_VERSION


@dataclass(frozen=True, eq=False)
class Job:
    rule: str
    name: str
    """Its sequence, rig or export; empty for a job of the whole dataset."""
    folder: Path
    inputs: dict[str, "Job"]
    files: dict[str, Path]
    signatures: dict[str, str]
    """Of its raw files when they were hashed, so that the job can tell if they have changed since."""
    recipe: dict[str, Any]
    """All that the key hashes."""
    key: str
    shares_folder: bool
    """It owns the files directly in its folder, and other jobs own the folders there."""

    @property
    def stamp(self) -> Path:
        return self.folder / f"{self.key}.done"

    @property
    def title(self) -> str:
        return f"{self.rule} {self.name}".strip()


class JobMaker:
    """Makes jobs, each after its inputs, and keeps them in that order."""

    def __init__(self, digests: Digests) -> None:
        self.jobs: list[Job] = []
        self._digests, self._code = digests, CodeKeys(digests)

    def add(
        self,
        rule: str,
        name: str,
        params: Mapping[str, Any] | None = None,
        inputs: Mapping[str, Job | None] | None = None,
        files: Mapping[str, Path | None] | None = None,
        *,
        folder: Path | None = None,
        shares_folder: bool = False,
    ) -> Job:
        """This is the one place where a job's inputs are declared, for the key, the rule and the step alike."""
        given_inputs = {role: job for role, job in (inputs or {}).items() if job}
        given_files = {role: path for role, path in (files or {}).items() if path}
        code, libraries = self._code.of_step(
            rule, uses_models=rule.startswith("baseline") or any("weights" in role for role in given_files)
        )
        recipe = {
            "format_version": FORMAT_VERSION,
            "rule": rule,
            "name": name,
            "params": json.loads(json.dumps(params or {})),
            "code": code,
            "libraries": libraries,
            "inputs": {role: job.key for role, job in given_inputs.items()},
            "files": {role: self._identify(role, path) for role, path in given_files.items()},
        }
        # Mappings hash in sorted order, so a setting whose order matters must be a list.
        key = digest_of(recipe)[:20]
        signatures = {
            str(path): self._digests.signatures[path] for path in given_files.values() if BUILD not in path.parents
        }
        folder = folder or BUILD / rule / name
        self.jobs.append(Job(rule, name, folder, given_inputs, given_files, signatures, recipe, key, shares_folder))
        return self.jobs[-1]

    def _identify(self, role: str, path: Path) -> dict[str, str]:
        """Notes quote a recording's path, so it is part of the key. Weights may move freely."""
        place = {} if path.is_absolute() or "weights" in role else {"path": path.as_posix()}
        is_made = BUILD in path.parents  # then the job that makes it is among the inputs
        return place if is_made else {**place, "sha256": self._digests.of(path)}
