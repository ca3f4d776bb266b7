"""publish, get and view."""

import shlex
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from evmill.cli.printing import warn

_QUIET_S = 15


class Layout(StrEnum):
    HUGGINGFACE = "huggingface"
    ARCHIVES = "archives"


def publish(
    version: Annotated[str, typer.Argument(help="A release, such as v1.0.0.")],
    folder: Annotated[Path, typer.Argument(help="A new or empty one.")],
    layout: Annotated[Layout, typer.Option("--as", help="Parquet shards, or tar files by sequence and kind.")],
    raw: Annotated[bool, typer.Option("--raw", help="Add the raw recordings.")] = False,
    unblurred: Annotated[bool, typer.Option("--unblurred", help="Allow --raw for an anonymised release.")] = False,
) -> None:
    """Write a release for people who have neither DVC nor evmill. Nothing is uploaded."""
    from evmill.layout import enter_project
    from evmill.outputs.publishing.publish import publish_release

    target = enter_project() / folder
    with _progress() as show:
        warnings = publish_release(
            Path.cwd(),
            version,
            target,
            layout.value,
            raw=raw,
            unblurred=unblurred,
            progress=lambda done, total: show(f"{done:,} of {total:,} sequences", done, total),
        )
    warn(warnings)
    quoted = shlex.quote(str(folder))
    if layout is Layout.HUGGINGFACE:
        print(f"Wrote {version} to {folder}. To upload it:\n  hf upload OWNER/NAME {quoted} . --repo-type dataset")
    else:
        print(f"Wrote {version} to {folder}. To check a copy of it:\n  cd {quoted} && sha256sum -c SHA256SUMS")


def get(
    url: Annotated[str, typer.Argument(metavar="GIT_URL", help="Of the dataset's repository, or its folder.")],
    folder: Annotated[Path, typer.Argument(help="A new one, or that of an earlier call for this release.")],
    rev: Annotated[str, typer.Option(metavar="VERSION", help="A release, such as v1.0.0.")],
    split: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Only the sequences of this split.")] = None,
    sequence: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Only this sequence.")] = None,
    export: Annotated[list[str] | None, typer.Option(metavar="FORMAT", help="An export, such as yolo.")] = None,
) -> None:
    """Fetch a release, or a part of it. Run it again to go on after a break. Options may be repeated."""
    from evmill.outputs.publishing.getting import Fetched, Wanted, get_release
    from evmill.outputs.report.wording import counted

    with _progress() as show:

        def progress(state: Fetched) -> None:
            show(f"{state.done:,} of {state.files:,} files, {state.new_bytes / 1e6:,.1f} MB", state.done, state.files)

        fetched = get_release(url, folder, rev, Wanted(split or (), sequence or (), export or ()), progress)
    warn(fetched.warnings)
    print(
        f"{folder} has {counted(fetched.files, 'checked files')} of {counted(len(fetched.sequences), 'sequences')}; "
        f"{fetched.new_bytes / 1e6:,.1f} MB came from the remote."
    )
    for name in fetched.exports:
        print(f"The export is in {folder / 'exports' / name}.")
    if not fetched.exports:
        print(f"To read it:\n  evmill.open_dataset({str(folder)!r})")


def view(
    sequence: Annotated[str, typer.Argument(help="Its name.")],
    save: Annotated[Path | None, typer.Option(metavar="FILE.rrd", help="Write a file, and open no window.")] = None,
    start: Annotated[float, typer.Option(min=0, help="In seconds from the first sample.")] = 0,
    seconds: Annotated[float | None, typer.Option(min=0, help="How much to show; by default all.")] = None,
    source: Annotated[
        str | None, typer.Option("--from", help="A git URL or a folder; by default this project.")
    ] = None,
    rev: Annotated[str | None, typer.Option(metavar="VERSION", help="A release; by default the build.")] = None,
) -> None:
    """Show a sequence's events, frames, boxes, depth, flow, LiDAR and poses on one timeline, in Rerun."""
    from evmill.dataset.reader import open_dataset
    from evmill.errors import EvmillError
    from evmill.layout import enter_project
    from evmill.outputs.viewing.viewer import show_sequence

    target = save and save.absolute()
    if source is None:
        enter_project()
    dataset = open_dataset(source or ".", rev)
    try:
        chosen = dataset.sequence(sequence)
    except KeyError as error:
        raise EvmillError(error.args[0]) from None
    with _progress() as show:
        warnings = show_sequence(
            chosen, target, start, seconds, lambda done, total: show(f"{done:,} of {total:,} samples", done, total)
        )
    warn(warnings)
    if save:
        print(f"Wrote {save}. To open it:\n  rerun {shlex.quote(str(save))}")


@contextmanager
def _progress() -> Iterator[Callable[[str, int, int], None]]:
    """A bar in a terminal, and now and then a line in a log."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    console, spoke = Console(stderr=True), time.monotonic()
    columns = BarColumn(), TextColumn("{task.description}", markup=False), TimeElapsedColumn()
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bars:
        task = bars.add_task("Looking", total=None)

        def show(text: str, done: int, total: int) -> None:
            nonlocal spoke
            bars.update(task, description=text, completed=done, total=total)
            if not console.is_terminal and time.monotonic() - spoke > _QUIET_S:
                spoke = time.monotonic()
                print(f"... {text}", file=sys.stderr)

        yield show
