"""A sequence's raw recording, as a build understands it."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import overload

from evmill.config.manifest import EventSource, FrameSource, Manifest
from evmill.config.simulation import Simulation
from evmill.errors import Notes
from evmill.inputs.events.source import EventOptions
from evmill.inputs.frames.frame_files import FrameOptions


@dataclass(frozen=True)
class Recording:
    name: str
    folder: Path
    manifest: Manifest
    """With every path filled in."""
    simulation: Simulation | None = None
    unused: Notes = field(default_factory=Notes)
    """The files and streams that no sensor reads."""
    notes: Notes = field(default_factory=Notes)
    """Those, and what the readers had to say of the start of each file, such as columns that they leave out."""

    @property
    def rig(self) -> str:
        return self.manifest.rig or self.name

    @overload
    def locate(self, path: str) -> Path: ...
    @overload
    def locate(self, path: None) -> None: ...
    def locate(self, path: str | None) -> Path | None:
        """A path of the manifest, as seen from the project's root."""
        return None if path is None else Path(os.path.normpath(self.folder / path.replace("\\", "/")))

    def frame_options(self, source: FrameSource) -> FrameOptions:
        settings = source.model_dump(exclude={"path", "timestamps", "exposures", "flip", "turn"})
        return FrameOptions(self.locate(source.timestamps), self.locate(source.exposures), **settings)


def event_options(source: EventSource) -> EventOptions:
    columns = tuple(source.columns) if source.columns else None
    return EventOptions(**source.model_dump(exclude={"path", "max_gap_s", "columns", "flip", "turn"}), columns=columns)
