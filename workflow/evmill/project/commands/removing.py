"""Takes a sequence out of the project, and deletes nothing that cannot be had again."""

import shlex
import shutil
from pathlib import Path

from evmill.config.params import load_params
from evmill.config.pins import RIG_PINS, SPLIT_PINS
from evmill.engine.files import all_files
from evmill.errors import EvmillError
from evmill.inputs.recordings.stated import project_file
from evmill.layout import CORRECTIONS, PARAMS, RAW, is_junk
from evmill.project.plan import Plan, make_plan
from evmill.versioning.history import uncommitted
from evmill.versioning.sources import Source, State
from evmill.versioning.store.pointers import pointer_beside
from evmill.versioning.store.remotes import RemoteError
from evmill.versioning.versions import rig_pointer, sequence_pointer
from evmill.versioning.workspace import Workspace

_MOST_SEQUENCES_NAMED = 20
"""A message names at most this many of a project's sequences, to stay readable."""


def check_sequence(name: str, workspace: Workspace) -> None:
    """Stops unless this is the name of a recorded sequence of the project."""
    if name in load_params().simulate:
        raise EvmillError(f"{name} is simulated. Change its entry under `simulate` in {PARAMS}.")
    if name not in workspace.raw and name not in workspace.faults:
        known = ", ".join(list(workspace.raw)[:_MOST_SEQUENCES_NAMED]) or "none"
        raise EvmillError(f"There is no sequence {name}. This project has {known}.")


def corrections_of(name: str) -> list[Path]:
    """Lists the files that may hold corrections of a sequence: its own, and that of its right-hand cameras."""
    return [CORRECTIONS / f"{name}.json", CORRECTIONS / f"{name}@right.json"]


def remove(name: str, workspace: Workspace) -> list[str]:
    """Removes a sequence, and returns what to tell the user. Its pointer goes last, so it can be run again."""
    check_sequence(name, workspace)
    rigs = _rigs_that_go(name, make_plan(workspace, may_fetch=True))
    folder = RAW / name
    why_kept = _why_kept(workspace.raw.get(name), workspace)

    notes = []
    decisions = [SPLIT_PINS / f"{name}.yaml"]
    decisions += [RIG_PINS / f"{rig}.yaml" for rig in rigs]
    if settings_file := project_file(name, folder):
        if uncommitted(settings_file):
            notes.append(f"{settings_file} is kept, since git does not have it as it is.")
        else:
            decisions.append(settings_file)

    workspace.versions.remove(sequence_pointer(name))
    for rig in (f"{name}@own", *rigs):
        workspace.versions.remove(rig_pointer(rig))

    if why_kept:
        workspace.sources.note_removed(str(folder))
        notes.append(f"{folder} is kept, since {why_kept}. Builds leave it out; delete it when you are sure.")
    else:
        _delete(folder)
        workspace.sources.forget(str(folder))

    for path in (*decisions, pointer_beside(folder)):
        path.unlink(missing_ok=True)
        workspace.dvc.changed.append(path)

    for path in corrections_of(name):
        if path.exists():
            notes.append(f"{path} is kept. If the sequence will not come back: git rm {shlex.quote(str(path))}")
    return notes


def _delete(folder: Path) -> None:
    """Deletes a folder under another name, so that a part of it never passes for an edit."""
    partial = folder.with_name(f".partial-{folder.name}")
    shutil.rmtree(partial, ignore_errors=True)
    if folder.is_dir() and not folder.is_symlink():
        folder.rename(partial)
        shutil.rmtree(partial, ignore_errors=True)


def _rigs_that_go(name: str, plan: Plan) -> list[str]:
    """Lists the rigs that a sequence calibrates, and stops if another sequence needs one of them."""
    rigs = {rig for rig, (_, names) in plan.rigs.stated.items() if name in names}
    for rig, sources in plan.rigs.sources.items():
        if any(source.name == name for source in sources):
            rigs.add(rig)

    for rig in sorted(rigs):
        others = [other.name for other in plan.recordings if other.rig == rig and other.name != name]
        if others:
            where = plan.rigs.stated[rig][0] if rig in plan.rigs.stated else f"`calibration.rigs` of {PARAMS}"
            raise EvmillError(
                f"{name} calibrates the rig {rig}, which {others[0]} needs. Name another sequence in {where} first; "
                "the rig's sequences are then built again."
            )
    return sorted(rigs)


def _why_kept(source: Source | None, workspace: Workspace) -> str | None:
    """Says why a raw folder must stay, or gives None if all of it can be had again."""
    if source is None:
        return "it cannot be compared with its record"
    if source.link:
        return f"{source.link} is a link"
    unversioned = set(all_files(Path(source.path))) - source.files.keys()
    if any(not is_junk(Path(name).name) for name in unversioned):
        return "it has files that .dvcignore keeps from the remote"
    if source.md5 is None:  # it has no files
        return None

    if source.state is not State.CURRENT or source.recorded is None:
        return "it is not as any remote has it"
    if source.md5 not in workspace.sources.history.versions(source.path):
        return f"{source.pointer} was never committed, so nothing would lead to it on a remote"

    md5s = sorted({source.md5, *source.listing.values()})
    try:
        remote = workspace.dvc.remote_of(source.recorded)
        workspace.tell(f"Checking {source.path} on {remote}")
        is_intact = all(remote.read_back(md5s))
    except RemoteError:
        return "no remote could be asked whether it holds it"
    return None if is_intact else "no remote holds all of it undamaged"
