"""pull, push and gc."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from evmill.cli.printing import warn
from evmill.errors import EvmillError

if TYPE_CHECKING:
    from evmill.engine.execution.runner import Execution


def pull(
    names: Annotated[list[str] | None, typer.Argument(metavar="[NAME]...", help="By default, all.")] = None,
    raw: Annotated[bool, typer.Option("--raw", help="Also the raw data.")] = False,
    force: Annotated[bool, typer.Option("--force", help="Set aside raw files that differ from git's.")] = False,
    to: Annotated[Path | None, typer.Option(help="Keep the raw data in this folder, and link to it.")] = None,
) -> None:
    """Fetch the built data that git's pointers name. Run `git pull` first."""
    from evmill.layout import enter_project
    from evmill.project.launching import started

    origin = enter_project()
    if (force or to) and not raw:
        raise EvmillError("--force and --to are about raw data. Add --raw.")
    with started() as execution:
        _pull(names or [], raw, force, to and origin / to, execution)


def _pull(names: list[str], raw: bool, force: bool, to: Path | None, execution: "Execution") -> None:
    from evmill.cli.progress import Display
    from evmill.config.params import load_params
    from evmill.project.commands import pulling
    from evmill.versioning.workspace import changing

    with Display() as display, changing(display.phase) as workspace:
        known = {*workspace.raw, *workspace.faults, *load_params().simulate}
        if unknown := [name for name in names if name not in known]:
            raise EvmillError(f"There is no sequence {unknown[0]}. If it is new, run `git pull` first.")
        workspace.catch_up()
        pulled = pulling.pull_raw(names, workspace, force, to) if raw else pulling.Pulled()
        plan, faults = pulling.pull_built(names, workspace)
        faults += pulled.faults + [fault for name, fault in plan.problems.items() if not names or name in names]
        if not faults:
            faults += pulling.make_indexes(plan, execution, display, with_exports=not names)
    warn(workspace.warnings)
    for line in pulled.said:
        print(line)
    if faults:
        print(*dict.fromkeys(faults), sep="\n", file=sys.stderr)
        raise typer.Exit(1)
    print(f"Fetched the {'raw and ' if raw else ''}built data of {', '.join(names) or 'all sequences'}.")


def push(
    new_remote: Annotated[bool, typer.Option("--new-remote", help="Start a remote that is empty or lost.")] = False,
) -> None:
    """Send the recorded raw and built data to the DVC remotes. Run it before `git push`."""
    from evmill.cli.progress import Display
    from evmill.layout import enter_project
    from evmill.versioning import pushing
    from evmill.versioning.releases.tags import last_release
    from evmill.versioning.sources import State
    from evmill.versioning.workspace import changing

    enter_project()
    with Display() as display, changing(display.phase) as workspace:
        sent = pushing.push(workspace, last_release(), new_remote)
    unrecorded = workspace.having(State.NEW, State.EDITED)
    warn(workspace.warnings + [f"{source.sentence} Only then can it be pushed." for source in unrecorded])
    if sent.lacking:
        warn([sent.complaint])
    print(f"Sent {sent.files:,} files, {sent.size / 1e6:,.1f} MB. Next: commit, and `git push`.")


def gc(dry_run: Annotated[bool, typer.Option("--dry-run", "-n", help="Only say what would go.")] = False) -> None:
    """Free the disk: delete earlier versions from DVC's cache, if a remote has them whole or no commit names them."""
    from evmill.cli.progress import Display
    from evmill.layout import enter_project
    from evmill.versioning.freeing import free_disk
    from evmill.versioning.workspace import changing

    enter_project()
    with Display() as display, changing(display.phase) as workspace:
        freed = free_disk(workspace, dry_run)
    warn(workspace.warnings + freed.warnings)
    print(f"{'Would free' if dry_run else 'Freed'} {freed.size / 1e6:,.1f} MB in {freed.files:,} files.")
    if freed.kept_files:
        print(f"Kept {freed.kept_size / 1e6:,.1f} MB in {freed.kept_files:,} earlier files that no remote has whole.")
