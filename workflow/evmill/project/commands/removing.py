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
from evmill.threads import in_threads
from evmill.versioning.history import uncommitted
from evmill.versioning.pushing import READERS
from evmill.versioning.sources import Source, State
from evmill.versioning.store.remotes import RemoteError
from evmill.versioning.versions import rig_pointer, sequence_pointer
from evmill.versioning.workspace import Workspace


def check_sequence(name: str, workspace: Workspace) -> None:
    if name in load_params().simulate:
        raise EvmillError(f"{name} is simulated. Change its entry under `simulate` in {PARAMS}.")
    if name not in workspace.raw and name not in workspace.faults:
        known = ", ".join(list(workspace.raw)[:20]) or "none"
        raise EvmillError(f"There is no sequence {name}. This project has {known}.")


def remove(name: str, workspace: Workspace) -> list[str]:
    """Removes a sequence, and returns what to tell the user. Its pointer goes last, so it can be run again."""
    check_sequence(name, workspace)
    rigs = _rigs_that_go(name, make_plan(workspace, may_fetch=True))
    folder = RAW / name
    why_kept = _why_kept(workspace.raw.get(name), workspace)
    said = []
    gone = [SPLIT_PINS / f"{name}.yaml", *(RIG_PINS / f"{rig}.yaml" for rig in rigs)]
    if decided := project_file(name, folder):
        if uncommitted(decided):
            said.append(f"{decided} is kept, since git does not have it as it is.")
        else:
            gone.append(decided)
    for version in (sequence_pointer(name), *map(rig_pointer, (f"{name}@own", *rigs))):
        workspace.versions.remove(version)
    if why_kept:
        workspace.sources.disown(str(folder))
        said.append(f"{folder} is kept, since {why_kept}. Builds leave it out; delete it when you are sure.")
    else:
        _delete(folder)
        workspace.sources.forget(str(folder))
    for path in (*gone, Path(f"{folder}.dvc")):
        path.unlink(missing_ok=True)
        workspace.dvc.changed.append(path)
    for path in (CORRECTIONS / f"{name}.json", CORRECTIONS / f"{name}@right.json"):
        if path.exists():
            said.append(f"{path} is kept. If the sequence will not come back: git rm {shlex.quote(str(path))}")
    return said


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
    rigs |= {rig for rig, sources in plan.rigs.sources.items() if name in (source.name for source in sources)}
    for rig in sorted(rigs):
        if others := [
            recording.name for recording in plan.recordings if recording.rig == rig and recording.name != name
        ]:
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
    if any(name not in source.files and not is_junk(Path(name).name) for name in all_files(Path(source.path))):
        return "it has files that .dvcignore keeps from the remote"
    if source.md5 is None:
        return None
    if source.state is not State.CURRENT or source.recorded is None:
        return "it is not as any remote has it"
    if source.md5 not in workspace.sources.history.versions(source.path):
        return f"{source.pointer} was never committed, so nothing would lead to it on a remote"
    try:
        remote = workspace.dvc.remote_of(source.recorded)
        workspace.tell(f"Checking {source.path} on {remote}")
        is_sound = all(in_threads(remote.is_sound, sorted({source.md5, *source.listing.values()}), READERS))
    except RemoteError:
        return "no remote could be asked whether it holds it"
    return None if is_sound else "no remote holds all of it undamaged"
