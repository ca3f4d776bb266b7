"""The commands `pull`, `push` and `gc`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from evmill.cli.printing import warn
from evmill.errors import EvmillError

if TYPE_CHECKING:
    from evmill.engine.execution.runner import Execution


def pull(
    names: Annotated[
        list[str] | None, typer.Argument(metavar="[NAME]...", help="The sequences to fetch. By default, all.")
    ] = None,
    raw: Annotated[bool, typer.Option("--raw", help="Fetch the raw data too.")] = False,
    force: Annotated[
        bool, typer.Option("--force", help="With --raw: take git's version, and set aside the files that differ.")
    ] = False,
    to: Annotated[
        Path | None, typer.Option(help="With --raw: keep the raw data in this folder, and link to it.")
    ] = None,
) -> None:
    """Fetch the built data that git's pointers name.

    Run `git pull` first.
    """
    from evmill.layout import enter_project
    from evmill.project.launching import start_execution

    origin = enter_project()
    if (force or to) and not raw:
        raise EvmillError("--force and --to are about raw data. Add --raw.")

    raw_folder = origin / to if to else None
    with start_execution() as execution:
        _pull(names or [], raw, force, raw_folder, execution)


def _pull(names: list[str], raw: bool, force: bool, to: Path | None, execution: "Execution") -> None:
    """Fetches the named sequences, or all, and then makes the dataset's indexes. It exits with 1 on any fault."""
    from evmill.cli.progress import Display
    from evmill.config.params import load_params
    from evmill.project.commands import pulling
    from evmill.versioning.workspace import changing

    with Display() as display, changing(display.phase) as workspace:
        known = {*workspace.raw, *workspace.faults, *load_params().simulate}
        unknown = [name for name in names if name not in known]
        if unknown:
            raise EvmillError(f"There is no sequence {unknown[0]}. If it is new, run `git pull` first.")

        workspace.catch_up()
        pulled = pulling.pull_raw(names, workspace, force, to) if raw else pulling.Pulled()
        plan, faults = pulling.pull_built(names, workspace)
        faults += pulled.faults
        for name, problem in plan.problems.items():
            if not names or name in names:
                faults.append(problem)
        if not faults:
            faults += pulling.make_indexes(plan, execution, display, with_exports=not names)

    warn(workspace.warnings)
    for line in pulled.said:
        print(line)
    if faults:
        print(*dict.fromkeys(faults), sep="\n", file=sys.stderr)
        raise typer.Exit(1)
    kinds = "raw and built" if raw else "built"
    print(f"Fetched the {kinds} data of {', '.join(names) or 'all sequences'}.")


def push(
    new_remote: Annotated[bool, typer.Option("--new-remote", help="Start a remote that is empty or lost.")] = False,
) -> None:
    """Send the recorded raw and built data to the DVC remotes.

    Run it before `git push`.
    """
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
    warn(workspace.warnings)
    warn(f"{source.sentence} Only then can it be pushed." for source in unrecorded)
    if sent.lacking:
        warn([sent.complaint])
    print(f"Sent {sent.files:,} files, {sent.size / 1e6:,.1f} MB. Next: commit, and `git push`.")


def gc(
    dry_run: Annotated[
        bool, typer.Option("--dry-run", "-n", help="Count what would be deleted, and delete nothing.")
    ] = False,
) -> None:
    """Free disk space in DVC's cache.

    It deletes the earlier versions that a remote has whole, and the results that no commit names.
    """
    from evmill.cli.progress import Display
    from evmill.layout import enter_project
    from evmill.versioning.freeing import free_disk
    from evmill.versioning.workspace import changing

    enter_project()
    with Display() as display, changing(display.phase) as workspace:
        freed = free_disk(workspace, dry_run)
    warn(workspace.warnings + freed.warnings)

    verb = "Would free" if dry_run else "Freed"
    print(f"{verb} {freed.size / 1e6:,.1f} MB in {freed.files:,} files.")
    if freed.kept_files:
        print(f"Kept {freed.kept_size / 1e6:,.1f} MB in {freed.kept_files:,} earlier files that no remote has whole.")
