"""pull and push."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from evmill.cli.printing import warn
from evmill.engine.processes.execution import Execution
from evmill.errors import EvmillError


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


def _pull(names: list[str], raw: bool, force: bool, to: Path | None, execution: Execution) -> None:
    from evmill.cli.progress import Display
    from evmill.config.params import load_params
    from evmill.engine.lock import take_lock
    from evmill.project.build import open_holdings
    from evmill.versioning import sharing

    with take_lock(), Display() as display:
        holdings = open_holdings(display.phase)
        known = {*holdings.raw, *holdings.faults, *load_params().simulate}
        if unknown := [name for name in names if name not in known]:
            raise EvmillError(f"There is no sequence {unknown[0]}. If it is new, run `git pull` first.")
        try:
            pulled = sharing.pull_raw(names, holdings, force, to) if raw else sharing.Pulled()
            plan, faults = sharing.pull_built(names, holdings)
            problems = plan.problems if plan else holdings.faults
            faults += pulled.faults + [fault for name, fault in problems.items() if not names or name in names]
            if plan and not faults:
                faults += sharing.make_indexes(plan, execution, display, with_exports=not names)
        finally:
            holdings.save(has_planned=False)
    warn(holdings.warnings)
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
    from evmill.engine.digests import Digests
    from evmill.engine.lock import take_lock
    from evmill.layout import enter_project
    from evmill.records.holdings import Holdings
    from evmill.records.sending import send
    from evmill.records.sources import State
    from evmill.versioning.tags import last_release

    enter_project()
    with take_lock(), Display() as display:
        holdings = Holdings(Digests(), display.phase)
        holdings.survey()
        sent = send(holdings, last_release(), new_remote)
        holdings.stage()
        holdings.save(has_planned=False)
    unrecorded = holdings.having(State.NEW, State.EDITED)
    warn(holdings.warnings + [f"{source.sentence} Only then can it be pushed." for source in unrecorded])
    if sent.lacking:
        warn([sent.complaint])
    print(f"Sent {sent.files:,} files, {sent.size / 1e6:,.1f} MB. Next: commit, and `git push`.")
