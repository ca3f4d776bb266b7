"""The command `status`, and the dry run of a build."""

import sys
from collections.abc import Mapping
from enum import IntEnum
from typing import TYPE_CHECKING, Annotated

import typer

from evmill.cli.printing import warn
from evmill.errors import EvmillError
from evmill.tools import collect_seldom

if TYPE_CHECKING:
    from evmill.engine.jobs import Job
    from evmill.project.plan import Plan
    from evmill.project.selection import BuildSelection

_MOST_NAMES = 10
"""A line lists this many sequences, and counts the rest."""


class CheckStatus(IntEnum):
    """The state of a project. Its value is the exit status of `evmill status --check`."""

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
        state = show_stale("stale")
    except EvmillError as error:
        print(error, file=sys.stderr)
        raise typer.Exit(CheckStatus.NEEDS_A_PERSON if check else 1) from None
    raise typer.Exit(state if check else 0)


def show_stale(
    verb: str, sequences: tuple[str, ...] = (), until: str | None = None, refresh: bool = False
) -> CheckStatus:
    """Prints what a build would do, and changes nothing but the cache of hashes. `verb` ends "3 of 9 jobs ..."."""
    collect_seldom()
    from evmill.layout import enter_project
    from evmill.project.plan import make_plan
    from evmill.project.selection import BuildSelection
    from evmill.versioning.workspace import NotFetched, Workspace, need_readiness

    enter_project()
    need_readiness()
    workspace = Workspace()
    try:
        return _show_plan(make_plan(workspace), BuildSelection(sequences, until), verb, refresh)
    except NotFetched as error:
        print(error, "The jobs can be listed only then.")
        return CheckStatus.NEEDS_A_BUILD
    finally:
        workspace.save()


def _show_plan(plan: "Plan", selection: "BuildSelection", verb: str, refresh: bool) -> CheckStatus:
    """Prints the changed raw folders, the stale jobs and what stands in their way, and gives the project's state."""
    from evmill.engine.staleness import library_notice
    from evmill.project.fetching import Fetcher
    from evmill.project.leftovers import stray_warnings, strays, unplanned
    from evmill.versioning.sources import State

    workspace = plan.workspace
    jobs = selection.jobs(plan)
    work = Fetcher(plan, refresh, jobs).foresee()
    mended_by_a_build = plan.recorded.passing
    leftovers = [] if mended_by_a_build else unplanned(plan)

    changed_sources = workspace.having(State.NEW, State.EDITED, State.BEHIND)
    for source in changed_sources:
        print(source.sentence)
    unfetched_raw = [source.name for source in workspace.having(State.ELSEWHERE)]
    if unfetched_raw:
        print(f"Raw data that is not fetched: {_listed(unfetched_raw)}.")
    if work.unfetched:
        names = sorted({_owner_name(job) for job in work.unfetched})
        print(f"Built elsewhere, and not fetched or behind git: {_listed(names)}. `evmill pull` fetches it.")

    _show_reasons(work.stale)
    for path in leftovers:
        print(f"{path} is no longer needed")

    obstacles = dict(selection.problems(plan))
    for job, cause in work.obstacles.items():
        obstacles[job.title] = cause
    for name, cause in obstacles.items():
        if cause in mended_by_a_build:
            print(f"{name} is planned once it is fetched.")
        else:
            print(f"{name} cannot be built: {cause}")

    current_jobs = [job for job in jobs if job not in work.stale]
    for line in library_notice(current_jobs):
        print(line)
    warn(workspace.warnings + plan.warnings + stray_warnings(list(strays(plan))))
    if work.stale:
        print(f"{len(work.stale)} of {len(jobs)} jobs {verb}.")

    if not mended_by_a_build.issuperset(obstacles.values()):
        return CheckStatus.NEEDS_A_PERSON
    if work.stale or work.unfetched or leftovers or changed_sources or workspace.having(State.MISSING):
        return CheckStatus.NEEDS_A_BUILD
    print("Everything is up to date; nothing to do.")
    return CheckStatus.UP_TO_DATE


def _show_reasons(reasons: Mapping["Job", object]) -> None:
    """Prints each stale job and why it is stale, in two columns."""
    width = max((len(job.title) for job in reasons), default=0)
    for job, reason in reasons.items():
        print(f"{job.title:<{width}}  {reason}")


def _owner_name(job: "Job") -> str:
    """Gives the sequence or rig that a job is for: "north" for a job named "yolo/north@right"."""
    view = job.name.rpartition("/")[2]
    return view.partition("@")[0]


def _listed(names: list[str]) -> str:
    """Joins the first few names with commas, and counts the rest."""
    text = ", ".join(names[:_MOST_NAMES])
    if len(names) > _MOST_NAMES:
        text += f" and {len(names) - _MOST_NAMES:,} more"
    return text
