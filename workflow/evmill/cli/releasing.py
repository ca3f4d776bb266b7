"""release, diff and verify."""

from typing import Annotated

import typer

from evmill.cli.printing import AsJson, show, warn


def release(version: Annotated[str, typer.Argument(help="Such as v1.0.0; it becomes the git tag.")]) -> None:
    """Describe the build, push it to the DVC remote, and tag it."""
    from evmill.layout import enter_project
    from evmill.versioning.release import make_release

    enter_project()
    folder, warnings = make_release(version)
    warn(warnings)
    print(f"Released {version}; see {folder}/README.md. To publish it:\n  git push --follow-tags")


def diff(
    first: Annotated[str, typer.Argument(metavar="A")],
    second: Annotated[str, typer.Argument(metavar="B")] = "build",
    as_json: AsJson = False,
) -> None:
    """Show what changed between two releases. `build` stands for the current build."""
    from evmill.layout import enter_project
    from evmill.versioning.changes import compare
    from evmill.versioning.release_manifest import manifest_at

    enter_project()
    changes = compare(manifest_at(first), manifest_at(second))
    show(changes.as_dict(), True) if as_json else print("\n".join(changes.lines()))


def verify(
    version: Annotated[str | None, typer.Argument(help="By default, the checkout's last release.")] = None,
) -> None:
    """Check every file against a release's manifest, or before any release against the build's stamps."""
    from evmill.layout import enter_project
    from evmill.versioning.verification import verify_files

    enter_project()
    result = verify_files(version)
    print(*result.faults[:50], *result.notes, sep="\n", end="\n" * bool(result.faults or result.notes))
    print(f"Checked {result.checked:,} files against {result.against}: {len(result.faults) or 'no'} faults.")
    raise typer.Exit(int(bool(result.faults)))
