"""release, diff and verify."""

import sys
from typing import Annotated, Any

import typer

from evmill.cli.printing import AsJson, show, warn


def release(
    version: Annotated[str, typer.Argument(help="Such as v1.0.0; it becomes the git tag.")],
    force: Annotated[bool, typer.Option("--force", help="Take the number though it understates the change.")] = False,
) -> None:
    """Describe the build, push it to the DVC remote, and tag it."""
    from evmill.cli.summary import verdict_line
    from evmill.layout import enter_project
    from evmill.project.commands.releasing import make_release

    def insists(doubt: str) -> bool:
        can_ask = sys.stdin.isatty() and sys.stdout.isatty()
        return force or (can_ask and typer.confirm(f"{doubt}\nRelease it as {version} all the same?"))

    enter_project()
    folder, warnings = make_release(version, insists)
    warn(warnings)
    print(verdict_line())
    print(f"Released {version}; see {folder}/README.md. To publish it:\n  git push --follow-tags")


def diff(
    first: Annotated[str, typer.Argument(metavar="A")],
    second: Annotated[str, typer.Argument(metavar="B")] = "build",
    as_json: AsJson = False,
) -> None:
    """Show what changed between two releases. `build` stands for the current build."""
    from evmill.layout import enter_project
    from evmill.versioning.releases.changes import compare

    enter_project()
    changes = compare(_manifest(first), _manifest(second))
    if as_json:
        show(changes.as_dict(), as_json)
    else:
        print(*changes.lines(), sep="\n")


def verify(
    version: Annotated[str | None, typer.Argument(help="By default, the checkout's last release.")] = None,
) -> None:
    """Check every file against a release's manifest, or before any release against the build's stamps."""
    from evmill.layout import enter_project
    from evmill.versioning.releases.verification import verify_files

    enter_project()
    result = verify_files(version)
    for line in (*result.faults[:50], *result.notes):
        print(line)
    print(f"Checked {result.checked:,} files against {result.against}: {len(result.faults) or 'no'} faults.")
    raise typer.Exit(int(bool(result.faults)))


def _manifest(name: str) -> dict[str, Any]:
    from evmill.versioning.releases.manifests import read_manifest

    if name != "build":
        return read_manifest(name)
    from evmill.project.commands.manifest import finished_plan, make_manifest
    from evmill.versioning.workspace import Workspace, need_readiness

    need_readiness()
    return make_manifest(name, finished_plan(Workspace()))
