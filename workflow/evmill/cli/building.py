"""The commands `build` and `baseline`, and the stage that `dvc repro` calls."""

import os
import sys
from contextlib import chdir, redirect_stdout
from typing import Annotated, Any

import typer

from evmill.cli.checking import CheckStatus, show_stale
from evmill.cli.printing import AsJson, show, warn
from evmill.errors import EvmillError
from evmill.tools import collect_seldom

_INTERRUPTED = 130
"""The exit status after Ctrl-C, as a shell gives it: 128 plus the number of SIGINT."""

Cores = Annotated[
    int | None, typer.Option(min=1, envvar="EVMILL_CORES", help="How many cores to use. By default, all.")
]
Profile = Annotated[
    str | None,
    typer.Option(envvar="EVMILL_PROFILE", help="Where jobs run: `slurm`, or a folder with a Snakemake profile."),
]


def build(
    sequences: Annotated[
        list[str] | None, typer.Argument(metavar="[SEQUENCE]...", help="The sequences to build. By default, all.")
    ] = None,
    until: Annotated[str | None, typer.Option(metavar="STEP", help="Build only this step, and what it needs.")] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", "-n", help="List the jobs, and run none.")] = False,
    cores: Cores = None,
    profile: Profile = None,
    refresh: Annotated[
        bool, typer.Option("--refresh", help="Also remake what other versions of the libraries made.")
    ] = False,
) -> None:
    """Build what is stale, and record it in DVC."""
    names = tuple(sequences or ())
    if dry_run:
        state = show_stale("would run", names, until, refresh)
        raise typer.Exit(1 if state is CheckStatus.NEEDS_A_PERSON else 0)

    is_plain_build = not (names or until or refresh)
    if is_plain_build and _has_nothing_to_do():
        return
    _build(cores, profile, names, until, refresh=refresh)


def baseline(
    name: Annotated[
        str, typer.Argument(help="emot, renet, ramnet, event-yolo, fused-yolo, fused-yolo-moving or table.")
    ],
    as_json: AsJson = False,
    cores: Cores = None,
    profile: Profile = None,
) -> None:
    """Train a network from the papers, and print its scores.

    It first builds what the network needs. The test split is scored, unless `baselines.split` says otherwise.
    """
    from evmill.json_files import read_json
    from evmill.layout import BUILD

    with redirect_stdout(sys.stderr):
        _build(cores, profile, baseline=name)

    scores = read_json(BUILD / "baselines" / name / "scores.json")
    if name == "table" and not as_json:
        scores = {method: _ap50_by_tag(found) for method, found in scores.items()}
        print("AP50 on all objects of the test split")
    show(scores, as_json)


def stage(name: str, cores: Cores = None, profile: Profile = None) -> None:
    """Run a stage of dvc.yaml."""
    if name == "build":
        _build(cores, profile)
        return

    from evmill.layout import enter_project
    from evmill.versioning.migration import need_todays_layout

    enter_project()
    need_todays_layout()  # an earlier dvc.yaml calls other stages
    raise EvmillError(f"There is no stage {name}. dvc.yaml calls `evmill stage build`.")


def _ap50_by_tag(scores: dict[str, Any]) -> dict[str, float]:
    """Gives one method's AP50 on the whole split, under "all", and for each tag."""
    row = {"all": scores["ap50"]}
    for tag, part in scores.get("by_tag", {}).items():
        row[tag] = part["ap50"]
    return row


def _has_nothing_to_do() -> bool:
    """Tells whether it is known without planning that nothing is stale, and prints that if so."""
    from evmill.engine.lock import take_lock
    from evmill.layout import enter_project
    from evmill.project import unchanged

    with chdir("."):  # entering the project changes the folder, and the build must start from the user's
        enter_project()
        with take_lock():
            last_build = unchanged.remembered()
    if last_build is None:
        return False

    jobs, warnings, verdict = last_build
    warn(warnings)
    print(f"Everything is up to date; nothing to do ({jobs} jobs).")
    print(f"Verdict: {verdict}")
    return True


def _build(
    cores: int | None,
    profile: str | None,
    sequences: tuple[str, ...] = (),
    until: str | None = None,
    baseline: str | None = None,
    refresh: bool = False,
) -> None:
    """Runs a build, shows its progress and its summary, and exits with 1 if it is incomplete."""
    from evmill.layout import enter_project
    from evmill.project.launching import start_execution

    if profile and os.path.isdir(profile):
        profile = os.path.abspath(profile)
    origin = enter_project()

    try:
        with start_execution(cores, profile) as execution:
            # These imports are slow, so they come after the processes that run the jobs have been started.
            collect_seldom()
            from evmill.cli.progress import Display
            from evmill.cli.summary import summarise
            from evmill.project import build as building
            from evmill.project.selection import BuildSelection

            request = building.BuildRequest(BuildSelection(sequences, until), baseline, refresh)
            with Display() as display:
                outcome = building.build(request, execution, display)
    except KeyboardInterrupt:
        print("Stopped. Build again to go on; finished jobs are kept.", file=sys.stderr)
        raise typer.Exit(_INTERRUPTED) from None

    summarise(outcome, origin, display.seconds)
    if not outcome.is_complete:
        raise typer.Exit(1)
