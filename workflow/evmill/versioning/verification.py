"""Hashes every file afresh, and holds it against a release's manifest."""

import os
from dataclasses import dataclass, field
from pathlib import Path

from evmill.engine.files import output_files, sha256
from evmill.engine.stamps import read_stamp
from evmill.errors import EvmillError
from evmill.layout import BUILD, RAW
from evmill.versioning.release_manifest import manifest_at, released


@dataclass
class Verification:
    against: str
    checked: int = 0
    faults: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def verify_files(version: str | None) -> Verification:
    version = version or next(reversed(released(reachable_only=True)), None)
    result = Verification(version or "the build's stamps")
    if version:
        manifest = manifest_at(version)
        inputs = manifest["raw"] | {entry["path"]: entry["sha256"] for entry in manifest["weights"].values()}
        # Consumers pull no raw data. A sequence that is here at all must be whole.
        absent = {
            path for path in inputs if not Path(*Path(path).parts[: 3 if RAW in Path(path).parents else None]).exists()
        }
        expected = manifest["outputs"] | {path: digest for path, digest in inputs.items() if path not in absent}
        result.notes += [f"{len(absent):,} raw files and weights are not here, and were not checked."] * bool(absent)
    else:
        expected = _stamped(result)
    for path, digest in expected.items():
        if not os.path.isfile(path):
            result.faults.append(f"{path} is missing")
        elif sha256(path) != digest:
            result.faults.append(f"{path} differs")
    present = [f"{BUILD}/{name}" for name in output_files(BUILD, False)] if BUILD.is_dir() else []
    result.faults += [f"{path} does not belong there" for path in present if path not in expected]
    result.checked = len(expected)
    return result


def _stamped(result: Verification) -> dict[str, str]:
    expected: dict[str, str] = {}
    for path in sorted(BUILD.rglob("*.done")):
        if stamp := read_stamp(path):
            expected |= {f"{path.parent}/{name}": digest for name, digest in stamp["outputs"].items()}
        else:
            result.faults.append(f"{path} is damaged")
    if not expected:
        raise EvmillError("There is no release and no build to verify. Run `evmill build` or `dvc pull`.")
    return expected
