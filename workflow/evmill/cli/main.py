"""The `evmill` command: its subcommands, and how it ends on an error."""

import os
import sys
from typing import Annotated

import typer

from evmill import __version__
from evmill.cli import (
    building,
    checking,
    publishing,
    recordings,
    releasing,
    reviewing,
    scoring,
    sequences,
    sharing,
    showing,
)
from evmill.errors import DISK_FULL, EvmillError, is_disk_full
from evmill.extras import mend_for_opencv

_COMMANDS = (
    sequences.init,
    sequences.add,
    sequences.remove,
    sequences.rename,
    recordings.inspect,
    building.build,
    checking.status,
    building.baseline,
    showing.view,
    sharing.pull,
    sharing.push,
    sharing.gc,
    releasing.release,
    releasing.diff,
    releasing.verify,
    publishing.publish,
    publishing.get,
    showing.figures,
    showing.export,
    sequences.migrate,
)
"""The commands without subcommands, in the order of `--help`."""

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"evmill {__version__}")
        raise typer.Exit


@app.callback()
def _evmill(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Build versioned datasets from event-camera, frame-camera and LiDAR recordings."""


for _command in _COMMANDS:
    app.command()(_command)
app.add_typer(reviewing.app, name="review")
app.add_typer(scoring.app, name="evaluate")
app.command(hidden=True)(building.stage)


def main() -> None:
    """Runs the command line. A fault that the user can mend ends it with a message, and without a traceback."""
    os.environ.setdefault("OPENCV_LOG_LEVEL", "ERROR")
    os.environ.setdefault("OPENCV_FFMPEG_LOGLEVEL", "0")
    try:
        app(prog_name="evmill")
    except EvmillError as error:
        sys.exit(str(error))
    except ImportError as error:
        if mend := mend_for_opencv(error):
            sys.exit(mend)
        raise
    except OSError as error:
        if is_disk_full(error):
            sys.exit(DISK_FULL)
        if error.filename is None:
            raise
        sys.exit(f"{error.filename}: {error.strerror}.")
