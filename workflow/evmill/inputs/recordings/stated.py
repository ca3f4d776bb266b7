"""Reads the settings stated for a sequence: its folder's sequence.yaml, and the project's sequences/<name>.yaml."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from evmill.config.calibration import CalibrationSource
from evmill.config.manifest import Manifest
from evmill.config.schema import explain_fault
from evmill.config.yaml_file import read_mapping
from evmill.errors import EvmillError
from evmill.layout import RAW, is_junk

SEQUENCES = Path("sequences")
OFF = ("none", False)
"""The values that switch a section off."""
_SENSOR_KEYS = ("events", "frames", "lidar", "imu", "gnss")
_MOST_LISTED_FAULTS = 10
"""An error names this many wrong settings, so that the first stays on the screen."""

Content = dict[str, Any]


@dataclass(frozen=True)
class Stated:
    """A sequence's stated settings, and the files that they come from."""

    files: dict[Path, Content]
    """Each file's content, where a later one wins. The first is the folder's sequence.yaml, even if there is none."""
    content: Content
    """The settings of all files together."""

    @property
    def mask_images(self) -> list[str]:
        """The paths of the images that serve as masks, on either side."""
        paths: list[str] = []
        for side in (self.content, self.content.get("right")):
            mask = side.get("mask") if isinstance(side, dict) else None
            if isinstance(mask, dict):
                paths += [area for area in mask.values() if isinstance(area, str)]
        return paths

    def file_of(self, *key: str | int) -> Path:
        """Gives the file that holds most of a nested key, for a message. Of equals, it gives the one that wins."""
        return max(reversed(self.files), key=lambda path: _levels_held(self.files[path], key))

    def validated(self, content: Content) -> Manifest:
        """Turns settings into a manifest. The error names the file in which each wrong setting stands."""
        try:
            return Manifest.model_validate(content)
        except ValidationError as error:
            lines = []
            for fault in error.errors()[:_MOST_LISTED_FAULTS]:
                file = self.file_of(*fault["loc"])
                lines.append(f"{file}: {explain_fault(Manifest, fault)}")
            raise EvmillError("\n".join(lines)) from None


def read_stated(name: str, folder: Path) -> Stated:
    """Reads a sequence's settings from its folder, and puts the project's file for it over them."""
    in_folder = [path for path in sorted(folder.glob("[Ss]equence.y*ml")) if not is_junk(path.name)]
    folder_file = _at_most_one(in_folder)
    files = {folder_file: read_mapping(folder_file)} if folder_file else {folder / "sequence.yaml": {}}
    if in_project := project_file(name, folder):
        files[in_project] = read_mapping(in_project)

    content: Content = {}
    for settings in files.values():
        content = overlaid(Manifest, content, _with_lists_as_paths(settings))
    return Stated(files, content)


def project_file(name: str, folder: Path) -> Path | None:
    """Gives sequences/<name>.yaml, if `folder` lies in a project's data/raw and the project has that file."""
    parent = Path(os.path.abspath(folder)).parent
    if parent.parts[-len(RAW.parts) :] != RAW.parts:
        return None
    sequences = Path(os.path.normpath(folder / "../../.." / SEQUENCES))
    paths = [sequences / f"{name}.yaml", sequences / f"{name}.yml"]
    return _at_most_one([path for path in paths if path.is_file()])


def overlaid(model: type[BaseModel] | None, below: Content, above: Content) -> Content:
    """Merges two sets of settings for `model`. Those `above` win at every depth, but an empty key states nothing."""
    merged = dict(below)
    for key, value in above.items():
        section = _section_model(model, key)
        old = _as_mapping(section, below.get(key))
        new = _as_mapping(section, value)

        is_bare_calibration = section is CalibrationSource and isinstance(below.get(key), str)
        if is_bare_calibration and isinstance(new, dict) and "path" in new:
            merged[key] = value  # a bare `identity` is a method, and must not outlive a file that is named over it
        elif isinstance(old, dict) and isinstance(new, dict):
            merged[key] = overlaid(section, old, new)
        elif value is not None or key not in below:
            merged[key] = value
    return merged


def _with_lists_as_paths(content: Content) -> Content:
    """Spells `events: [a, b]` out as `events: {path: [a, b]}`."""
    spelt_out = dict(content)
    for key, value in content.items():
        if key in _SENSOR_KEYS and isinstance(value, list):
            spelt_out[key] = {"path": value}
        elif key == "right" and isinstance(value, dict):
            spelt_out[key] = _with_lists_as_paths(value)
    return spelt_out


def _section_model(model: type[BaseModel] | None, key: str) -> type[BaseModel] | None:
    """Gives the model of the section under a key, or None if the key holds a plain value or is unknown."""
    if model is None or key not in model.model_fields:
        return None
    annotation = model.model_fields[key].annotation
    for kind in (annotation, *get_args(annotation)):
        if isinstance(kind, type) and issubclass(kind, BaseModel):
            return kind
    return None


def _as_mapping(section: type[BaseModel] | None, value: Any) -> Any:
    """Spells a section's bare value, as in `sync: trigger`, out as its mapping. Other values stay as they are."""
    if section is None or not isinstance(value, str) or value in OFF:
        return value
    try:
        return section.model_validate(value).model_dump(exclude_unset=True)
    except ValidationError:
        shorthand = getattr(section, "shorthand", None)
        return {shorthand: value} if shorthand else value


def _levels_held(content: Any, key: tuple[str | int, ...]) -> int:
    """Counts how many levels of a nested key a file's content holds."""
    if not key or not isinstance(content, dict) or key[0] not in content:
        return 0
    return 1 + _levels_held(content[key[0]], key[1:])


def _at_most_one(paths: list[Path]) -> Path | None:
    """Gives the only file of settings among the paths, if any, and refuses two."""
    if len(paths) > 1:
        raise EvmillError(f"{paths[0]} and {paths[1]} both describe one sequence. Keep one of them.")
    return paths[0] if paths else None
