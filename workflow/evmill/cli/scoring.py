"""evaluate boxes, tracks, depth and flow."""

from pathlib import Path
from typing import Annotated, Any

import typer

from evmill.cli.printing import AsJson, show, warn
from evmill.errors import EvmillError, Notes

app = typer.Typer(help="Score a result against the truth. Each is a file, a folder or a dataset.", no_args_is_help=True)

AnyClass = Annotated[bool, typer.Option("--any-class", help="Take all classes as one.")]
Moving = Annotated[bool, typer.Option("--moving", help="Score moving objects alone (L-EB).")]
Split = Annotated[str | None, typer.Option(help="Score only this split of the project.")]
Release = Annotated[str | None, typer.Option(metavar="VERSION", help="Score against this release of the project.")]
Pixels = Annotated[str | None, typer.Option("--size", help="WIDTHxHEIGHT of the images, for YOLO files.")]
Benchmark = Annotated[
    str | None,
    typer.Option(help="Rules for a MOT truth: mot15, mot16, mot17, mot20, or classes to score each class apart."),
]


@app.command()
def boxes(
    truth: Path,
    result: Path,
    as_json: AsJson = False,
    any_class: AnyClass = False,
    moving: Moving = False,
    split: Split = None,
    size: Pixels = None,
    benchmark: Benchmark = None,
    rev: Release = None,
) -> None:
    """Precision, recall, AP50, AP75, mAP, AP and AR by size, and frame and video mAP."""
    _score("boxes", truth, result, as_json, any_class, moving, split, size, benchmark, rev)


@app.command()
def tracks(
    truth: Path,
    result: Path,
    as_json: AsJson = False,
    any_class: AnyClass = False,
    moving: Moving = False,
    split: Split = None,
    size: Pixels = None,
    benchmark: Benchmark = None,
    rev: Release = None,
) -> None:
    """MOTA, MOTP, IDF1, IDP, IDR, MT, PT, ML, switches and HOTA."""
    _score("tracks", truth, result, as_json, any_class, moving, split, size, benchmark, rev)


@app.command()
def depth(truth: Path, result: Path, as_json: AsJson = False, split: Split = None, rev: Release = None) -> None:
    """Mean absolute error up to 10, 20 and 30 m, and relative error."""
    from evmill.outputs.evaluation.dense import depth_scores, paired_maps

    _show_dense(depth_scores(paired_maps("depth", truth, result, split=split, rev=rev)), as_json)


@app.command()
def flow(
    truth: Path,
    result: Path,
    as_json: AsJson = False,
    scale: Annotated[int, typer.Option(min=1, help="PNG steps per pixel: 64 for KITTI, 128 for DSEC.")] = 64,
    split: Split = None,
    rev: Release = None,
) -> None:
    """End-point error and outlier rate."""
    from evmill.outputs.evaluation.dense import flow_scores, paired_maps

    _show_dense(flow_scores(paired_maps("flow", truth, result, scale, split, rev)), as_json)


def _show_dense(scores: dict[str, Any], as_json: bool) -> None:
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
    from evmill.outputs.evaluation.boxes import box_scores
    from evmill.outputs.evaluation.pairs import by_tag, load_pairs
    from evmill.outputs.evaluation.tracks import track_scores

    width, _, height = (size or "0x0").lower().partition("x")
    if not (width.isdecimal() and height.isdecimal()):
        raise EvmillError(f"--size is {size}, but should look like 640x480.")
    notes = Notes()
    pixels = (int(width), int(height)) if size else None
    pairs = load_pairs(truth, result, notes, any_class, moving, split, pixels, benchmark, rev)
    scores = by_tag(box_scores if kind == "boxes" else track_scores, pairs)
    warn(notes.notices)
    show(scores, as_json)
