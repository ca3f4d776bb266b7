"""What people have stated about a sequence: its folder's sequence.yaml, and the project's sequences/<name>.yaml."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from evmill.config.calibration import CalibrationSource
from evmill.config.manifest import Manifest
from evmill.config.schema import _explain
from evmill.config.yaml_file import read_mapping
from evmill.errors import EvmillError
from evmill.layout import RAW, is_junk

SEQUENCES = Path("sequences")
OFF = ("none", False)
"""The values that switch a section off."""

Content = dict[str, Any]


@dataclass(frozen=True)
class Stated:
    files: dict[Path, Content]
    """In rising order of rank. The first is the folder's sequence.yaml, even if there is none."""
    content: Content

    @property
    def mask_images(self) -> list[str]:
        sides = [side for side in (self.content, self.content.get("right")) if isinstance(side, dict)]
        masks = [side["mask"] for side in sides if isinstance(side.get("mask"), dict)]
        return [area for mask in masks for area in mask.values() if isinstance(area, str)]

    def file_of(self, *key: str | int) -> Path:
        """The file that holds most of a nested key; of equals, the one that wins."""
        return max(reversed(self.files), key=lambda path: _depth(self.files[path], key))

    def validated(self, content: Content) -> Manifest:
        try:
            return Manifest.model_validate(content)
        except ValidationError as error:
            faults = (f"{self.file_of(*fault['loc'])}: {_explain(Manifest, fault)}" for fault in error.errors()[:10])
            raise EvmillError("\n".join(faults)) from None


def read_stated(name: str, folder: Path) -> Stated:
    own = _one_of([path for path in sorted(folder.glob("[Ss]equence.y*ml")) if not is_junk(path.name)])
    files = {own: read_mapping(own)} if own else {folder / "sequence.yaml": {}}
    if decided := project_file(name, folder):
        files[decided] = read_mapping(decided)
    content: Content = {}
    for stated in files.values():
        content = overlaid(Manifest, content, _with_lists_as_paths(stated))
    return Stated(files, content)


def _with_lists_as_paths(content: Content) -> Content:
    """Spells `events: [a, b]` out as `events: {path: [a, b]}`."""
    spelt = dict(content)
    for key, value in content.items():
        if key in ("events", "frames", "lidar", "imu", "gnss") and isinstance(value, list):
            spelt[key] = {"path": value}
        elif key == "right" and isinstance(value, dict):
            spelt[key] = _with_lists_as_paths(value)
    return spelt


def project_file(name: str, folder: Path) -> Path | None:
    """sequences/<name>.yaml, if `folder` lies in a project's data/raw and the project has that file."""
    if Path(os.path.abspath(folder)).parent.parts[-len(RAW.parts) :] != RAW.parts:
        return None
    sequences = Path(os.path.normpath(folder / "../../.." / SEQUENCES))
    return _one_of([path for suffix in ("yaml", "yml") if (path := sequences / f"{name}.{suffix}").is_file()])


def overlaid(model: type[BaseModel] | None, below: Content, above: Content) -> Content:
    """The keys of `above` win at every depth. A key with nothing after it states nothing."""
    merged = dict(below)
    for key, value in above.items():
        section = _section(model, key)
        old, new = _spelt_out(section, below.get(key)), _spelt_out(section, value)
        if section is CalibrationSource and isinstance(below.get(key), str) and isinstance(new, dict) and "path" in new:
            merged[key] = value  # a bare `identity` is a method, and must not outlive a file that is named over it
        elif isinstance(old, dict) and isinstance(new, dict):
            merged[key] = overlaid(section, old, new)
        elif value is not None or key not in below:
            merged[key] = value
    return merged


def _section(model: type[BaseModel] | None, key: str) -> type[BaseModel] | None:
    if model is None or key not in model.model_fields:
        return None
    annotation = model.model_fields[key].annotation
    kinds = (annotation, *get_args(annotation))
    return next((kind for kind in kinds if isinstance(kind, type) and issubclass(kind, BaseModel)), None)


def _spelt_out(section: type[BaseModel] | None, value: Any) -> Any:
    """A bare value, as in `sync: trigger`, as the mapping that it stands for."""
    if section is None or not isinstance(value, str) or value in OFF:
        return value
    try:
        return section.model_validate(value).model_dump(exclude_unset=True)
    except ValidationError:
        shorthand = getattr(section, "shorthand", None)
        return {shorthand: value} if shorthand else value


def _depth(content: Any, key: tuple[str | int, ...]) -> int:
    if not key or not isinstance(content, dict) or key[0] not in content:
        return 0
    return 1 + _depth(content[key[0]], key[1:])


def _one_of(paths: list[Path]) -> Path | None:
    if len(paths) > 1:
        raise EvmillError(f"{paths[0]} and {paths[1]} both describe one sequence. Keep one of them.")
    return paths[0] if paths else None
