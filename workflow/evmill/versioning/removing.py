"""Takes a sequence out of the project, and deletes nothing that cannot be had again."""

import shlex
import shutil
from pathlib import Path

from evmill.config.params import load_params
from evmill.config.pins import RIG_PINS, SPLIT_PINS
from evmill.config.yaml_file import read_mapping
from evmill.errors import EvmillError
from evmill.inputs.recordings.stated import project_file
from evmill.layout import CORRECTIONS, PARAMS, RAW, SPLITS, is_junk
from evmill.project.plan import Plan, make_plan
from evmill.records.history import uncommitted
from evmill.records.holdings import Holdings
from evmill.records.remotes import RemoteError
from evmill.records.sending import is_on_remote
from evmill.records.sources import Source, State
from evmill.records.versions import rig_pointer, sequence_pointer
from evmill.versioning.yaml_edits import drop_key


def check_sequence(name: str, holdings: Holdings) -> None:
    if name in load_params().simulate:
        raise EvmillError(f"{name} is simulated. Change its entry under `simulate` in {PARAMS}.")
    if name not in holdings.raw and name not in holdings.faults:
        known = ", ".join(list(holdings.raw)[:20]) or "none"
        raise EvmillError(f"There is no sequence {name}. This project has {known}.")


def remove(name: str, holdings: Holdings) -> list[str]:
    """Returns what to tell the user."""
    check_sequence(name, holdings)
    plan = make_plan(holdings.digests, may_fetch=True, holdings=holdings)
    rigs = _rigs_that_go(name, plan)
    source, pointer = holdings.raw.get(name), Path(f"{RAW / name}.dvc")
    why_kept = _why_kept(source, pointer, holdings)
    said = []
    if (decided := project_file(name, RAW / name)) and uncommitted(decided):
        said.append(f"{decided} is kept, since git does not have it as it is.")
        decided = None
    gone = [pointer, SPLIT_PINS / f"{name}.yaml", *(RIG_PINS / f"{rig}.yaml" for rig in rigs)]
    gone += [decided] if decided else []
    for path in gone:
        path.unlink(missing_ok=True)
    if SPLITS.exists() and name in read_mapping(SPLITS):
        drop_key(SPLITS, name)
    for rig in rigs:
        if (where := plan.rigs.stated.get(rig, (PARAMS,))[0]).parent != RIG_PINS and where != PARAMS:
            drop_key(where, rig)
    for version in (sequence_pointer(name), *map(rig_pointer, (f"{name}@own", *rigs))):
        holdings.versions.remove(version)
    holdings.stage(*gone)
    if why_kept:
        holdings.sources.disown(str(RAW / name))
        said.append(f"{RAW / name} is kept, since {why_kept}. Builds leave it out; delete it when you are sure.")
    else:
        shutil.rmtree(RAW / name, ignore_errors=True)
        holdings.sources.forget(str(RAW / name))
    for path in (CORRECTIONS / f"{name}.json", CORRECTIONS / f"{name}@right.json"):
        if path.exists():
            said.append(f"{path} is kept. If the sequence will not come back: git rm {shlex.quote(str(path))}")
    return said


def _rigs_that_go(name: str, plan: Plan) -> list[str]:
    """Those that it calibrates. It cannot go while another sequence needs one of them."""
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


def _why_kept(source: Source | None, pointer: Path, holdings: Holdings) -> str | None:
    if source is None:
        return "it cannot be compared with its record"
    if source.md5 is None:
        return None
    if source.link:
        return f"{source.link} is a link"
    if source.state is not State.CURRENT or source.recorded is None:
        return "it is not as any remote has it"
    if source.md5 not in holdings.sources.history.versions(source.path):
        return f"{pointer} was never committed, so nothing would lead to it on a remote"
    versioned = len(holdings.sources.listing(source.path))
    if sum(not path.is_dir() and not is_junk(path.name) for path in Path(source.path).rglob("*")) > versioned:
        return "it has files that .dvcignore keeps from the remote"
    try:
        return None if is_on_remote(holdings, source.recorded) else "no remote holds all of it"
    except RemoteError:
        return "no remote could be asked whether it holds it"
