"""The commands `publish` and `get`."""

import shlex
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from evmill.cli.printing import progress_bar, warn


class PublicationLayout(StrEnum):
    """The forms in which a release can be published."""

    HUGGINGFACE = "huggingface"
    ARCHIVES = "archives"
    SCORING = "scoring"


def publish(
    version: Annotated[str, typer.Argument(help="The release to publish, such as v1.0.0.")],
    folder: Annotated[Path, typer.Argument(help="Where to write: a new or empty folder, or an earlier publication.")],
    layout: Annotated[
        PublicationLayout,
        typer.Option("--as", help="Parquet shards for Hugging Face, tar archives, or the withheld labels for scoring."),
    ],
    raw: Annotated[bool, typer.Option("--raw", help="Add the raw recordings.")] = False,
    unblurred: Annotated[bool, typer.Option("--unblurred", help="Allow --raw for an anonymised release.")] = False,
    most_files: Annotated[
        int | None, typer.Option(min=14, help="Join the archives to stay within this many files. Zenodo takes 100.")
    ] = None,
) -> None:
    """Write a release for people who have neither DVC nor evmill.

    Nothing is uploaded.
    """
    from evmill.layout import enter_project
    from evmill.outputs.publishing.publish import publish_release

    target = enter_project() / folder
    with progress_bar() as show:
        warnings = publish_release(
            Path.cwd(),
            version,
            target,
            layout.value,
            raw=raw,
            unblurred=unblurred,
            most_files=most_files,
            progress=lambda done, total: show(f"{done:,} of {total:,} sequences", done, total),
        )
    warn(warnings)
    _show_next_step(version, folder, layout)


def _show_next_step(version: str, folder: Path, layout: PublicationLayout) -> None:
    """Prints what was written, and the command that uploads, uses or checks it."""
    quoted = shlex.quote(str(folder))
    if layout is PublicationLayout.HUGGINGFACE:
        print(f"Wrote {version} to {folder}. To upload it, in the place of all that an earlier release left there:")
        print(f"  hf upload OWNER/NAME {quoted} . --repo-type dataset --delete '*'")
    elif layout is PublicationLayout.SCORING:
        print(f"Wrote the withheld labels of {version} to {folder}. Keep it private. To score a submission:")
        print(f"  evmill evaluate boxes {quoted} SUBMISSION")
    else:
        print(f"Wrote {version} to {folder}. To check a copy of it:")
        print(f"  cd {quoted} && sha256sum -c SHA256SUMS")


def get(
    url: Annotated[
        str, typer.Argument(metavar="GIT_URL", help="The address or folder of the dataset's git repository.")
    ],
    folder: Annotated[Path, typer.Argument(help="Where to write: a new folder, or one with a part of this release.")],
    rev: Annotated[str, typer.Option(metavar="VERSION", help="The release to fetch, such as v1.0.0.")],
    split: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Fetch only this split's sequences.")] = None,
    sequence: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Fetch only this sequence.")] = None,
    export: Annotated[list[str] | None, typer.Option(metavar="FORMAT", help="Fetch this export, such as yolo.")] = None,
) -> None:
    """Fetch a release, or a part of it.

    Run it again to go on after a break. --split, --sequence and --export may be repeated.
    """
    from evmill.errors import counted
    from evmill.outputs.publishing.getting import Fetched, FetchRequest, get_release

    request = FetchRequest(split or (), sequence or (), export or ())
    with progress_bar() as show:

        def progress(state: Fetched) -> None:
            text = f"{state.done:,} of {state.files:,} files, {state.new_bytes / 1e6:,.1f} MB"
            show(text, state.done, state.files)

        fetched = get_release(url, folder, rev, request, progress)
    warn(fetched.warnings)

    files = counted(fetched.files, "checked files")
    sequences = counted(len(fetched.sequences), "sequences")
    print(f"{folder} has {files} of {sequences}; {fetched.new_bytes / 1e6:,.1f} MB came from the remote.")
    for name in fetched.exports:
        print(f"The export is in {folder / 'exports' / name}.")
    if not fetched.exports:
        print(f"To read it:\n  evmill.open_dataset({str(folder)!r})")
