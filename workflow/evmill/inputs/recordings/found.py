"""Says in a few lines which files of a sequence are which sensor's."""

from contextlib import suppress
from pathlib import Path

from evmill.config.manifest import Manifest
from evmill.errors import EvmillError
from evmill.inputs.recordings.discovery import understand
from evmill.inputs.recordings.stated import read_stated
from evmill.inputs.recordings.survey import ProbeCache, Survey


def holdings(manifest: Manifest) -> list[str]:
    sections = {key: getattr(manifest, key) for key in ("events", "frames", "lidar", "imu", "gnss", "labels")}
    if manifest.right:
        sections |= {"right events": manifest.right.events, "right frames": manifest.right.frames}
    lines = []
    for name, source in sections.items():
        if source:
            times = getattr(source, "timestamps", None)
            lines.append(f"{name}: {_listed(source.path)}{f', with the times in {_listed(times)}' if times else ''}")
    if manifest.calibration.path:
        lines.append(f"calibration: {manifest.calibration.path}")
    return lines


def found_in(folder: Path, memory: ProbeCache) -> list[str]:
    """Gives the holdings of a sequence that fails its checks, as far as they are clear."""
    with suppress(EvmillError):
        stated = read_stated(folder.name, folder)
        return holdings(understand(folder.name, Survey(folder, memory, stated.mask_images), stated).manifest)
    return []


def _listed(path: str | list[str]) -> str:
    return path if isinstance(path, str) else ", ".join(path)
