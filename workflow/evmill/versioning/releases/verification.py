"""Hashes every file afresh, and compares it with a release's manifest, or else with the build's stamps."""

import os
import tempfile
from dataclasses import dataclass, field, replace
from pathlib import Path

from evmill.engine.files import output_files, sha256
from evmill.engine.hashes import MD5, FileHashes, hash_file
from evmill.engine.stamps import Stamp, read_stamp, stamps_in
from evmill.errors import EvmillError
from evmill.inputs.boxes.corrections_file import load_corrections
from evmill.layout import BUILD, CORRECTIONS, RAW
from evmill.versioning.folders import Walker
from evmill.versioning.history import at_tag
from evmill.versioning.releases.manifests import Manifest, read_manifest
from evmill.versioning.releases.tags import last_release
from evmill.versioning.store.cache import md5_of
from evmill.versioning.store.pointers import LEGACY_MD5
from evmill.versioning.store.repository import Repository
from evmill.versioning.versions import Versions


@dataclass
class Verification:
    """Holds the findings of a check of the files."""

    against: str
    """The release, or whatever else the files were compared with, in words."""
    checked: int = 0
    """The number of files that were checked."""
    faults: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def verify_files(version: str | None) -> Verification:
    """Checks the files against this release, else against the last one, and without any against the build's stamps."""
    version = version or last_release()
    result = Verification(version or "the build's stamps")
    hashes = FileHashes()
    versions = Versions(hashes, Repository(hashes))
    if version:
        manifest = read_manifest(version)
        expected = _listed_by_stamps(manifest) | manifest["outputs"] | _inputs_here(manifest, result)
        _check_unlisted_raw_folders(manifest, result)
    else:
        expected = _listed_by_build(result)

    unfetched = {path for path in expected if not os.path.isfile(path) and versions.was_left_out(path)}
    if unfetched:
        result.notes.append(f"{len(unfetched):,} built files are not fetched, and were not checked; see `evmill pull`.")
    for path, digest in expected.items():
        if path not in unfetched:
            _check_file(path, digest, version, result)
    for path in _unexpected_files(expected, is_released=bool(version)):
        result.faults.append(f"{path} does not belong there")

    if version and result.faults and any(str(stamp) not in expected for stamp in BUILD.rglob("*.done")):
        result.notes.append(
            f"This build has jobs that {version} lacks, so files may differ without any damage. "
            f"`evmill diff {version} build` says what changed."
        )
    return result


def _check_file(path: str, digest: str, version: str | None, result: Verification) -> None:
    """Hashes one file, and adds a fault to `result` if it is missing or has not this SHA-256."""
    result.checked += 1
    if not os.path.isfile(path):
        result.faults.append(f"{path} is missing")
    elif sha256(path) != digest:
        was_only_migrated = version and _has_same_corrections(Path(path), version)
        if not was_only_migrated:
            result.faults.append(f"{path} differs")


def _unexpected_files(expected: dict[str, str], is_released: bool) -> list[str]:
    """Lists the files in data/build that are not expected.

    Before a release nothing lists what the user's own rules made, so then only files in the jobs' folders count.
    """
    if not BUILD.is_dir():
        return []

    unexpected = []
    for name in output_files(BUILD):
        path = f"{BUILD}/{name}"
        if path in expected:
            continue
        folders = Path(path).parents[:-2]  # from its own up to data/build
        if is_released or any(map(stamps_in, folders)):
            unexpected.append(path)
    return unexpected


def _listed_by_stamps(manifest: Manifest) -> dict[str, str]:
    """Gives the SHA-256 of each file that a release's stamps list. The manifest itself lists only small folders."""
    expected: dict[str, str] = {}
    for name in manifest["outputs"]:
        if name.endswith(".done") and (stamp := read_stamp(Path(name))):
            expected |= _outputs_by_path(Path(name), stamp)
    return expected


def _listed_by_build(result: Verification) -> dict[str, str]:
    """Gives the SHA-256 of each file that any stamp in data/build lists. A damaged stamp adds a fault to `result`."""
    expected: dict[str, str] = {}
    for path in sorted(BUILD.rglob("*.done")):
        if stamp := read_stamp(path):
            expected |= _outputs_by_path(path, stamp)
        elif path in stamps_in(path.parent):
            result.faults.append(f"{path} is damaged")

    if not expected:
        raise EvmillError("There is no release and no build to verify. Run `evmill build` or `evmill pull`.")
    return expected


def _outputs_by_path(stamp_path: Path, stamp: Stamp) -> dict[str, str]:
    return {f"{stamp_path.parent}/{name}": digest for name, digest in stamp["outputs"].items()}


def _listed_inputs(manifest: Manifest) -> dict[str, str]:
    """Gives the SHA-256 of each raw file and each file of weights that a manifest lists."""
    weights = {entry["path"]: entry["sha256"] for entry in manifest["weights"].values()}
    return manifest["raw"] | weights


def _inputs_here(manifest: Manifest, result: Verification) -> dict[str, str]:
    """Gives the hashes of the inputs to check. Consumers pull none, but a sequence that is here must be whole."""
    inputs = _listed_inputs(manifest)
    here = {path: digest for path, digest in inputs.items() if _source_of(path).exists()}
    if absent_count := len(inputs) - len(here):
        result.notes.append(f"{absent_count:,} raw files and weights are not here, and were not checked.")
    return here


def _check_unlisted_raw_folders(manifest: Manifest, result: Verification) -> None:
    """Checks the raw folders whose files the manifest does not list, by DVC's hash of the whole folder."""
    listed = {str(_source_of(path)) for path in _listed_inputs(manifest)}
    for folder, md5 in manifest.get("raw_versions", {}).items():
        if folder in listed or not os.path.isdir(folder):
            continue
        names = list(Walker().files(folder))
        result.checked += len(names)
        if _hash_folder(folder, names, MD5) != md5 and _hash_folder(folder, names, LEGACY_MD5) != md5:
            result.faults.append(f"{folder} differs")


def _hash_folder(folder: str, names: list[str], hash_name: str) -> str:
    """Reads these files of a folder, and gives DVC's name for their content."""
    listing = {name: hash_file(f"{folder}/{name}", [hash_name])[hash_name] for name in names}
    return md5_of(listing)


def _source_of(file: str) -> Path:
    """Gives the sequence's folder for a file in data/raw, and any other file itself."""
    path = Path(file)
    if RAW in path.parents:
        return RAW / path.relative_to(RAW).parts[0]
    return path


def _has_same_corrections(path: Path, version: str) -> bool:
    """Tells whether a file of corrections differs only in the pictures to which `evmill migrate` has tied them."""
    if path.parent != CORRECTIONS:
        return False

    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, path.name)
        copy.write_text(at_tag(version, path), encoding="utf-8")
        released = load_corrections(copy)
    return released == [replace(correction, seen=None) for correction in load_corrections(path)]
