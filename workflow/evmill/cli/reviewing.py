"""The commands `review open`, `review export` and `review import`."""

import os
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from evmill.cli.printing import warn
from evmill.errors import Notes

app = typer.Typer(help="Correct boxes in the browser, or in a tool such as CVAT.", no_args_is_help=True)

SequenceName = Annotated[str, typer.Argument(help="The sequence's name.")]
View = Annotated[
    str | None,
    typer.Option(help="The camera whose images are reviewed: `frame` or `event`. By default `frame`, if there is one."),
]


@app.command("open")
def open_(
    sequence: Annotated[
        str | None, typer.Argument(help="The sequence to start with, or the only one to audit.")
    ] = None,
    audit: Annotated[
        int | None, typer.Option(min=1, help="Check this many random samples, to measure the labels' error.")
    ] = None,
    yes: Annotated[bool, typer.Option("--yes", help="Enlarge or replace an audit without asking.")] = False,
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="The port on 127.0.0.1. With 0, a free one is taken.")
    ] = 0,
    browser: Annotated[bool, typer.Option(help="Start the browser, where there is a display.")] = True,
) -> None:
    """Review boxes on a local page, doubtful tracks first.

    Each change is saved at once in corrections/.
    """
    import numpy as np

    from evmill.inputs.boxes.audit_file import load_audit
    from evmill.labels.reviewing.audit import AUDIT, audit_summary
    from evmill.layout import enter_project
    from evmill.review.api import ReviewApi
    from evmill.review.server import ReviewServer

    def agrees(question: str) -> bool:
        if yes:
            print(question, "Yes.")
            return True
        if not sys.stdin.isatty():
            print(question, "No, since nobody can be asked. --yes agrees.")
            return False
        return typer.confirm(question)

    enter_project()
    api = ReviewApi(sequence, is_audit=audit is not None)
    if api.auditor and audit:
        print(api.auditor.begin(sequence, audit, agrees, np.random.default_rng()))

    with ReviewServer(api, port) as server, suppress(KeyboardInterrupt):
        print(f"Review at {server.url}\nChanges are saved at once. Stop with Ctrl+C.", flush=True)
        if browser:
            _start_browser(server.url)
        server.serve_forever()

    with server.lock:  # an edit that is being saved ends first
        print(f"\nChanges saved: {api.edits:,}. Commit them, and build.")
        if api.auditor:
            stored = load_audit(AUDIT)
            if stored:
                print(audit_summary(stored, api.auditor.digests).sentence())


def _start_browser(url: str) -> None:
    """Opens the address in the user's browser, if there is a display.

    The address holds the server's token, and other users can see a command's arguments. So the browser is given a file
    that only this user can read, which redirects to it.
    """
    import webbrowser

    from evmill.layout import STATE

    has_display = "DISPLAY" in os.environ or "WAYLAND_DISPLAY" in os.environ
    if sys.platform == "linux" and not has_display:
        return

    page = (STATE / "review.html").resolve()
    STATE.mkdir(exist_ok=True)
    page.unlink(missing_ok=True)
    page.touch(0o600)
    page.write_text(f'<!doctype html><meta http-equiv="refresh" content="0; url={url}">')
    threading.Thread(target=webbrowser.open, args=[page.as_uri()], daemon=True).start()


@app.command("export")
def export(
    sequence: SequenceName,
    folder: Annotated[Path, typer.Argument(help="Where to write the images and the label files.")],
    view: View = None,
) -> None:
    """Write a sequence's raw images, and its boxes as MOT 1.1 and COCO."""
    from evmill.layout import enter_project
    from evmill.review.exchange import export_review

    target = (enter_project() / folder).resolve()
    count = export_review(sequence, target, view)
    print(f"Wrote {count:,} images to {folder}/img1. Upload them with {folder}/cvat.zip (MOT 1.1) or coco.json.")


@app.command("import")
def import_(
    sequence: SequenceName,
    path: Annotated[Path, typer.Argument(help="The corrected labels: a file, a folder or a zip archive.")],
    view: View = None,
    frames: Annotated[
        str | None, typer.Option(help="The frames that were reviewed, counted from 0, such as 0-99,250.")
    ] = None,
    kind: Annotated[
        str | None,
        typer.Option("--format", help="mot, coco, yolo, openlabel, npy, voc or cvat. By default, the content tells."),
    ] = None,
    classes: Annotated[str | None, typer.Option(help="Names for the file's class numbers, such as car,bus.")] = None,
    first_frame: Annotated[int | None, typer.Option(help="The file's number for the recording's first frame.")] = None,
) -> None:
    """Store reviewed boxes in corrections/.

    In every later build, they replace the model's boxes in the reviewed frames.
    """
    from evmill.engine.lock import take_lock
    from evmill.layout import enter_project
    from evmill.review.exchange import import_review

    source = (enter_project() / path).resolve()
    notes = Notes()
    names = classes.split(",") if classes else None
    with take_lock():
        stored, frame_count, box_count = import_review(sequence, source, view, frames, kind, names, first_frame, notes)
    warn(notes.notices)
    print(f"Stored {box_count:,} boxes in {frame_count:,} reviewed frames in {stored}. Commit it, and build.")
