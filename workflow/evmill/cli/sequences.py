"""init, add, remove, rename and migrate."""

import os
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from evmill.cli.printing import warn
from evmill.errors import EvmillError

if TYPE_CHECKING:
    from evmill.engine.hashes import FileHashes


def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR")],
    demo: Annotated[bool, typer.Option("--demo", help="Declare the simulated demo sequences.")] = False,
) -> None:
    """Make a dataset project, with git and DVC set up."""
    from evmill.versioning.scaffold import init_project

    if kept := init_project(folder, demo):
        print(f"Kept your {', '.join(kept)}.")
    steps = [f"cd {shlex.quote(str(folder))}", *([] if demo else ["evmill add PATH/TO/RECORDING"]), "evmill build"]
    print(f"{folder} is an evmill project; its settings are in params.yaml. Next:", *steps, sep="\n  ")


def add(
    paths: Annotated[list[Path], typer.Argument(metavar="PATH...")],
    name: Annotated[str | None, typer.Option(help="By default, the file's or folder's.")] = None,
    link: Annotated[bool, typer.Option("--link", help="Leave each folder on its own disk, and link to it.")] = False,
) -> None:
    """Copy recordings, each a file or a folder, to data/raw/NAME and track them with DVC."""
    from evmill.layout import RAW, enter_project
    from evmill.versioning import adding
    from evmill.versioning.workspace import changing

    origin = enter_project()
    sources = [Path(os.path.abspath(origin / path)) for path in paths]
    with changing() as workspace:
        RAW.mkdir(parents=True, exist_ok=True)
        are_ready = []
        for source, target in adding.targets(sources, name, link).items():
            adding.add(source, target, link, workspace)
            are_ready.append(_introduce(target, workspace.hashes))
    warn(workspace.warnings)
    if all(are_ready):
        print("Next: evmill build")


def remove(name: str) -> None:
    """Take a sequence out of the project. Its raw folder is deleted only if a remote holds all of it."""
    from evmill.layout import enter_project
    from evmill.project.commands import removing
    from evmill.versioning.workspace import changing

    enter_project()
    with changing() as workspace:
        workspace.catch_up()
        said = removing.remove(name, workspace)
    warn(workspace.warnings)
    print(f"Removed {name}.", *said, "Next: evmill build", sep="\n")


def rename(old: str, new: str) -> None:
    """Rename a sequence. It keeps its corrections, split and rig, and only exports and indexes are made again."""
    from evmill.layout import enter_project
    from evmill.project.commands import renaming
    from evmill.versioning.workspace import changing

    enter_project()
    with changing(renaming=[old, new]) as workspace:
        renaming.rename(old, new, workspace)
    warn(workspace.warnings)
    print(f"{old} is now {new}. Next: evmill build")


def migrate() -> None:
    """Bring an older project to today's layout. It moves no data, and is safe to interrupt and run again."""
    from evmill.engine.lock import take_lock
    from evmill.layout import enter_project
    from evmill.review.store import anchor_corrections
    from evmill.versioning import migration

    enter_project()
    with take_lock():
        migration.need_no_merge()
        said = anchor_corrections()  # by the build that was reviewed, so before any other is made
        migration.migrate()
    steps = ("evmill build", "git add --all", "git commit", "evmill push")
    print(*said, "The project has today's layout. Next:\n  " + "\n  ".join(steps), sep="\n")


def _introduce(target: Path, hashes: "FileHashes") -> bool:
    """Says what a new sequence holds and what it lacks, and tells whether it can be built."""
    from evmill.inputs.recordings.discovery import describe
    from evmill.inputs.recordings.found import found_in, holdings
    from evmill.plugins import load_plugins

    if not target.is_dir():
        print(f"Recorded {target}.")
        return True
    settings = f"sequences/{target.name}.yaml"
    try:
        load_plugins()
        recording = describe(target.name, target, hashes)
    except EvmillError as error:
        print(f"Added {target}, but it cannot be built yet.", *found_in(target, hashes), sep="\n  ")
        warn([str(error)])
        print(f"Next: state that in {settings}, and check it with `evmill inspect {shlex.quote(str(target))}`.")
        return False
    manifest = recording.manifest
    held = [kind for kind in ("events", "frames", "lidar", "imu", "gnss", "labels") if getattr(manifest, kind)]
    print(f"Added {target}: {'stereo ' if manifest.right else ''}{', '.join(held)}.")
    print(*(f"  {line}" for line in holdings(manifest)), f"  Its settings go in {settings}.", sep="\n")
    warn(recording.notes.notices)
    return True
