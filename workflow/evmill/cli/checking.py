"""status, and the dry run of a build."""

import sys
from enum import IntEnum
from typing import TYPE_CHECKING, Annotated

import typer

from evmill.cli.printing import warn
from evmill.errors import EvmillError
from evmill.tools import collect_seldom

if TYPE_CHECKING:
    from evmill.project.plan import Plan
    from evmill.project.selection import BuildSelection


class CheckStatus(IntEnum):
    """The value is the exit status of `evmill status --check`."""

    UP_TO_DATE = 0
    NEEDS_A_BUILD = 1
    NEEDS_A_PERSON = 2


def status(
    check: Annotated[
        bool, typer.Option("--check", help="Exit with 1 if a build has work to do, and with 2 if it needs you.")
    ] = False,
) -> None:
    """Show what is stale, and why."""
    try:
        verdict = show_stale("stale")
    except EvmillError as error:
        print(error, file=sys.stderr)
        raise typer.Exit(CheckStatus.NEEDS_A_PERSON if check else 1) from None
    raise typer.Exit(verdict if check else 0)


def show_stale(
    verb: str, sequences: tuple[str, ...] = (), until: str | None = None, refresh: bool = False
) -> CheckStatus:
    """Prints what a build would do. It changes nothing but the cache of hashes."""
    collect_seldom()
    from evmill.layout import enter_project
    from evmill.project.plan import make_plan
    from evmill.project.selection import BuildSelection
    from evmill.versioning.workspace import NotFetched, Workspace, need_readiness

    enter_project()
    need_readiness()
    workspace = Workspace()
    try:
        return _show(make_plan(workspace), BuildSelection(sequences, until), verb, refresh)
    except NotFetched as error:
        print(error, "The jobs can be listed only then.")
        return CheckStatus.NEEDS_A_BUILD
    finally:
        workspace.save()


def _show(plan: "Plan", selection: "BuildSelection", verb: str, refresh: bool) -> CheckStatus:
    from evmill.engine.staleness import library_notice
    from evmill.project.fetching import Fetcher
    from evmill.project.leftovers import stray_warnings, unplanned
    from evmill.versioning.sources import State

    workspace, jobs = plan.workspace, selection.jobs(plan)
    work = Fetcher(plan, refresh, jobs).foresee()
    leftovers = [] if plan.recorded.passing else unplanned(plan)
    moving = workspace.having(State.NEW, State.EDITED, State.BEHIND)
    for source in moving:
        print(source.sentence)
    if elsewhere := [source.name for source in workspace.having(State.ELSEWHERE)]:
        print(f"Raw data that is not fetched: {_some(elsewhere)}.")
    if work.unfetched:
        names = sorted({job.name.rpartition("/")[2].partition("@")[0] for job in work.unfetched})
        print(f"Built elsewhere, and not fetched or behind git: {_some(names)}. `evmill pull` fetches it.")
    width = max((len(job.title) for job in work.stale), default=0)
    for job, reason in work.stale.items():
        print(f"{job.title:<{width}}  {reason}")
    for path in leftovers:
        print(f"{path} is no longer needed")
    obstacles = selection.problems(plan) | {job.title: cause for job, cause in work.obstacles.items()}
    for name, cause in obstacles.items():
        is_passing = cause in plan.recorded.passing
        print(f"{name} is planned once it is fetched." if is_passing else f"{name} cannot be built: {cause}")
    for line in library_notice([job for job in jobs if job not in work.stale]):
        print(line)
    warn(workspace.warnings + plan.warnings + stray_warnings(plan))
    if work.stale:
        print(f"{len(work.stale)} of {len(jobs)} jobs {verb}.")
    if not plan.recorded.passing.issuperset(obstacles.values()):
        return CheckStatus.NEEDS_A_PERSON
    if work.stale or work.unfetched or leftovers or moving or workspace.having(State.MISSING):
        return CheckStatus.NEEDS_A_BUILD
    print("Everything is up to date; nothing to do.")
    return CheckStatus.UP_TO_DATE


def _some(names: list[str]) -> str:
    return ", ".join(names[:10]) + (f" and {len(names) - 10:,} more" if len(names) > 10 else "")
