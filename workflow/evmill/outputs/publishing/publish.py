"""Writes a release into a folder that others can use. Its files appear only when all are written."""

import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from evmill.config.publishing import holds_secret, withheld_in
from evmill.dataset.revision import file_sha256
from evmill.dataset.sequence import Sequence
from evmill.errors import EvmillError
from evmill.outputs.publishing.archives import write_archives
from evmill.outputs.publishing.contents import Audience
from evmill.outputs.publishing.huggingface import MOST_IN_REPOSITORY, write_huggingface
from evmill.outputs.publishing.release import Release
from evmill.outputs.report.wording import some

CHECKSUMS = "SHA256SUMS"
ROOT_FILES = 13
"""So many files at most stand beside the archives."""
_SCRATCH = ".evmill-partial"


def publish_release(
    project: Path,
    version: str,
    folder: Path,
    layout: str,
    *,
    raw: bool = False,
    unblurred: bool = False,
    most_files: int | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> list[str]:
    """`layout` is `huggingface`, `archives` or `scoring`. Returns warnings."""
    if most_files and layout == "huggingface":
        raise EvmillError("--most-files is for archives. The layout for Hugging Face keeps to the Hub's own limits.")
    # Labels that the project withholds today must not leave through an earlier release.
    audience = Audience(withheld_in(project), is_organiser=layout == "scoring")
    folder = folder.resolve()
    _check_target(folder, project.resolve())
    with _scratch_in(folder) as scratch:
        release, out = Release(project.resolve(), version, scratch, audience), scratch / "out"
        if audience.is_organiser and not release.sequence_names:
            raise EvmillError(f"{version} has no withheld sample. Set `publish: {{withhold: [test]}}` in params.yaml.")
        if raw and release.is_anonymised and not unblurred:
            raise EvmillError(
                f"{version} is anonymised, but its raw recordings are not: they show every face and plate. "
                "Leave out `--raw`, or add `--unblurred` to publish them all the same."
            )
        if holds_secret(release.about["url"] or ""):
            raise EvmillError(f"{version} has a password or a token in `dataset.url`. Take it out, and release again.")
        out.mkdir()
        hashes: dict[Path, str] = {}
        if layout == "huggingface":
            write_huggingface(release, _counted(release, progress), out, raw)
        else:
            most_archives = most_files and most_files - ROOT_FILES
            hashes = write_archives(release, _counted(release, progress), out, raw, most_archives)
        for name, content in release.public_documents().items():
            (out / name).write_bytes(content)
        names = _files_in(out)
        if layout == "huggingface" and len(names) > MOST_IN_REPOSITORY:
            raise EvmillError(f"{version} makes {len(names):,} files, more than the Hub takes. Use `--as archives`.")
        lines = (f"{hashes.get(out / name) or file_sha256(out / name)}  {name}\n" for name in names)
        (out / CHECKSUMS).write_bytes("".join(lines).encode())
        _check_target(folder, project.resolve())
        _move_in(out, folder, scratch / "earlier")
        return _warnings(release, raw)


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
    total = len(release.sequence_names)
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


def _warnings(release: Release, has_raw: bool) -> list[str]:
    if release.audience.is_organiser:
        return []
    warnings = []
    if empty := [split for split in release.audience.withheld if split not in set(release.splits["split"])]:
        warnings.append(f"No sample is in {' or '.join(empty)}, so `publish.withhold` keeps nothing of that back.")
    if release.hiding:
        warnings.append("The git repository and the DVC remotes hold the withheld labels too. Keep them private.")
    if release.hiding and has_raw:
        warnings.append(f"The raw data of {some(release.hiding)} would give withheld labels away, and is left out.")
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
