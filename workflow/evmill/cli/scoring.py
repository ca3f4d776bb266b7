"""The commands `evaluate boxes`, `evaluate tracks`, `evaluate depth` and `evaluate flow`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from evmill.cli.printing import AsJson, show, warn
from evmill.errors import EvmillError, Notes
from evmill.extras import need_extra

app = typer.Typer(help="Score boxes, tracks, depth or flow against the truth.", no_args_is_help=True)

Truth = Annotated[Path, typer.Argument(help="The true labels: a file, a folder, a project or a publication.")]
Result = Annotated[Path, typer.Argument(help="The labels to score: a file, a folder, a project or a publication.")]
AnyClass = Annotated[bool, typer.Option("--any-class", help="Take all classes as one.")]
Moving = Annotated[bool, typer.Option("--moving", help="Score moving objects alone (L-EB).")]
Split = Annotated[str | None, typer.Option(help="Score only this split of the project.")]
Release = Annotated[str | None, typer.Option(metavar="VERSION", help="Score against this release of the project.")]
ImageSize = Annotated[str | None, typer.Option("--size", help="WIDTHxHEIGHT of the images, for YOLO files.")]
Benchmark = Annotated[
    str | None,
    typer.Option(help="Rules for a MOT truth: mot15, mot16, mot17, mot20, or `classes` to score each class apart."),
]


@app.command()
def boxes(
    truth: Truth,
    result: Result,
    as_json: AsJson = False,
    any_class: AnyClass = False,
    moving: Moving = False,
    split: Split = None,
    size: ImageSize = None,
    benchmark: Benchmark = None,
    rev: Release = None,
) -> None:
    """Score detections.

    It prints precision, recall, AP50, AP75, mAP, AP and AR by size, and frame and video mAP.
    """
    _score("boxes", truth, result, as_json, any_class, moving, split, size, benchmark, rev)


@app.command()
def tracks(
    truth: Truth,
    result: Result,
    as_json: AsJson = False,
    any_class: AnyClass = False,
    moving: Moving = False,
    split: Split = None,
    size: ImageSize = None,
    benchmark: Benchmark = None,
    rev: Release = None,
) -> None:
    """Score tracks.

    It prints MOTA, MOTP, IDF1, IDP, IDR, MT, PT, ML, switches and HOTA.
    """
    _score("tracks", truth, result, as_json, any_class, moving, split, size, benchmark, rev)


@app.command()
def depth(truth: Truth, result: Result, as_json: AsJson = False, split: Split = None, rev: Release = None) -> None:
    """Score depth maps.

    It prints the mean absolute error up to 10, 20 and 30 m, and the relative error.
    """
    from evmill.outputs.evaluation.dense import depth_scores, paired_maps

    maps = paired_maps("depth", truth, result, split=split, rev=rev)
    _show_dense(depth_scores(maps), as_json)


@app.command()
def flow(
    truth: Truth,
    result: Result,
    as_json: AsJson = False,
    scale: Annotated[int, typer.Option(min=1, help="PNG steps per pixel: 64 for KITTI, 128 for DSEC.")] = 64,
    split: Split = None,
    rev: Release = None,
) -> None:
    """Score optical flow.

    It prints the end-point error and the outlier rate.
    """
    from evmill.outputs.evaluation.dense import flow_scores, paired_maps

    maps = paired_maps("flow", truth, result, scale, split, rev)
    _show_dense(flow_scores(maps), as_json)


def _show_dense(scores: dict[str, Any], as_json: bool) -> None:
    """Prints the scores of depth or flow, with a warning if the result leaves true pixels without a value."""
    if scores["coverage"] < 1:
        warn([f"The result has a value for {scores['coverage']:.2%} of the true pixels. Only those are scored."])
    show(scores, as_json)


def _score(
    kind: str,
    truth: Path,
    result: Path,
    as_json: bool,
    any_class: bool,
    moving: bool,
    split: str | None,
    size: str | None,
    benchmark: str | None,
    rev: str | None,
) -> None:
    """Prints the scores of "boxes" or of "tracks", for the whole truth and for each of its tags."""
    from evmill.outputs.evaluation.pairs import by_tag, load_pairs

    if kind == "boxes":
        from evmill.outputs.evaluation.boxes import box_scores as scores_of
    else:
        need_extra("tracking", "Scoring tracks")
        from evmill.outputs.evaluation.tracks import track_scores as scores_of

    image_size = _parse_size(size) if size else None
    notes = Notes()
    pairs = load_pairs(truth, result, notes, any_class, moving, split, image_size, benchmark, rev)
    scores = by_tag(scores_of, pairs)
    warn(notes.notices)
    show(scores, as_json)


def _parse_size(size: str) -> tuple[int, int]:
    """Gives the width and the height in a text such as "640x480"."""
    width, _, height = size.lower().partition("x")
    if not (width.isdecimal() and height.isdecimal()):
        raise EvmillError(f"--size is {size}, but should look like 640x480.")
    return int(width), int(height)
