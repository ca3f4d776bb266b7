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
from evmill.project.commands.manifest import finished_plan, make_manifest
from evmill.project.plan import Plan
from evmill.tools import git
from evmill.versioning import history
from evmill.versioning.pushing import need_remotes, push
from evmill.versioning.releases.changes import LEVELS, Changes, compare
from evmill.versioning.releases.environment import REQUIREMENTS, requirements
from evmill.versioning.releases.manifests import Manifest, read_manifest
from evmill.versioning.releases.tags import last_release, released, version_numbers
from evmill.versioning.workspace import changing

_OWN_FILES = ("dvc.lock", "data/.gitignore", str(VERSIONS))
_INPUTS = (*DECISIONS, RAW, PLUGINS, CARD, "audit.json", "Snakefile", "dvc.yaml", ".dvc/config")


def make_release(version: str, insists: Callable[[str], bool] = lambda doubt: False) -> tuple[Path, list[str]]:
    """Returns the release's folder, and warnings. `insists` is asked about a number that understates the change."""
    with changing() as workspace:
        _check_start(version)
        need_remotes(workspace)
        plan = finished_plan(workspace)
        pins = plan.pin_choices()
        recording.record_sequences(plan, (), ())
        workspace.dvc.stage_changes(*pins)
        _need_committed_inputs(plan)
        _own_card()  # a fault in it must not wait for the push
        manifest = make_manifest(version, plan)
        earlier = next((tag for tag in reversed(released()) if _numbers(tag) < _numbers(version)), None)
        changes = compare(read_manifest(earlier), manifest) if earlier else None
        warnings = workspace.warnings + plan.warnings
        if earlier and changes:
            warnings += _question_number(version, earlier, changes, insists)
        manifest["remotes"] = _push(plan)
        files, more = _describe(version, plan, manifest)
        lines = [f"Since {earlier}:", "", *(f"- {line}" for line in changes.lines())] if changes else []
        files["CHANGES.md"] = f"# Changes in {version}\n\n" + "\n".join(lines or ["This is the first release."]) + "\n"
        workspace.dvc.stage_changes()
        _commit_and_tag(version, files)
    return RELEASES / version, warnings + more


def _numbers(version: str) -> tuple[int, ...]:
    return version_numbers(version) or ()


def _check_start(version: str) -> None:
    if version_numbers(version) is None:
        raise EvmillError(f"{version} is no version. Give one like v1.0.0.")
    if git("tag", "--list", version).strip():
        raise EvmillError(f"The version {version} exists already, and a release never changes. Choose a new number.")
    made = git("log", "-1", "--format=%H", "--", f"{RELEASES}/{version}/manifest.json", check=False).strip()
    if made and git("branch", "--remotes", "--contains", made).strip():
        raise EvmillError(f"{version} is released already, in another clone. Get its tag with `git fetch --tags`.")
    if not git("var", "GIT_COMMITTER_IDENT", check=False):
        raise EvmillError("git does not know who you are. Set `git config user.name` and `git config user.email`.")
    if history.conflicts() or git("rev-parse", "--quiet", "--verify", "MERGE_HEAD", check=False):
        raise EvmillError("A merge is under way. Run `evmill build`, finish the merge with `git commit`, and release.")


def _need_committed_inputs(plan: Plan) -> None:
    inputs = set(map(str, _INPUTS))
    used = {path.resolve() for job in plan.jobs for path in job.files.values() if path.parts[0] != "data"}
    inputs |= {f"{path}{suffix}" for path in used if path.is_relative_to(Path.cwd()) for suffix in ("", ".dvc")}
    if changed := [name for name in history.uncommitted(*sorted(inputs)) if "__pycache__" not in name]:
        names = ", ".join(changed[:10])
        raise EvmillError(f"These inputs are not committed, so the release could not be rebuilt: {names}. Commit them.")


def _question_number(version: str, earlier: str, changes: Changes, insists: Callable[[str], bool]) -> list[str]:
    major, minor, patch = old = _numbers(earlier)
    place = next(place for place, number in enumerate(_numbers(version)) if number != old[place])
    claimed = LEVELS[len(LEVELS) - 1 - place]
    fitting = {"major": f"v{major + 1}.0.0", "minor": f"v{major}.{minor + 1}.0"}.get(
        changes.level, f"v{major}.{minor}.{patch + 1}"
    )
    if LEVELS.index(claimed) >= LEVELS.index(changes.level):
        if claimed in (changes.level, "patch"):
            return []
        return [f"{version} is a {claimed} step from {earlier}, where {fitting} would have been enough."]
    doubt = (
        f"{version} understates the change since {earlier}, which is {changes.level}: additions are minor, and edited, "
        f"removed or moved samples are major. See `evmill diff {earlier}`."
    )
    if not insists(doubt):
        raise EvmillError(f"{doubt}\nNothing was tagged. Run `evmill release {fitting}`, or add --force.")
    return [doubt]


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


def _describe(version: str, plan: Plan, manifest: Manifest) -> tuple[dict[str, str], list[str]]:
    about = plan.params.dataset.model_dump() | {"name": plan.params.dataset.name or Path.cwd().name, "version": version}
    warnings = []
    if unset := [key for key in ("creator", "license", "url") if not about[key]]:
        warnings.append(f"`dataset` in params.yaml has no {', '.join(unset)}, which Croissant requires.")
    dataset, today = open_dataset(), datetime.now(UTC).date().isoformat()
    scores = Report(BUILD / Report.name).baseline_scores()
    own_text = _own_card()
    about |= {"date": today, "own_text": own_text}
    files = {
        **citation_files(about, today),
        **({CARD.name: own_text} if own_text else {}),
        "manifest.json": dump_json(manifest),
        "README.md": dataset_card(dataset, about, manifest["settings"], scores),
        "croissant.json": dump_json(croissant(dataset, about, manifest["outputs"], today)),
        REQUIREMENTS: requirements(),
    }
    return files, warnings


def _own_card() -> str:
    """Gives the sections that the user has written for the card."""
    if not CARD.exists():
        return ""
    with open_text(CARD) as file:
        text = file.read()
    if "\ufffd" in text:
        raise EvmillError(f"{CARD} is not Unicode. Save it as UTF-8.")
    return text


def _commit_and_tag(version: str, files: dict[str, str]) -> None:
    for name, text in files.items():
        write_atomically(RELEASES / version / name, text)
    own = [str(RELEASES / version), *(name for name in _OWN_FILES if Path(name).exists())]
    git("add", "--", *own)
    if history.uncommitted(*own):
        git("commit", "--quiet", "--message", f"Release {version}", "--only", "--", *own)
    git("tag", "--annotate", "--message", f"Dataset release {version}", version)
