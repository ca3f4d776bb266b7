"""Describes a sequence's raw recording, and turns its settings into the options of the file readers."""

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
    """A sequence's raw folder, with the manifest that says which of its files is which sensor's."""

    name: str
    folder: Path
    manifest: Manifest
    """The stated settings, with every path that was found filled in."""
    simulation: Simulation | None = None
    """The simulator's settings, if the recording is simulated."""
    unused: Notes = field(default_factory=Notes)
    """The files and streams that no sensor reads."""
    notes: Notes = field(default_factory=Notes)
    """The notes of `unused`, and what the readers say of the start of each file, such as columns left out."""

    @property
    def rig(self) -> str:
        """The name of its rig. A sequence that states none has a rig of its own, with the sequence's name."""
        return self.manifest.rig or self.name

    @overload
    def locate(self, path: str) -> Path: ...
    @overload
    def locate(self, path: None) -> None: ...
    def locate(self, path: str | None) -> Path | None:
        """Gives a path of the manifest as seen from the project's root. It may be written with backslashes."""
        if path is None:
            return None
        return Path(os.path.normpath(self.folder / path.replace("\\", "/")))

    @overload
    def stream(self, path: str | list[str]) -> Located: ...
    @overload
    def stream(self, path: None) -> None: ...
    def stream(self, path: str | list[str] | None) -> Located | None:
        """Does what `locate` does for a sensor's path, which may also be a pattern or a list."""
        return None if path is None else locate(self.folder, path)

    def frame_options(self, side: Cameras) -> FrameOptions:
        """Gives the options for reading one side's frames."""
        assert side.frames
        timestamps = self.stream(side.frames.timestamps)
        exposures = self.stream(side.frames.exposures)
        event_files = self.stream(side.events.path) if side.events else None
        return frame_options(side.frames, timestamps, exposures, side.events, event_files)


def event_options(source: EventSource) -> EventOptions:
    """Gives the options for reading a camera's events."""
    settings = source.model_dump(exclude={"path", "max_gap_s", "columns", "flip", "turn"})
    columns = tuple(source.columns) if source.columns else None
    return EventOptions(columns=columns, **settings)


def frame_options(
    source: FrameSource,
    timestamps: Located | None,
    exposures: Located | None,
    events: EventSource | None,
    event_files: Located | None,
) -> FrameOptions:
    """Gives the options for reading a camera's frames. The events matter only with `times: event_files`."""
    settings = source.model_dump(exclude={"path", "timestamps", "exposures", "flip", "turn"})
    if source.times == "event_files" and events and event_files:
        settings["event_files"] = event_files, event_options(events)
    return FrameOptions(timestamps=timestamps, exposures=exposures, **settings)


def sweep_reading(source: LidarSource) -> dict[str, Any]:
    """Gives the settings that say how to read the sweeps, without those that name files."""
    keys = {"time_unit", "time_column", "rate_hz", "keep_good_part", "stream", "columns", "stamp"}
    return source.model_dump(include=keys)
