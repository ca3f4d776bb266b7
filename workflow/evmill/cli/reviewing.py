"""review export and review import."""

from pathlib import Path
from typing import Annotated

import typer

app = typer.Typer(help="Correct boxes in CVAT or a like tool.", no_args_is_help=True)

View = Annotated[str | None, typer.Option(help="`frame` or `event`: whose raw pixels. By default frames, if any.")]


@app.command("export")
def export(sequence: str, folder: Path, view: View = None) -> None:
    """Write a sequence's raw images, and its boxes as MOT 1.1 and COCO."""
    from evmill.layout import enter_project
    from evmill.review.exchange import export_review

    count = export_review(sequence, (enter_project() / folder).resolve(), view)
    print(f"Wrote {count:,} images to {folder}/img1. Upload them with {folder}/cvat.zip (MOT 1.1) or coco.json.")


@app.command("import")
def import_(
    sequence: str,
    path: Path,
    view: View = None,
    frames: Annotated[str | None, typer.Option(help="The reviewed frames, from 0, such as 0-99,250.")] = None,
    kind: Annotated[str | None, typer.Option("--format", help="mot, coco, yolo, openlabel or npy.")] = None,
    classes: Annotated[str | None, typer.Option(help="Names for the file's class numbers, such as car,bus.")] = None,
) -> None:
    """Store reviewed boxes in corrections/. They replace the model's in those frames, in every later build."""
    from evmill.layout import enter_project
    from evmill.review.exchange import import_review

    source = (enter_project() / path).resolve()
    stored, frame_count, box_count = import_review(
        sequence, source, view, frames, kind, classes.split(",") if classes else None
    )
    print(f"Stored {box_count:,} boxes in {frame_count:,} reviewed frames in {stored}. Commit it, and build.")
