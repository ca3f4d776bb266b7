"""A sequence's raw recording, as a build understands it."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, overload

from evmill.config.lidar_sources import LidarSource
from evmill.config.manifest import Cameras, EventSource, FrameSource, Manifest
from evmill.config.simulation import Simulation
from evmill.errors import Notes
from evmill.inputs.events.source import EventOptions
from evmill.inputs.frames.frame_files import FrameOptions
from evmill.parts import Located, locate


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

    @overload
    def stream(self, path: str | list[str]) -> Located: ...
    @overload
    def stream(self, path: None) -> None: ...
    def stream(self, path: str | list[str] | None) -> Located | None:
        """Like `locate`, for a sensor's path, which may also be a pattern or a list."""
        return None if path is None else locate(self.folder, path)

    def frame_options(self, side: Cameras) -> FrameOptions:
        assert side.frames
        files = self.stream(side.frames.timestamps), self.stream(side.frames.exposures)
        events = self.stream(side.events.path) if side.events else None
        return frame_options(side.frames, *files, side.events, events)


def event_options(source: EventSource) -> EventOptions:
    columns = tuple(source.columns) if source.columns else None
    return EventOptions(**source.model_dump(exclude={"path", "max_gap_s", "columns", "flip", "turn"}), columns=columns)


def frame_options(
    source: FrameSource,
    timestamps: Located | None,
    exposures: Located | None,
    events: EventSource | None,
    event_files: Located | None,
) -> FrameOptions:
    settings = source.model_dump(exclude={"path", "timestamps", "exposures", "flip", "turn"})
    if source.times == "event_files" and events and event_files:
        settings["event_files"] = event_files, event_options(events)
    return FrameOptions(timestamps=timestamps, exposures=exposures, **settings)


def sweep_reading(source: LidarSource) -> dict[str, Any]:
    """Gives the settings that say how to read the sweeps, without those that name files."""
    keys = {"time_unit", "time_column", "rate_hz", "keep_good_part", "stream", "columns", "stamp"}
    return source.model_dump(include=keys)
