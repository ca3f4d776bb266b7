"""Hashes every file afresh, and holds it against a release's manifest."""

import os
import tempfile
from dataclasses import dataclass, field, replace
from pathlib import Path

from evmill.engine.files import output_files, sha256
from evmill.engine.hashes import MD5, FileHashes, hash_file
from evmill.engine.stamps import read_stamp, stamps_in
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
    against: str
    checked: int = 0
    faults: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def verify_files(version: str | None) -> Verification:
    version = version or last_release()
    result = Verification(version or "the build's stamps")
    hashes = FileHashes()
    versions = Versions(hashes, Repository(hashes))
    if version:
        manifest = read_manifest(version)
        expected = _listed_by_stamps(manifest) | manifest["outputs"] | _inputs_here(manifest, result)
    else:
        expected = _stamped(result)
    unfetched = {path for path in expected if not os.path.isfile(path) and versions.was_left_out(path)}
    if unfetched:
        result.notes.append(f"{len(unfetched):,} built files are not fetched, and were not checked; see `evmill pull`.")
    for path, digest in expected.items():
        if path in unfetched:
            continue
        if not os.path.isfile(path):
            result.faults.append(f"{path} is missing")
        elif sha256(path) != digest and not (version and _says_the_same(Path(path), version)):
            result.faults.append(f"{path} differs")
    for path in (f"{BUILD}/{name}" for name in output_files(BUILD)) if BUILD.is_dir() else ():
        # Before a release nothing lists what the user's own rules made.
        if path not in expected and (version or any(map(stamps_in, Path(path).parents[:-2]))):
            result.faults.append(f"{path} does not belong there")
    if version and result.faults and any(str(stamp) not in expected for stamp in BUILD.rglob("*.done")):
        result.notes.append(
            f"This build has jobs that {version} lacks, so files may differ without any damage. "
            f"`evmill diff {version} build` says what changed."
        )
    result.checked += len(expected) - len(unfetched)
    return result


def _listed_by_stamps(manifest: Manifest) -> dict[str, str]:
    """Gives the files of the release's stamps. The manifest has each stamp's own hash, and lists only small folders."""
    expected: dict[str, str] = {}
    for path in (Path(name) for name in manifest["outputs"] if name.endswith(".done")):
        outputs = (read_stamp(path) or {}).get("outputs", {})
        expected |= {f"{path.parent}/{name}": digest for name, digest in outputs.items()}
    return expected


def _inputs_here(manifest: Manifest, result: Verification) -> dict[str, str]:
    """Gives the hashes of the inputs to check. Consumers pull none, but a sequence that is here must be whole."""
    inputs = manifest["raw"] | {entry["path"]: entry["sha256"] for entry in manifest["weights"].values()}
    absent = {path for path in inputs if not _whole_of(Path(path)).exists()}
    if absent:
        result.notes.append(f"{len(absent):,} raw files and weights are not here, and were not checked.")
    listed = {str(_whole_of(Path(path))) for path in inputs}
    for folder, md5 in manifest.get("raw_versions", {}).items():
        if folder not in listed and os.path.isdir(folder):
            names = list(Walker().files(folder))
            result.checked += len(names)
            if all(_version_of(folder, names, hash_name) != md5 for hash_name in (MD5, LEGACY_MD5)):
                result.faults.append(f"{folder} differs")
    return {path: digest for path, digest in inputs.items() if path not in absent}


def _version_of(folder: str, names: list[str], hash_name: str) -> str:
    return md5_of({name: hash_file(f"{folder}/{name}", [hash_name])[hash_name] for name in names})


def _whole_of(path: Path) -> Path:
    return Path(*path.parts[: len(RAW.parts) + 1]) if RAW in path.parents else path


def _says_the_same(path: Path, version: str) -> bool:
    """Tells whether a file of corrections differs only in the pictures to which `evmill migrate` has tied them."""
    if path.parent != CORRECTIONS:
        return False
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, path.name)).write_text(at_tag(version, path), encoding="utf-8")
        return load_corrections(copy) == [replace(correction, seen=None) for correction in load_corrections(path)]


def _stamped(result: Verification) -> dict[str, str]:
    expected: dict[str, str] = {}
    for path in sorted(BUILD.rglob("*.done")):
        if stamp := read_stamp(path):
            expected |= {f"{path.parent}/{name}": digest for name, digest in stamp["outputs"].items()}
        elif path in stamps_in(path.parent):
            result.faults.append(f"{path} is damaged")
    if not expected:
        raise EvmillError("There is no release and no build to verify. Run `evmill build` or `evmill pull`.")
    return expected
