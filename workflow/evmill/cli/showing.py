"""view, figures and export: what can be made of any dataset, be it a project, a release or a publication."""

import shlex
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from evmill.cli.printing import progress_bar, warn
from evmill.errors import EvmillError, Notes

if TYPE_CHECKING:
    from evmill.dataset.reader import Dataset

Source = Annotated[str | None, typer.Option("--from", help="A git URL or a dataset's folder; by default this project.")]
Release = Annotated[str | None, typer.Option(metavar="VERSION", help="A release; by default the build.")]


class Format(StrEnum):
    YOLO = "yolo"
    COCO = "coco"


class ImageKind(StrEnum):
    FUSED = "fused"
    EVENT = "event"
    RGB = "rgb"


def view(
    sequence: Annotated[str, typer.Argument(help="Its name.")],
    save: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write an .mp4, .gif, .png or .rrd, and open no window.")
    ] = None,
    start: Annotated[float, typer.Option(min=0, help="In seconds from the first sample.")] = 0,
    seconds: Annotated[float | None, typer.Option(min=0, help="How much to show; by default all.")] = None,
    source: Source = None,
    rev: Release = None,
) -> None:
    """Show a sequence's events, frames, boxes, depth, flow and LiDAR in Rerun, or save it as a video."""
    from evmill.outputs.viewing.viewer import show_sequence

    target = save and save.absolute()
    try:
        chosen = _opened(source, rev).sequence(sequence)
    except KeyError as error:
        raise EvmillError(error.args[0]) from None
    with progress_bar() as show:
        warnings = show_sequence(
            chosen, target, start, seconds, lambda done, total: show(f"{done:,} of {total:,} samples", done, total)
        )
    warn(warnings)
    if save:
        print(f"Wrote {save}." + (f" To open it:\n  rerun {shlex.quote(str(save))}" if save.suffix == ".rrd" else ""))


def figures(
    folder: Annotated[Path, typer.Argument(help="Where to write. Earlier figures there are replaced.")],
    rev: Release = None,
    source: Source = None,
    with_withheld: Annotated[
        bool, typer.Option("--with-withheld", help="Count and show the labels of `publish.withhold` too.")
    ] = False,
) -> None:
    """Write the tables (CSV and LaTeX), charts (PDF and SVG) and sheets of samples for a paper."""
    from evmill.config.publishing import withheld_in
    from evmill.outputs.figures.writing import write_figures

    target = folder.absolute()
    dataset = _opened(source, rev)
    withheld = [] if with_withheld else withheld_in(Path(source or "."))
    write_figures(dataset, target, withheld)
    print(f"Wrote tables, charts and samples to {folder}. The LaTeX tables need \\usepackage{{booktabs}}.")
    if withheld:
        print(f"They leave out the labels of {' and '.join(withheld)}. --with-withheld adds them.")


def export(
    source: Annotated[str, typer.Argument(metavar="DATASET", help="A publication, a project or a git URL.")],
    folder: Annotated[Path, typer.Argument(help="A new or empty one.")],
    kind: Annotated[Format, typer.Option("--format", help="The layout to write.")],
    images: Annotated[ImageKind, typer.Option(help="The kind of image.")] = ImageKind.FUSED,
    rev: Release = None,
) -> None:
    """Write a downloaded dataset for Ultralytics or as COCO. A project's own exports are set in params.yaml."""
    from evmill.outputs.exports.standalone import export_dataset
    from evmill.outputs.exports.view import Choice

    notes = Notes()
    export_dataset(_opened(source, rev), Choice(kind.value, images.value), folder, notes)
    warn(notes.notices)
    print(f"Wrote the {kind.value} export to {folder}.")


def _opened(source: str | None, rev: str | None) -> "Dataset":
    from evmill.dataset.opening import open_dataset
    from evmill.layout import PUBLISHED_INDEX, enter_project

    if source is None and not Path(PUBLISHED_INDEX).exists():
        enter_project()
    return open_dataset(source or ".", rev)
