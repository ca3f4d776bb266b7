"""review open, review export and review import."""

import os
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from evmill.cli.printing import warn
from evmill.errors import Notes

app = typer.Typer(help="Correct boxes in the browser, or in CVAT or a like tool.", no_args_is_help=True)

View = Annotated[str | None, typer.Option(help="`frame` or `event`: whose raw pixels. By default frames, if any.")]


@app.command("open")
def open_(
    sequence: Annotated[str | None, typer.Argument(help="The one to start with, or the only one to audit.")] = None,
    audit: Annotated[
        int | None, typer.Option(min=1, help="Check this many random samples, to measure the labels' error.")
    ] = None,
    yes: Annotated[bool, typer.Option("--yes", help="Enlarge or replace an audit without asking.")] = False,
    port: Annotated[int, typer.Option(min=0, max=65535, help="On 127.0.0.1. By default a free one.")] = 0,
    browser: Annotated[bool, typer.Option(help="Start the browser, where there is a display.")] = True,
) -> None:
    """Review boxes on a local page, doubtful tracks first. Each change is saved at once in corrections/."""
    import numpy as np

    from evmill.inputs.boxes.audit_file import load_audit
    from evmill.labels.reviewing.audit import AUDIT, audit_summary
    from evmill.layout import enter_project
    from evmill.review.api import ReviewApi
    from evmill.review.server import ReviewServer

    def agrees(question: str) -> bool:
        if yes or not sys.stdin.isatty():
            print(question, "Yes." if yes else "No, since nobody can be asked. --yes agrees.")
            return yes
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
        if api.auditor and (stored := load_audit(AUDIT)):
            print(audit_summary(stored, api.auditor.digests).sentence())


def _start_browser(url: str) -> None:
    """Through a file that only this user can read, since others can see a command's arguments and so the token."""
    import webbrowser

    from evmill.layout import STATE

    if sys.platform == "linux" and not {"DISPLAY", "WAYLAND_DISPLAY"} & os.environ.keys():
        return
    page = (STATE / "review.html").resolve()
    STATE.mkdir(exist_ok=True)
    page.unlink(missing_ok=True)
    page.touch(0o600)
    page.write_text(f'<!doctype html><meta http-equiv="refresh" content="0; url={url}">')
    threading.Thread(target=webbrowser.open, args=[page.as_uri()], daemon=True).start()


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
    kind: Annotated[str | None, typer.Option("--format", help="mot, coco, yolo, openlabel, npy, voc or cvat.")] = None,
    classes: Annotated[str | None, typer.Option(help="Names for the file's class numbers, such as car,bus.")] = None,
    first_frame: Annotated[int | None, typer.Option(help="The file's number for the recording's first frame.")] = None,
) -> None:
    """Store reviewed boxes in corrections/. They replace the model's in those frames, in every later build."""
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
