"""The command `inspect`."""

from contextlib import chdir, suppress
from pathlib import Path
from typing import Annotated

import typer

from evmill.cli.printing import AsJson, show, warn
from evmill.errors import EvmillError
from evmill.layout import enter_project

_NOTE_KEYS = ("warnings", "remarks", "entries")
"""The parts of a recording's summary that people get as sentences, and not in the table."""


def inspect(
    path: Annotated[Path, typer.Argument(help="A file, or a sequence's folder.")], as_json: AsJson = False
) -> None:
    """Show what a recording holds, and what evmill leaves out."""
    from evmill.inputs.recordings import inspection
    from evmill.plugins import load_plugins

    with chdir(Path.cwd()):
        with suppress(EvmillError):  # outside a project, only installed plug-ins count
            enter_project()
        load_plugins()

    summary = inspection.inspect(path)
    if as_json:
        show(summary, as_json)
        return

    warn(summary["warnings"])
    show({key: value for key, value in summary.items() if key not in _NOTE_KEYS}, as_json)
    for remark in summary["remarks"]:
        print(f"Note: {remark}")
