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
from evmill.outputs.publishing.huggingface import MOST_IN_REPOSITORY, write_huggingface
from evmill.outputs.publishing.release import Release
from evmill.outputs.publishing.series import Audience
from evmill.outputs.report.wording import some

_CHECKSUMS = "SHA256SUMS"
_MOST_ROOT_FILES = 13
"""At most this many files stand beside the archives. They count towards `--most-files`."""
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
    """Writes a release in the layout `huggingface`, `archives` or `scoring`, and gives the warnings for its owner.

    `raw`, `unblurred` and `most_files` are the options of `evmill publish`. `progress` counts sequences.
    """
    if most_files and layout == "huggingface":
        raise EvmillError("--most-files is for archives. The layout for Hugging Face keeps to the Hub's own limits.")
    # Labels that the project withholds today must not leave through an earlier release.
    audience = Audience(withheld_in(project), is_organiser=layout == "scoring")
    project = project.resolve()
    folder = folder.resolve()
    _check_target(folder, project)

    with _scratch_in(folder) as scratch:
        release = Release(project, version, scratch, audience)
        _check_release(release, raw, unblurred)

        out = scratch / "out"
        out.mkdir()
        sequences = _with_progress(release, progress)
        known_hashes: dict[str, str] = {}
        if layout == "huggingface":
            write_huggingface(release, sequences, out, raw)
        else:
            most_archives = most_files - _MOST_ROOT_FILES if most_files else None
            known_hashes = write_archives(release, sequences, out, raw, most_archives)
        for name, content in release.public_documents().items():
            (out / name).write_bytes(content)

        names = _files_in(out)
        if layout == "huggingface" and len(names) > MOST_IN_REPOSITORY:
            raise EvmillError(f"{version} makes {len(names):,} files, more than the Hub takes. Use `--as archives`.")
        _write_checksums(out, names, known_hashes)

        _check_target(folder, project)  # files may have come there in the meantime
        _move_in(out, folder, scratch / "earlier")
        return _warnings(release, raw)


def _check_release(release: Release, raw: bool, unblurred: bool) -> None:
    """Refuses a publication that would be empty, or would give away unblurred recordings or a password."""
    version = release.version
    if release.audience.is_organiser and not release.sequence_names:
        raise EvmillError(f"{version} has no withheld sample. Set `publish: {{withhold: [test]}}` in params.yaml.")
    if raw and release.is_anonymised and not unblurred:
        raise EvmillError(
            f"{version} is anonymised, but its raw recordings are not: they show every face and plate. "
            "Leave out `--raw`, or add `--unblurred` to publish them all the same."
        )
    if holds_secret(release.about["url"] or ""):
        raise EvmillError(f"{version} has a password or a token in `dataset.url`. Take it out, and release again.")


def _check_target(folder: Path, project: Path) -> None:
    """Refuses a folder that is neither new, nor empty, nor an earlier publication with nothing added to it."""
    if folder.is_relative_to(project / "data"):
        raise EvmillError(f"{folder} lies in the project's data, which builds rewrite. Choose a folder outside it.")
    if not folder.exists():
        return
    if not folder.is_dir():
        raise EvmillError(f"{folder} is a file. Give a new or empty folder.")

    published = _published_files(folder)
    for name in _files_in(folder):
        if name not in published and not name.startswith(f"{_SCRATCH}/"):
            raise EvmillError(f"{folder} holds {name}, which evmill did not publish. Give a new or empty folder.")


def _published_files(folder: Path) -> set[str]:
    """Gives the files that an earlier publication in a folder lists as its own."""
    checksums = folder / _CHECKSUMS
    if not checksums.is_file() or not (folder / "manifest.json").is_file():
        return set()
    lines = checksums.read_text(encoding="utf-8", errors="replace").splitlines()
    return {line.partition("  ")[2] for line in lines} | {_CHECKSUMS}


@contextmanager
def _scratch_in(folder: Path) -> Iterator[Path]:
    """Makes a scratch folder inside the target, which may be the only place with room, and removes it afterwards."""
    is_new = not folder.exists()
    scratch = folder / _SCRATCH
    shutil.rmtree(scratch, ignore_errors=True)  # a killed run may have left one
    scratch.mkdir(parents=True)
    try:
        yield scratch
    finally:
        shutil.rmtree(scratch)
        if is_new and not any(folder.iterdir()):
            folder.rmdir()


def _with_progress(release: Release, progress: Callable[[int, int], None]) -> Iterator[Sequence]:
    """Gives the release's sequences, and reports each one when it is done."""
    total = len(release.sequence_names)
    progress(0, total)
    for done, sequence in enumerate(release.sequences(), 1):
        yield sequence
        progress(done, total)


def _write_checksums(out: Path, names: list[str], known_hashes: dict[str, str]) -> None:
    """Lists each file's SHA-256 as `sha256sum -c` reads it."""
    lines = []
    for name in names:
        sha256 = known_hashes.get(name) or file_sha256(out / name)
        lines.append(f"{sha256}  {name}\n")
    (out / _CHECKSUMS).write_bytes("".join(lines).encode())


def _move_in(out: Path, folder: Path, earlier: Path) -> None:
    """Moves what `folder` holds to `earlier`, and what `out` holds to `folder`.

    The old checksums leave first and the new ones come last, so they never stand beside other files than theirs.
    """
    earlier.mkdir()
    for path in sorted(folder.iterdir(), key=lambda path: path.name != _CHECKSUMS):
        if path.name != _SCRATCH:
            shutil.move(path, earlier)
    for path in sorted(out.iterdir(), key=lambda path: path.name == _CHECKSUMS):
        shutil.move(path, folder)


def _files_in(folder: Path) -> list[str]:
    """Lists the files below a folder, by their paths in it."""
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*") if not path.is_dir())


def _warnings(release: Release, has_raw: bool) -> list[str]:
    """Lists what the owner should know before uploading a publication."""
    if release.audience.is_organiser:
        return []
    warnings = []

    filled_splits = set(release.splits["split"])
    if empty := [split for split in release.audience.withheld if split not in filled_splits]:
        warnings.append(f"No sample is in {' or '.join(empty)}, so `publish.withhold` keeps nothing of that back.")
    if hiding := release.with_hidden_labels:
        warnings.append("The git repository and the DVC remotes hold the withheld labels too. Keep them private.")
        if has_raw:
            warnings.append(f"The raw data of {some(hiding)} would give withheld labels away, and is left out.")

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
