"""The commands `view`, `figures` and `export`, which read any dataset: a project, a release or a publication."""

import shlex
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from evmill.cli.printing import progress_bar, warn
from evmill.errors import EvmillError, Notes

if TYPE_CHECKING:
    from evmill.dataset.reader import Dataset

Source = Annotated[
    str | None, typer.Option("--from", help="The dataset's git URL or folder. By default, this project.")
]
Release = Annotated[
    str | None, typer.Option(metavar="VERSION", help="The release to read. By default, the current build.")
]


class Format(StrEnum):
    """The layouts that can be written without the project that built the dataset."""

    YOLO = "yolo"
    COCO = "coco"


class ImageKind(StrEnum):
    """The images of a sample: the blend, the event image and the frame."""

    FUSED = "fused"
    EVENT = "event"
    RGB = "rgb"


def view(
    sequence: Annotated[str, typer.Argument(help="The sequence's name.")],
    save: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write an .mp4, .gif, .png or .rrd, and open no window.")
    ] = None,
    start: Annotated[float, typer.Option(min=0, help="Where to start, in seconds from the first sample.")] = 0,
    seconds: Annotated[float | None, typer.Option(min=0, help="How many seconds to show. By default, all.")] = None,
    source: Source = None,
    rev: Release = None,
) -> None:
    """Show a sequence in Rerun, or save it as a video.

    Rerun shows events, frames, boxes, depth, flow and LiDAR on one timeline. It needs the `view` extra.
    """
    from evmill.outputs.viewing.viewer import show_sequence

    target = save.absolute() if save else None
    try:
        chosen = _open_dataset(source, rev).sequence(sequence)
    except KeyError as error:
        raise EvmillError(error.args[0]) from None

    with progress_bar() as show:

        def progress(done: int, total: int) -> None:
            show(f"{done:,} of {total:,} samples", done, total)

        warnings = show_sequence(chosen, target, start, seconds, progress)
    warn(warnings)

    if save and save.suffix == ".rrd":
        print(f"Wrote {save}. To open it:\n  rerun {shlex.quote(str(save))}")
    elif save:
        print(f"Wrote {save}.")


def figures(
    folder: Annotated[Path, typer.Argument(help="Where to write. Earlier figures there are replaced.")],
    rev: Release = None,
    source: Source = None,
    with_withheld: Annotated[
        bool, typer.Option("--with-withheld", help="Count and show the labels of `publish.withhold` too.")
    ] = False,
) -> None:
    """Write tables, charts and sheets of samples for a paper.

    The tables are CSV and LaTeX, and the charts PDF and SVG.
    """
    from evmill.config.publishing import withheld_in
    from evmill.outputs.figures.writing import write_figures

    target = folder.absolute()
    dataset = _open_dataset(source, rev)
    withheld = [] if with_withheld else withheld_in(Path(source or "."))
    write_figures(dataset, target, withheld)
    print(f"Wrote tables, charts and samples to {folder}. The LaTeX tables need \\usepackage{{booktabs}}.")
    if withheld:
        print(f"They leave out the labels of {' and '.join(withheld)}. --with-withheld adds them.")


def export(
    source: Annotated[str, typer.Argument(metavar="DATASET", help="A publication, a project or a git URL.")],
    folder: Annotated[Path, typer.Argument(help="Where to write: a new or empty folder.")],
    kind: Annotated[Format, typer.Option("--format", help="The layout to write.")],
    images: Annotated[
        ImageKind, typer.Option(help="The images to write: blends, event images or frames.")
    ] = ImageKind.FUSED,
    rev: Release = None,
) -> None:
    """Write a downloaded dataset for Ultralytics or as COCO.

    A project's own exports are set in params.yaml, and made by its build.
    """
    from evmill.outputs.exports.standalone import export_dataset
    from evmill.outputs.exports.view import Choice

    notes = Notes()
    dataset = _open_dataset(source, rev)
    export_dataset(dataset, Choice(kind.value, images.value), folder, notes)
    warn(notes.notices)
    print(f"Wrote the {kind.value} export to {folder}.")


def _open_dataset(source: str | None, rev: str | None) -> "Dataset":
    """Opens the dataset at `source`, or else the publication or the project that the user is in."""
    from evmill.dataset.opening import open_dataset
    from evmill.layout import PUBLISHED_INDEX, enter_project

    if source is None and not Path(PUBLISHED_INDEX).exists():
        enter_project()
    return open_dataset(source or ".", rev)
