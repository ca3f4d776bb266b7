"""build and status, and the two stages that `dvc repro` calls."""

import os
import sys
from contextlib import redirect_stdout
from typing import Annotated

import typer

from evmill.cli.printing import AsJson, show, warn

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
        raise typer.Exit(_show_stale("would run", refresh))
    _build(cores, profile, record=True, refresh=refresh)


def baseline(
    name: Annotated[str, typer.Argument(help="emot, renet, event-yolo, fused-yolo, fused-yolo-moving or table.")],
    as_json: AsJson = False,
    cores: Cores = None,
    profile: Profile = None,
) -> None:
    """Build what it needs, train a reference network, and print its scores on the test split."""
    from evmill.layout import BUILD
    from evmill.storage.json_files import read_json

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


def status() -> None:
    """Show what is stale, and why."""
    _show_stale("stale")


@stages.command("plan")
def plan_stage() -> None:
    from evmill.engine.digests import Digests
    from evmill.project.plan import make_plan
    from evmill.versioning.records import write_plan

    digests = Digests()
    write_plan(make_plan(digests, may_fetch=True))
    digests.save()


@stages.command("build")
def build_stage(cores: Cores = None, profile: Profile = None) -> None:
    _build(cores, profile, record=False)


def _build(
    cores: int | None, profile: str | None, record: bool, baseline: str | None = None, refresh: bool = False
) -> None:
    from evmill.cli.progress import Display
    from evmill.cli.summary import summarise
    from evmill.engine.processes.runner import Execution
    from evmill.layout import enter_project
    from evmill.project import build as building

    profile = os.path.abspath(profile) if profile and os.path.isdir(profile) else profile
    origin = enter_project()
    try:
        with Display() as display:
            outcome = building.build(Execution(cores, profile), display, record, baseline, refresh)
    except KeyboardInterrupt:
        print("Stopped. Build again to go on; finished jobs are kept.", file=sys.stderr)
        raise typer.Exit(130) from None
    summarise(outcome, origin, display.seconds)
    if not outcome.is_complete:
        raise typer.Exit(1)


def _show_stale(verb: str, refresh: bool = False) -> int:
    """Returns 1 if some sequence cannot be built."""
    from evmill.engine.digests import Digests
    from evmill.engine.staleness import library_notice, stale_jobs
    from evmill.layout import enter_project
    from evmill.project.leftovers import stray_warnings, unplanned
    from evmill.project.plan import make_plan

    enter_project()
    digests = Digests()
    plan = make_plan(digests)
    stale, leftovers = stale_jobs(plan.jobs, digests, refresh), unplanned(plan)
    digests.save()
    width = max((len(job.title) for job in stale), default=0)
    for job, reason in stale.items():
        print(f"{job.title:<{width}}  {reason}")
    for path in leftovers:
        print(f"{path} is no longer needed")
    for name, problem in plan.problems.items():
        print(f"{name} cannot be built: {problem}")
    for line in library_notice([job for job in plan.jobs if job not in stale]):
        print(line)
    warn(plan.warnings + stray_warnings(plan))
    if stale:
        print(f"{len(stale)} of {len(plan.jobs)} jobs {verb}.")
    elif not leftovers and not plan.problems:
        print("Everything is up to date; nothing to do.")
    return int(bool(plan.problems))
