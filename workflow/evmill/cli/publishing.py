"""publish and get."""

import shlex
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from evmill.cli.printing import progress_bar, warn


class PublicationLayout(StrEnum):
    HUGGINGFACE = "huggingface"
    ARCHIVES = "archives"
    SCORING = "scoring"


def publish(
    version: Annotated[str, typer.Argument(help="A release, such as v1.0.0.")],
    folder: Annotated[Path, typer.Argument(help="A new or empty one.")],
    layout: Annotated[
        PublicationLayout, typer.Option("--as", help="Parquet shards, tar files, or the withheld labels.")
    ],
    raw: Annotated[bool, typer.Option("--raw", help="Add the raw recordings.")] = False,
    unblurred: Annotated[bool, typer.Option("--unblurred", help="Allow --raw for an anonymised release.")] = False,
    most_files: Annotated[
        int | None, typer.Option(min=14, help="Join the archives so that there are no more files. Zenodo takes 100.")
    ] = None,
) -> None:
    """Write a release for people who have neither DVC nor evmill. Nothing is uploaded."""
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
    quoted = shlex.quote(str(folder))
    if layout is PublicationLayout.HUGGINGFACE:
        print(f"Wrote {version} to {folder}. To upload it, in the place of all that an earlier release left there:")
        print(f"  hf upload OWNER/NAME {quoted} . --repo-type dataset --delete '*'")
    elif layout is PublicationLayout.SCORING:
        print(f"Wrote the withheld labels of {version} to {folder}. Keep it private. To score a submission:")
        print(f"  evmill evaluate boxes {quoted} SUBMISSION")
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
    from evmill.outputs.publishing.getting import Fetched, FetchRequest, get_release
    from evmill.outputs.report.wording import counted

    with progress_bar() as show:

        def progress(state: Fetched) -> None:
            show(f"{state.done:,} of {state.files:,} files, {state.new_bytes / 1e6:,.1f} MB", state.done, state.files)

        fetched = get_release(url, folder, rev, FetchRequest(split or (), sequence or (), export or ()), progress)
    warn(fetched.warnings)
    print(
        f"{folder} has {counted(fetched.files, 'checked files')} of {counted(len(fetched.sequences), 'sequences')}; "
        f"{fetched.new_bytes / 1e6:,.1f} MB came from the remote."
    )
    for name in fetched.exports:
        print(f"The export is in {folder / 'exports' / name}.")
    if not fetched.exports:
        print(f"To read it:\n  evmill.open_dataset({str(folder)!r})")
