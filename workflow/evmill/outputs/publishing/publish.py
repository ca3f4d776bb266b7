"""Writes a release into a folder that others can use. Its files appear only when all are written."""

import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from evmill.config.publishing import holds_secret
from evmill.dataset.revision import file_sha256
from evmill.dataset.sequence import Sequence
from evmill.errors import EvmillError
from evmill.outputs.publishing.archives import write_archives
from evmill.outputs.publishing.huggingface import write_huggingface
from evmill.outputs.publishing.release import Release

CHECKSUMS = "SHA256SUMS"
_SCRATCH = ".evmill-partial"


def publish_release(
    project: Path,
    version: str,
    folder: Path,
    layout: str,
    *,
    raw: bool = False,
    unblurred: bool = False,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> list[str]:
    """`layout` is `huggingface` or `archives`. Returns warnings."""
    folder = folder.resolve()
    _check_target(folder, project.resolve())
    with _scratch_in(folder) as scratch:
        release, out = Release(project.resolve(), version, scratch), scratch / "out"
        if raw and release.is_anonymised and not unblurred:
            raise EvmillError(
                f"{version} is anonymised, but its raw recordings are not: they show every face and plate. "
                "Leave out `--raw`, or add `--unblurred` to publish them all the same."
            )
        if holds_secret(release.about["url"] or ""):
            raise EvmillError(f"{version} has a password or a token in `dataset.url`. Take it out, and release again.")
        out.mkdir()
        hashes: dict[Path, str] = {}
        if layout == "archives":
            hashes = write_archives(release, _counted(release, progress), out, raw)
        else:
            write_huggingface(release, _counted(release, progress), out, raw)
        for name in ("CHANGES.md", "manifest.json"):
            (out / name).write_bytes(release.document(name))
        shutil.copyfile(release.report.page.path, out / "report.html")
        lines = (f"{hashes.get(out / name) or file_sha256(out / name)}  {name}\n" for name in _files_in(out))
        (out / CHECKSUMS).write_bytes("".join(lines).encode())
        _check_target(folder, project.resolve())
        _move_in(out, folder, scratch / "earlier")
        return _warnings(release)


@contextmanager
def _scratch_in(folder: Path) -> Iterator[Path]:
    """Inside the folder, which may be the only place with room. What a killed run left there goes first."""
    scratch, is_new = folder / _SCRATCH, not folder.exists()
    shutil.rmtree(scratch, ignore_errors=True)
    scratch.mkdir(parents=True)
    try:
        yield scratch
    finally:
        shutil.rmtree(scratch)
        if is_new and not any(folder.iterdir()):
            folder.rmdir()


def _counted(release: Release, progress: Callable[[int, int], None]) -> Iterator[Sequence]:
    total = len(release.dataset.sequences)
    progress(0, total)
    for done, sequence in enumerate(release.sequences(), 1):
        yield sequence
        progress(done, total)


def _check_target(folder: Path, project: Path) -> None:
    """An earlier publication is replaced, but no file of anybody else's."""
    if folder.is_relative_to(project / "data"):
        raise EvmillError(f"{folder} lies in the project's data, which builds rewrite. Choose a folder outside it.")
    if not folder.exists():
        return
    if not folder.is_dir():
        raise EvmillError(f"{folder} is a file. Give a new or empty folder.")
    own: set[str] = set()
    if (folder / CHECKSUMS).is_file() and (folder / "manifest.json").is_file():
        listed = (folder / CHECKSUMS).read_text(encoding="utf-8", errors="replace").splitlines()
        own = {CHECKSUMS, *(line.partition("  ")[2] for line in listed)}
    if others := [name for name in _files_in(folder) if name not in own and not name.startswith(f"{_SCRATCH}/")]:
        raise EvmillError(f"{folder} holds {others[0]}, which evmill did not publish. Give a new or empty folder.")


def _move_in(out: Path, folder: Path, earlier: Path) -> None:
    """The checksums go first and come last, so they never stand beside other files than theirs."""
    earlier.mkdir()
    for path in sorted(folder.iterdir(), key=lambda path: path.name != CHECKSUMS):
        if path.name != _SCRATCH:
            shutil.move(path, earlier)
    for path in sorted(out.iterdir(), key=lambda path: path.name == CHECKSUMS):
        shutil.move(path, folder)


def _files_in(folder: Path) -> list[str]:
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*") if not path.is_dir())


def _warnings(release: Release) -> list[str]:
    warnings = []
    if release.has_frames and not release.is_anonymised:
        warnings.append(
            f"{release.version} is not anonymised. If its frames show faces or number plates, set `anonymise: true` "
            "in params.yaml, then build and release again."
        )
    if release.holds_hidden_data:
        warnings.append(
            f"{release.version} is from an evmill that stored what `trim` and `mask` hide, so its events, sweeps and "
            "tables here have that. Build and release again to leave it out."
        )
    if not release.about["license"]:
        warnings.append(f"{release.version} states no licence. Set `dataset.license` in params.yaml for the next one.")
    return warnings
