"""The results that hold each sensor's recording."""

from dataclasses import dataclass
from pathlib import Path

import h5py

from evmill.arrays import Array, Size
from evmill.artifacts.base import Artifact, File
from evmill.artifacts.cuts import MaskFile
from evmill.artifacts.files import Json, Numbers, Table
from evmill.artifacts.storage.event_store import EventStore
from evmill.inputs.frames.frame_files import FrameList, FrameOptions
from evmill.inputs.frames.reader import FrameReader
from evmill.parts import Parts

_DECODING = ("stream", "bit_depth", "orientation", "bayer", "levels")
"""The keys of the frames' `info` that say how to decode them."""
_PART_PREFIX = "path."
"""The sources of a recording in several files are named `path.0`, `path.1` and so on."""
_MOST_HALVINGS = 3
"""A frame is halved at most this often while it is decoded, since JPEG decoders shrink to an eighth at most."""


class Simulated(Artifact):
    """Holds a simulated `recording`, as a real rig would leave it, and its `truth`, which is only for scoring."""

    name = "simulate"
    recording = File("recording")
    truth = File("truth")


class Contents(Artifact):
    """Lists what no sensor reads in a sequence's folder. It exists only for a sequence that has such files."""

    name = "contents"
    is_private = False
    unused = Json("unused.json", "entries")


class SensorTables(Artifact):
    """Holds the IMU's and the GNSS's readings on the event clock. A file exists only if its sensor does."""

    name = "tables"
    is_private = False
    imu = Table("imu.parquet", "t_us")
    gnss = Table("gnss.parquet", "t_us")


class StoredEvents(Artifact):
    """Holds the events that `trim` and `mask` keep, unfiltered and in order, and their recording's other streams."""

    name = "events"
    events = File("events.h5")
    info = Json("info.json", "format", "size", "count", "start_us", "end_us", "host_offset_us")
    fingerprints = Numbers("fingerprints.npy")
    triggers = Table("triggers.parquet", "t_us", "channel", "rising")
    imu = Table("imu.parquet", "t_us")
    gnss = Table("gnss.parquet", "t_us")
    mask = MaskFile("mask.png")
    """The event camera's mask, in raw pixels. The file exists only if the camera has one."""

    @property
    def recorded_us(self) -> tuple[int, int]:
        """Gives the span of the whole recording, from which `trim` and the samples' numbers count."""
        info = self.info.read()
        stored_us = (info["start_us"], info["end_us"])
        start_us, end_us = info.get("recorded_us", stored_us)
        return start_us, end_us

    @property
    def size(self) -> Size:
        width, height = self.info.read()["size"]
        return width, height

    def open(self) -> EventStore:
        return EventStore(self.events.path)

    def per_pixel(self) -> Array:
        """Gives the number of events of each of the sensor's pixels."""
        with h5py.File(self.events.path, locking=False) as file:
            return file["events_per_pixel"][:]


class Verdicts(Artifact):
    """Says for each stored event which filter removed it, or 0 if none did."""

    name = "filter"
    is_private = False
    verdicts = File("verdicts.h5")
    info = Json("info.json", "removed", "kept", "hot_pixels")


@dataclass(frozen=True)
class FilteredEvents:
    """Opens the stored events without those that a filter removed."""

    stored: StoredEvents
    verdicts: Verdicts

    def open(self) -> EventStore:
        return EventStore(self.stored.events.path, self.verdicts.verdicts.path)


class Frames(Artifact):
    """Lists a camera's frames, with times on its own clock."""

    is_private = False
    table = Table("frames.parquet", "frame", "t_us", "exposure_us", "file")
    info = Json("info.json", "size", "count", "is_timed", "stream", "bit_depth")
    mask = MaskFile("mask.png")
    """The frame camera's mask, in raw pixels. The file exists only if the camera has one."""

    @property
    def size(self) -> Size:
        width, height = self.info.read()["size"]
        return width, height


class RawFrames(Frames):
    """Gives the frames' pixels too. They are decoded from the raw recording, so that the build holds no copy."""

    needs_sources = ("path",)

    def halvings(self, longest_side: int) -> int:
        """Gives how often a frame can be halved while it is decoded, and keep a longest side of this many pixels."""
        shrink_factor = max(max(self.size) // longest_side, 1)
        halvings = shrink_factor.bit_length() - 1  # the logarithm to base 2, rounded down
        return min(halvings, _MOST_HALVINGS)

    def open(self, masked: bool = True) -> FrameReader:
        """Opens the frames, which are black under the mask. Only recognising a frame again needs them unmasked."""
        info = self.info.read()
        decoding = {key: info[key] for key in _DECODING if key in info}
        options = FrameOptions(**decoding)

        table = self.table.read()
        frames = FrameList(table["frame"], table["t_us"], table["exposure_us"], list(table["file"]))
        mask = self.mask.read() if masked else None
        return FrameReader(self._recording(), options, frames, self.size, mask)

    def _recording(self) -> Path | Parts:
        """Gives the raw recording's path, or its parts in order if it has several."""
        parts = {}
        for role, path in self.sources.items():
            if role.startswith(_PART_PREFIX):
                number = int(role.removeprefix(_PART_PREFIX))
                parts[number] = path
        if not parts:
            return self.sources["path"]
        return Parts(parts[number] for number in sorted(parts))
