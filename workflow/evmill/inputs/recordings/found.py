"""Says in a few lines which files of a sequence are which sensor's."""

from pathlib import Path

from evmill.config.manifest import Manifest
from evmill.errors import EvmillError
from evmill.inputs.recordings.discovery import assign_sensors
from evmill.inputs.recordings.stated import read_stated
from evmill.inputs.recordings.survey import ProbeCache, Survey


def sensor_lines(manifest: Manifest) -> list[str]:
    """Gives a line for each sensor, for the labels and for the calibration, which names its files."""
    sources = {key: getattr(manifest, key) for key in ("events", "frames", "lidar", "imu", "gnss", "labels")}
    if manifest.right:
        sources["right events"] = manifest.right.events
        sources["right frames"] = manifest.right.frames

    lines = []
    for name, source in sources.items():
        if not source:
            continue
        line = f"{name}: {_listed(source.path)}"
        if times := getattr(source, "timestamps", None):
            line += f", with the times in {_listed(times)}"
        lines.append(line)
    if manifest.calibration.path:
        lines.append(f"calibration: {manifest.calibration.path}")
    return lines


def sensor_lines_of_folder(folder: Path, memory: ProbeCache) -> list[str]:
    """Gives those lines for a sequence that fails its checks, or none if even its sensors are unclear."""
    try:
        stated = read_stated(folder.name, folder)
        survey = Survey(folder, memory, stated.mask_images)
        recording = assign_sensors(folder.name, survey, stated)
    except EvmillError:
        return []
    return sensor_lines(recording.manifest)


def _listed(path: str | list[str]) -> str:
    return path if isinstance(path, str) else ", ".join(path)
