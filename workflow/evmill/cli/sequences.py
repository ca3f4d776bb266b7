"""init and add."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from evmill.cli.printing import warn
from evmill.errors import EvmillError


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
    path: Path, name: Annotated[str | None, typer.Option(help="By default, the file's or folder's.")] = None
) -> None:
    """Copy a recording, a file or a folder, to data/raw/NAME and track it with DVC."""
    from evmill.engine.digests import Digests
    from evmill.layout import enter_project
    from evmill.recordings.discovery import describe
    from evmill.versioning import records as versioning
    from evmill.versioning.scaffold import copy_recording

    source = (enter_project() / path).resolve()
    versioning.need_dvc()
    target = copy_recording(source, name)
    versioning.track([target])
    try:
        manifest = describe(target.name, target, Digests()).manifest
    except EvmillError as error:
        print(f"Added {target}, but it cannot be built yet.")
        warn([str(error)])
    else:
        held = [kind for kind in ("events", "frames", "lidar", "imu", "gnss", "labels") if getattr(manifest, kind)]
        print(f"Added {target}: {'stereo ' * bool(manifest.right)}{', '.join(held)}. Next: evmill build")
