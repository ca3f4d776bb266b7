"""The commands `init`, `add`, `remove`, `rename` and `migrate`."""

import os
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from evmill.cli.printing import warn
from evmill.errors import EvmillError

if TYPE_CHECKING:
    from evmill.engine.hashes import FileHashes

_SOURCE_KINDS = ("events", "frames", "lidar", "imu", "gnss", "labels")
"""The sensors and files that a sequence can hold, by the keys of its settings."""


def init(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="The project's folder. Files that exist in it are kept.")
    ],
    demo: Annotated[bool, typer.Option("--demo", help="Put the demo's simulated sequences into params.yaml.")] = False,
) -> None:
    """Make a dataset project, with git and DVC set up."""
    from evmill.versioning.scaffold import init_project

    kept = init_project(folder, demo)
    if kept:
        print(f"Kept your {', '.join(kept)}.")

    print(f"{folder} is an evmill project; its settings are in params.yaml. Next:")
    print(f"  cd {shlex.quote(str(folder))}")
    if not demo:
        print("  evmill add PATH/TO/RECORDING")
    print("  evmill build")


def add(
    paths: Annotated[list[Path], typer.Argument(metavar="PATH...", help="The recordings, each a file or a folder.")],
    name: Annotated[
        str | None, typer.Option(help="The sequence's name. By default, that of the file or folder.")
    ] = None,
    link: Annotated[bool, typer.Option("--link", help="Leave each folder on its own disk, and link to it.")] = False,
) -> None:
    """Copy recordings to data/raw/NAME, and track them with DVC."""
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


def remove(name: Annotated[str, typer.Argument(help="The sequence's name.")]) -> None:
    """Take a sequence out of the project.

    Its raw folder is deleted only if a remote holds all of it. Its corrections stay.
    """
    from evmill.layout import enter_project
    from evmill.project.commands import removing
    from evmill.versioning.workspace import changing

    enter_project()
    with changing() as workspace:
        workspace.catch_up()
        messages = removing.remove(name, workspace)
    warn(workspace.warnings)
    print(f"Removed {name}.", *messages, "Next: evmill build", sep="\n")


def rename(
    old: Annotated[str, typer.Argument(help="The sequence's name.")],
    new: Annotated[str, typer.Argument(help="Its new name.")],
) -> None:
    """Rename a sequence.

    It keeps its corrections, settings, split and rig. Only exports and indexes are made again.
    """
    from evmill.layout import enter_project
    from evmill.project.commands import renaming
    from evmill.versioning.workspace import changing

    enter_project()
    with changing(renaming=[old, new]) as workspace:
        renaming.rename(old, new, workspace)
    warn(workspace.warnings)
    print(f"{old} is now {new}. Next: evmill build")


def migrate() -> None:
    """Bring an older project to today's layout.

    It moves no data, and is safe to interrupt and run again.
    """
    from evmill.engine.lock import take_lock
    from evmill.layout import enter_project
    from evmill.review.store import anchor_corrections
    from evmill.versioning import migration

    enter_project()
    with take_lock():
        migration.need_no_merge()
        messages = anchor_corrections()  # this reads the build that was reviewed, so it comes before any other
        migration.migrate()

    print(*messages, "The project has today's layout. Next:", sep="\n")
    for command in ("evmill build", "git add --all", "git commit", "evmill push"):
        print(f"  {command}")


def _introduce(target: Path, hashes: "FileHashes") -> bool:
    """Prints what a new sequence holds and what it lacks, and tells whether it can be built."""
    from evmill.inputs.recordings.discovery import discover_recording
    from evmill.inputs.recordings.found import sensor_lines, sensor_lines_of_folder
    from evmill.inputs.recordings.stated import SEQUENCES
    from evmill.plugins import load_plugins

    if not target.is_dir():
        print(f"Recorded {target}.")
        return True

    SEQUENCES.mkdir(exist_ok=True)
    settings = SEQUENCES / f"{target.name}.yaml"
    try:
        load_plugins()
        recording = discover_recording(target.name, target, hashes)
    except EvmillError as error:
        print(f"Added {target}, but it cannot be built yet.", *sensor_lines_of_folder(target, hashes), sep="\n  ")
        warn([str(error)])
        print(f"Next: state that in {settings}, and check it with `evmill inspect {shlex.quote(str(target))}`.")
        return False

    manifest = recording.manifest
    kinds = [kind for kind in _SOURCE_KINDS if getattr(manifest, kind)]
    stereo = "stereo " if manifest.right else ""
    print(f"Added {target}: {stereo}{', '.join(kinds)}.")
    for line in sensor_lines(manifest):
        print(f"  {line}")
    print(f"  Its settings go in {settings}.")
    warn(recording.notes.notices)
    return True
