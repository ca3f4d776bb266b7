"""build and status, and the two stages that `dvc repro` calls."""

import os
import sys
from contextlib import chdir, redirect_stdout
from typing import Annotated

import typer

from evmill.cli.printing import AsJson, show, warn
from evmill.errors import EvmillError
from evmill.tools import collect_seldom

_UP_TO_DATE, _NEEDS_A_BUILD, _NEEDS_A_PERSON = 0, 1, 2

stages = typer.Typer(help="The stages of dvc.yaml.")

Cores = Annotated[int | None, typer.Option(min=1, envvar="EVMILL_CORES", help="By default, all.")]
Profile = Annotated[
    str | None, typer.Option(envvar="EVMILL_PROFILE", help="`slurm`, or a folder with a Snakemake profile.")
]


def build(
    dry_run: Annotated[bool, typer.Option("--dry-run", "-n", help="List the jobs, and run none.")] = False,
    cores: Cores = None,
    profile: Profile = None,
    refresh: Annotated[bool, typer.Option("--refresh", help="Also remake what other library versions made.")] = False,
) -> None:
    """Build what is stale, and record it in DVC."""
    if dry_run:
        raise typer.Exit(int(_show_stale("would run", refresh) == _NEEDS_A_PERSON))
    if refresh or not _has_nothing_to_do():
        _build(cores, profile, record=True, refresh=refresh)


def baseline(
    name: Annotated[
        str, typer.Argument(help="emot, renet, ramnet, event-yolo, fused-yolo, fused-yolo-moving or table.")
    ],
    as_json: AsJson = False,
    cores: Cores = None,
    profile: Profile = None,
) -> None:
    """Build what it needs, train a reference network, and print its scores on the test split."""
    from evmill.json_files import read_json
    from evmill.layout import BUILD

    with redirect_stdout(sys.stderr):
        _build(cores, profile, record=True, baseline=name)
    scores = read_json(BUILD / "baselines" / name / "scores.json")
    if name == "table" and not as_json:
        scores = {
            method: {"all": found["ap50"]} | {tag: part["ap50"] for tag, part in found.get("by_tag", {}).items()}
            for method, found in scores.items()
        }
        print("AP50 on all objects of the test split")
    show(scores, as_json)


def status(
    check: Annotated[
        bool, typer.Option("--check", help="Exit with 1 if a build has work to do, and with 2 if it needs you.")
    ] = False,
) -> None:
    """Show what is stale, and why."""
    try:
        verdict = _show_stale("stale")
    except EvmillError as error:
        print(error, file=sys.stderr)
        raise typer.Exit(_NEEDS_A_PERSON if check else 1) from None
    raise typer.Exit(verdict if check else 0)


@stages.command("plan")
def plan_stage() -> None:
    from evmill.engine.lock import take_lock
    from evmill.project.bookkeeping import write_plan
    from evmill.project.build import open_holdings
    from evmill.project.plan import make_plan

    with take_lock():
        holdings = open_holdings()
        write_plan(make_plan(holdings.digests, may_fetch=True, holdings=holdings))
        holdings.save(has_planned=False)


@stages.command("build")
def build_stage(cores: Cores = None, profile: Profile = None) -> None:
    _build(cores, profile, record=False)


def _has_nothing_to_do() -> bool:
    """And says so, if it is known without planning."""
    from evmill.engine.lock import take_lock
    from evmill.layout import enter_project
    from evmill.project import unchanged

    with chdir("."):
        enter_project()
        with take_lock():
            known = unchanged.remembered()
    if known:
        warn(known[1])
        print(f"Everything is up to date; nothing to do ({known[0]} jobs).")
    return known is not None


def _build(
    cores: int | None, profile: str | None, record: bool, baseline: str | None = None, refresh: bool = False
) -> None:
    from evmill.layout import enter_project
    from evmill.project.launching import started

    profile = os.path.abspath(profile) if profile and os.path.isdir(profile) else profile
    origin = enter_project()
    try:
        with started(cores, profile) as execution:
            collect_seldom()
            from evmill.cli.progress import Display
            from evmill.cli.summary import summarise
            from evmill.project import build as building

            with Display() as display:
                outcome = building.build(execution, display, record, baseline, refresh)
    except KeyboardInterrupt:
        print("Stopped. Build again to go on; finished jobs are kept.", file=sys.stderr)
        raise typer.Exit(130) from None
    summarise(outcome, origin, display.seconds)
    if not outcome.is_complete:
        raise typer.Exit(1)


def _show_stale(verb: str, refresh: bool = False) -> int:
    collect_seldom()
    from evmill.engine.digests import Digests
    from evmill.engine.staleness import library_notice
    from evmill.layout import enter_project
    from evmill.project.build import refuse_conflicts
    from evmill.project.leftovers import stray_warnings, unplanned
    from evmill.project.plan import make_plan
    from evmill.project.supply import Supply
    from evmill.records.sources import State

    enter_project()
    refuse_conflicts()
    plan = make_plan(Digests())
    holdings, work, leftovers = plan.replay.holdings, Supply(plan, refresh).foresee(), unplanned(plan)
    holdings.save()
    moving = holdings.having(State.NEW, State.EDITED, State.BEHIND)
    for source in moving:
        print(source.sentence)
    if elsewhere := [source.name for source in holdings.having(State.ELSEWHERE)]:
        print(f"Raw data that is not fetched: {_some(elsewhere)}.")
    if work.unfetched:
        names = sorted({job.name.rpartition("/")[2].partition("@")[0] for job in work.unfetched})
        print(f"Built elsewhere, and not fetched or behind git: {_some(names)}. `evmill pull` fetches it.")
    width = max((len(job.title) for job in work.stale), default=0)
    for job, reason in work.stale.items():
        print(f"{job.title:<{width}}  {reason}")
    for path in leftovers:
        print(f"{path} is no longer needed")
    obstacles = plan.problems | {job.title: cause for job, cause in work.obstacles.items()}
    for name, problem in obstacles.items():
        print(f"{name} cannot be built: {problem}")
    for line in library_notice([job for job in plan.jobs if job not in work.stale]):
        print(line)
    warn(holdings.warnings + plan.warnings + stray_warnings(plan))
    if work.stale:
        print(f"{len(work.stale)} of {len(plan.jobs)} jobs {verb}.")
    if obstacles:
        return _NEEDS_A_PERSON
    if work.stale or work.unfetched or leftovers or moving or holdings.having(State.MISSING):
        return _NEEDS_A_BUILD
    print("Everything is up to date; nothing to do.")
    return _UP_TO_DATE


def _some(names: list[str]) -> str:
    return ", ".join(names[:10]) + (f" and {len(names) - 10:,} more" if len(names) > 10 else "")
