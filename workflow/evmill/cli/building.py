"""build and baseline, and the stage that `dvc repro` calls."""

import os
import sys
from contextlib import chdir, redirect_stdout
from typing import Annotated

import typer

from evmill.cli.checking import CheckStatus, show_stale
from evmill.cli.printing import AsJson, show, warn
from evmill.errors import EvmillError
from evmill.tools import collect_seldom

Cores = Annotated[int | None, typer.Option(min=1, envvar="EVMILL_CORES", help="By default, all.")]
Profile = Annotated[
    str | None, typer.Option(envvar="EVMILL_PROFILE", help="`slurm`, or a folder with a Snakemake profile.")
]


def build(
    sequences: Annotated[list[str] | None, typer.Argument(metavar="[SEQUENCE]...", help="By default, all.")] = None,
    until: Annotated[str | None, typer.Option(metavar="STEP", help="Build only this step, and what it needs.")] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", "-n", help="List the jobs, and run none.")] = False,
    cores: Cores = None,
    profile: Profile = None,
    refresh: Annotated[bool, typer.Option("--refresh", help="Also remake what other library versions made.")] = False,
) -> None:
    """Build what is stale, and record it in DVC."""
    names = tuple(sequences or ())
    if dry_run:
        raise typer.Exit(int(show_stale("would run", names, until, refresh) is CheckStatus.NEEDS_A_PERSON))
    if names or until or refresh or not _has_nothing_to_do():
        _build(cores, profile, names, until, refresh=refresh)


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
        _build(cores, profile, baseline=name)
    scores = read_json(BUILD / "baselines" / name / "scores.json")
    if name == "table" and not as_json:
        scores = {
            method: {"all": found["ap50"]} | {tag: part["ap50"] for tag, part in found.get("by_tag", {}).items()}
            for method, found in scores.items()
        }
        print("AP50 on all objects of the test split")
    show(scores, as_json)


def stage(name: str, cores: Cores = None, profile: Profile = None) -> None:
    """Run a stage of dvc.yaml."""
    from evmill.layout import enter_project
    from evmill.versioning.migration import need_todays_layout

    enter_project()
    need_todays_layout()
    if name != "build":
        raise EvmillError(f"There is no stage {name}. dvc.yaml calls `evmill stage build`.")
    _build(cores, profile)


def _has_nothing_to_do() -> bool:
    """Tells whether it is known without planning that nothing is stale, and prints that if so."""
    from evmill.engine.lock import take_lock
    from evmill.layout import enter_project
    from evmill.project import unchanged

    with chdir("."):
        enter_project()
        with take_lock():
            known = unchanged.remembered()
    if known:
        jobs, warnings, verdict = known
        warn(warnings)
        print(f"Everything is up to date; nothing to do ({jobs} jobs).\nVerdict: {verdict}")
    return known is not None


def _build(
    cores: int | None,
    profile: str | None,
    sequences: tuple[str, ...] = (),
    until: str | None = None,
    baseline: str | None = None,
    refresh: bool = False,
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
            from evmill.project.selection import BuildSelection

            wanted = building.BuildRequest(BuildSelection(sequences, until), baseline, refresh)
            with Display() as display:
                outcome = building.build(wanted, execution, display)
    except KeyboardInterrupt:
        print("Stopped. Build again to go on; finished jobs are kept.", file=sys.stderr)
        raise typer.Exit(130) from None
    summarise(outcome, origin, display.seconds)
    if not outcome.is_complete:
        raise typer.Exit(1)
