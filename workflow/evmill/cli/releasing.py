"""The commands `release`, `diff` and `verify`."""

import sys
from typing import Annotated, Any

import typer

from evmill.cli.printing import AsJson, show, warn

_MOST_FAULTS = 50
"""`verify` lists this many faults, so that its last line, which counts them all, is easy to find."""


def release(
    version: Annotated[str, typer.Argument(help="The release's number, such as v1.0.0. It becomes the git tag.")],
    force: Annotated[bool, typer.Option("--force", help="Take the number even if it understates the change.")] = False,
) -> None:
    """Describe the build, push it to the DVC remote, and tag it."""
    from evmill.cli.summary import verdict_line
    from evmill.layout import enter_project
    from evmill.project.commands.releasing import make_release

    def insists(doubt: str) -> bool:
        if force:
            return True
        can_ask = sys.stdin.isatty() and sys.stdout.isatty()
        return can_ask and typer.confirm(f"{doubt}\nRelease it as {version} all the same?")

    enter_project()
    folder, warnings = make_release(version, insists)
    warn(warnings)
    print(verdict_line())
    print(f"Released {version}; see {folder}/README.md. To publish it:\n  git push --follow-tags")


def diff(
    first: Annotated[str, typer.Argument(metavar="A", help="The earlier release.")],
    second: Annotated[
        str, typer.Argument(metavar="B", help="The later release, or `build` for the current build.")
    ] = "build",
    as_json: AsJson = False,
) -> None:
    """Show what changed between two releases."""
    from evmill.layout import enter_project
    from evmill.versioning.releases.changes import compare

    enter_project()
    changes = compare(_manifest(first), _manifest(second))
    if as_json:
        show(changes.as_dict(), as_json)
    else:
        print(*changes.lines(), sep="\n")


def verify(
    version: Annotated[
        str | None, typer.Argument(help="The release to check against. By default, the checkout's last.")
    ] = None,
) -> None:
    """Check every file against the hashes of a release.

    Before the first release, it checks against the hashes that the build wrote down. It exits with 1 on a fault.
    """
    from evmill.layout import enter_project
    from evmill.versioning.releases.verification import verify_files

    enter_project()
    result = verify_files(version)
    for line in (*result.faults[:_MOST_FAULTS], *result.notes):
        print(line)
    print(f"Checked {result.checked:,} files against {result.against}: {len(result.faults) or 'no'} faults.")
    raise typer.Exit(1 if result.faults else 0)


def _manifest(name: str) -> dict[str, Any]:
    """Reads a release's manifest. For the name `build`, it makes one of the current build."""
    from evmill.versioning.releases.manifests import read_manifest

    if name != "build":
        return read_manifest(name)

    from evmill.project.commands.manifest import finished_plan, make_manifest
    from evmill.versioning.workspace import Workspace, need_readiness

    need_readiness()
    return make_manifest(name, finished_plan(Workspace()))
