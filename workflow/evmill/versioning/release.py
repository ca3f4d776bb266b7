"""Publishes a build. The tag comes last, so a tag always names data that the remote has."""

import json
from datetime import UTC, datetime
from pathlib import Path

from evmill.dataset.reader import open_dataset
from evmill.engine.digests import Digests
from evmill.engine.lock import take_lock
from evmill.errors import EvmillError
from evmill.layout import BUILD, CORRECTIONS, PARAMS, PLAN, RAW, RELEASES, RIGS, SPLITS, write_atomically
from evmill.project.plan import Plan
from evmill.report.card import croissant, dataset_card
from evmill.storage.json_files import dump_json
from evmill.tools import dvc, git
from evmill.versioning import records as versioning
from evmill.versioning.changes import LEVELS, compare
from evmill.versioning.release_manifest import finished_plan, make_manifest, manifest_at, released, version_numbers

_OWN_FILES = ("dvc.lock", str(PLAN), "data/.gitignore")


def make_release(version: str) -> tuple[Path, list[str]]:
    """Returns the release's folder, and warnings."""
    numbers = version_numbers(version)
    if numbers is None:
        raise EvmillError(f"{version} is no version. Give one like v1.0.0.")
    if git("tag", "--list", version).strip():
        raise EvmillError(f"The version {version} exists already, and a release never changes. Choose a new number.")
    if not dvc("config", "core.remote", check=False).strip():
        raise EvmillError(
            "This project has no default DVC remote to hold the data. Add one, and commit .dvc/config:\n"
            "  dvc remote add --default storage /absolute/folder    (or s3://bucket/path, with the `s3` extra)"
        )
    if not git("var", "GIT_COMMITTER_IDENT", check=False):
        raise EvmillError("git does not know who you are. Set `git config user.name` and `git config user.email`.")
    with take_lock():
        digests = Digests()
        plan = finished_plan(digests)
        plan.pin_choices()
        versioning.write_plan(plan)
        warnings = plan.warnings + versioning.record(plan, changed=True)
        _need_committed_inputs(plan)
        files, more = _describe(version, numbers, plan, digests)
        _push()
        folder = RELEASES / version
        for name, text in files.items():
            write_atomically(folder / name, text)
        own = [str(folder), *(name for name in _OWN_FILES if Path(name).exists())]
        git("add", "--", *own)
        if git("status", "--porcelain", "--", *own).strip():
            git("commit", "--quiet", "--message", f"Release {version}", "--only", "--", *own)
        git("tag", "--annotate", "--message", f"Dataset release {version}", version)
    return folder, warnings + more


def _need_committed_inputs(plan: Plan) -> None:
    inputs = {str(path) for path in (PARAMS, RIGS, SPLITS, CORRECTIONS, RAW, "Snakefile", "dvc.yaml", ".dvc/config")}
    used = (path.resolve() for job in plan.jobs for path in job.files.values() if path.parts[0] != "data")
    inputs |= {f"{path}{suffix}" for path in used if path.is_relative_to(Path.cwd()) for suffix in ("", ".dvc")}
    if changed := git("status", "--porcelain", "--untracked-files=all", "--", *sorted(inputs)).splitlines():
        names = ", ".join(line[3:] for line in changed[:10])
        raise EvmillError(f"These inputs are not committed, so the release could not be rebuilt: {names}. Commit them.")


def _describe(version: str, numbers: tuple[int, ...], plan: Plan, digests: Digests) -> tuple[dict[str, str], list[str]]:
    manifest, warnings = json.loads(json.dumps(make_manifest(version, plan, digests))), []
    earlier = [tag for tag in released() if (version_numbers(tag) or ()) < numbers]
    history = "This is the first release.\n"
    if earlier:
        changes = compare(manifest_at(earlier[-1]), manifest)
        history = f"Since {earlier[-1]}:\n\n" + "".join(f"- {line}\n" for line in changes.lines())
        place = next(i for i, old in enumerate(version_numbers(earlier[-1]) or ()) if old != numbers[i])
        if LEVELS.index(changes.level) > 3 - place:
            warnings.append(
                f"{version} understates the change since {earlier[-1]}, which is {changes.level}: additions are "
                f"minor, and edited, removed or moved samples are major. See `evmill diff {earlier[-1]} {version}`."
            )
    about = plan.params.dataset.model_dump() | {"name": plan.params.dataset.name or Path.cwd().name, "version": version}
    if unset := [key for key in ("creator", "license", "url") if not about[key]]:
        warnings.append(f"`dataset` in params.yaml has no {', '.join(unset)}, which Croissant requires.")
    dataset, today = open_dataset(), datetime.now(UTC).date().isoformat()
    files = {
        "manifest.json": dump_json(manifest),
        "README.md": dataset_card(
            dataset, about, manifest["settings"], json.loads((BUILD / "report" / "metrics.json").read_bytes())
        ),
        "croissant.json": dump_json(croissant(dataset, about, manifest["outputs"], today)),
        "CHANGES.md": f"# Changes in {version}\n\n{history}",
    }
    return files, warnings


def _push() -> None:
    try:
        dvc("push")
        lacking = json.loads(dvc("status", "--cloud", "--json") or "{}")
    except EvmillError as error:
        raise EvmillError(f"{error}\nNothing was tagged. Mend the remote, and release again.") from None
    if lacking:
        raise EvmillError(f"The remote still lacks {', '.join(list(lacking)[:5])}. Nothing was tagged; release again.")
