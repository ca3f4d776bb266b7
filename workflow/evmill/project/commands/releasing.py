"""Publishes a build. The tag comes last, so a tag always names data that the remote has."""

from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path

from evmill.artifacts.dataset import Report
from evmill.dataset.opening import open_dataset
from evmill.decoding import open_text
from evmill.errors import EvmillError
from evmill.json_files import dump_json
from evmill.layout import BUILD, CARD, DECISIONS, PLUGINS, RAW, RELEASES, VERSIONS, write_atomically
from evmill.outputs.report.card import croissant, dataset_card
from evmill.outputs.report.citation import citation_files
from evmill.project import recording
from evmill.project.commands.manifest import files_outside_data, finished_plan, make_manifest
from evmill.project.plan import Plan
from evmill.tools import git
from evmill.versioning import history
from evmill.versioning.pushing import need_remotes, push
from evmill.versioning.releases.changes import LEVELS, Changes, compare
from evmill.versioning.releases.environment import REQUIREMENTS, requirements
from evmill.versioning.releases.manifests import Manifest, read_manifest
from evmill.versioning.releases.tags import last_release, manifest_path, released, version_numbers
from evmill.versioning.store.repository import DVC_CONFIG
from evmill.versioning.workspace import changing

_OWN_FILES = ("dvc.lock", "data/.gitignore", str(VERSIONS))
"""The paths that the commit of a release takes in, beside the release's folder."""
_INPUTS = (*DECISIONS, RAW, PLUGINS, CARD, "audit.json", "Snakefile", "dvc.yaml", DVC_CONFIG)
"""The paths that must be committed before a release, beside the files that the jobs read."""


def make_release(version: str, insists: Callable[[str], bool] = lambda doubt: False) -> tuple[Path, list[str]]:
    """Pushes the build, commits its description and tags it. Returns the release's folder, and warnings.

    `insists` is asked whether to go on with a version number that understates the change.
    """
    with changing() as workspace:
        _check_start(version)
        need_remotes(workspace)
        plan = finished_plan(workspace)
        pins = plan.pin_choices()
        recording.record_sequences(plan, (), ())
        workspace.dvc.stage_changes(*pins)
        _need_committed_inputs(plan)
        _read_own_card()  # a fault in it must not wait for the push

        manifest = make_manifest(version, plan)
        earlier = _release_before(version)
        changes = compare(read_manifest(earlier), manifest) if earlier else None
        warnings = workspace.warnings + plan.warnings
        if earlier and changes:
            warnings += _check_number(version, earlier, changes.level, insists)

        manifest["remotes"] = _push(plan)
        files = _release_files(version, plan, manifest)
        files["CHANGES.md"] = _change_log(version, earlier, changes)
        workspace.dvc.stage_changes()
        _commit_and_tag(version, files)
    return RELEASES / version, warnings + _croissant_warnings(plan)


def _release_before(version: str) -> str | None:
    """Gives the release with the highest number below this one, or None."""
    lower = [tag for tag in released() if version_numbers(tag) < version_numbers(version)]
    return lower[-1] if lower else None


def _check_start(version: str) -> None:
    """Stops unless the version is well formed and new, and git is ready to commit."""
    if not version_numbers(version):
        raise EvmillError(f"{version} is no version. Give one like v1.0.0.")
    if git("tag", "--list", version).strip():
        raise EvmillError(f"The version {version} exists already, and a release never changes. Choose a new number.")
    commit = git("log", "-1", "--format=%H", "--", manifest_path(version), check=False).strip()
    if commit and git("branch", "--remotes", "--contains", commit).strip():
        raise EvmillError(f"{version} is released already, in another clone. Get its tag with `git fetch --tags`.")

    if not git("var", "GIT_COMMITTER_IDENT", check=False):
        raise EvmillError("git does not know who you are. Set `git config user.name` and `git config user.email`.")
    if history.conflicts() or git("rev-parse", "--quiet", "--verify", "MERGE_HEAD", check=False):
        raise EvmillError("A merge is under way. Run `evmill build`, finish the merge with `git commit`, and release.")


def _need_committed_inputs(plan: Plan) -> None:
    """Stops if any input in the project, or its pointer, differs from the last commit."""
    inputs = set(map(str, _INPUTS))
    for path in files_outside_data(plan):
        resolved = path.resolve()
        if resolved.is_relative_to(Path.cwd()):
            inputs |= {str(resolved), f"{resolved}.dvc"}

    changed = [name for name in history.uncommitted(*sorted(inputs)) if "__pycache__" not in name]
    if changed:
        names = ", ".join(changed[: history.MOST_FILES_NAMED])
        raise EvmillError(f"These inputs are not committed, so the release could not be rebuilt: {names}. Commit them.")


def _check_number(version: str, earlier: str, level: str, insists: Callable[[str], bool]) -> list[str]:
    """Gives warnings about a version number that does not fit the level of the change since `earlier`.

    One that understates the change stops the release, unless the user insists.
    """
    claimed = _level_of_step(earlier, version)
    fitting = _next_version(earlier, level)
    if LEVELS.index(claimed) >= LEVELS.index(level):
        if claimed in (level, "patch"):
            return []
        return [f"{version} is a {claimed} step from {earlier}, where {fitting} would have been enough."]

    doubt = (
        f"{version} understates the change since {earlier}, which is {level}: additions are minor, and edited, "
        f"removed or moved samples are major. See `evmill diff {earlier}`."
    )
    if not insists(doubt):
        raise EvmillError(f"{doubt}\nNothing was tagged. Run `evmill release {fitting}`, or add --force.")
    return [doubt]


def _level_of_step(earlier: str, later: str) -> str:
    """Tells whether the step between two different versions is major, minor or a patch."""
    old_major, old_minor, _ = version_numbers(earlier)
    new_major, new_minor, _ = version_numbers(later)
    if new_major != old_major:
        return "major"
    if new_minor != old_minor:
        return "minor"
    return "patch"


def _next_version(earlier: str, level: str) -> str:
    """Gives the lowest version after `earlier` that fits a change of this level."""
    major, minor, patch = version_numbers(earlier)
    if level == "major":
        return f"v{major + 1}.0.0"
    if level == "minor":
        return f"v{major}.{minor + 1}.0"
    return f"v{major}.{minor}.{patch + 1}"


def _push(plan: Plan) -> dict[str, str]:
    """Sends all of the release to the remotes, and returns their marks."""
    recording.record_dataset(plan)
    try:
        pushed = push(plan.workspace, last_release(), is_thorough=True)
    except EvmillError as error:
        raise EvmillError(f"{error}\nNothing was tagged. Mend the remote, and release again.") from None
    if pushed.lacking:
        raise EvmillError(f"{pushed.complaint}\nNothing was tagged.")
    return pushed.marks


def _release_files(version: str, plan: Plan, manifest: Manifest) -> dict[str, str]:
    """Gives the text of the manifest, the card, the citations and the other files that describe a release, by name."""
    dataset = open_dataset()
    today = datetime.now(UTC).date().isoformat()
    scores = Report(BUILD / Report.name).baseline_scores()
    own_text = _read_own_card()
    about = plan.params.dataset.model_dump() | {
        "name": plan.params.dataset.name or Path.cwd().name,
        "version": version,
        "date": today,
        "own_text": own_text,
    }

    files = dict(citation_files(about, today))
    if own_text:
        files[CARD.name] = own_text
    files["manifest.json"] = dump_json(manifest)
    files["README.md"] = dataset_card(dataset, about, manifest["settings"], scores)
    files["croissant.json"] = dump_json(croissant(dataset, about, manifest["outputs"], today))
    files[REQUIREMENTS] = requirements()
    return files


def _change_log(version: str, earlier: str | None, changes: Changes | None) -> str:
    """Gives the text of a release's CHANGES.md."""
    lines = [f"# Changes in {version}", ""]
    if changes:
        lines += [f"Since {earlier}:", ""]
        lines += [f"- {line}" for line in changes.lines()]
    else:
        lines.append("This is the first release.")
    return "\n".join(lines) + "\n"


def _croissant_warnings(plan: Plan) -> list[str]:
    """Warns of the settings under `dataset` that Croissant requires, and that are not set."""
    about = plan.params.dataset.model_dump()
    unset = [key for key in ("creator", "license", "url") if not about[key]]
    if not unset:
        return []
    return [f"`dataset` in params.yaml has no {', '.join(unset)}, which Croissant requires."]


def _read_own_card() -> str:
    """Gives the sections that the user has written for the card."""
    if not CARD.exists():
        return ""
    with open_text(CARD) as file:
        text = file.read()
    if "\ufffd" in text:  # the character that stands for bytes which could not be decoded
        raise EvmillError(f"{CARD} is not Unicode. Save it as UTF-8.")
    return text


def _commit_and_tag(version: str, files: dict[str, str]) -> None:
    """Writes the release's files, commits them with the pointers and nothing of the user's, and tags that commit."""
    for name, text in files.items():
        write_atomically(RELEASES / version / name, text)

    own = [str(RELEASES / version)]
    own += [name for name in _OWN_FILES if Path(name).exists()]
    git("add", "--", *own)
    if history.uncommitted(*own):
        git("commit", "--quiet", "--message", f"Release {version}", "--only", "--", *own)
    git("tag", "--annotate", "--message", f"Dataset release {version}", version)
