"""What is stored of each sensor's recording."""

from dataclasses import dataclass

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


class Simulated(Artifact):
    """`recording` is what a real rig would leave. `truth` is for scoring, and no step reads it."""

    name = "simulate"
    recording = File("recording")
    truth = File("truth")


class Contents(Artifact):
    """Only of a sequence whose folder holds something that no sensor reads."""

    name = "contents"
    is_private = False
    unused = Json("unused.json", "entries")


class SensorTables(Artifact):
    """Each file is there only if the sequence has that sensor. Times are on the event clock."""

    name = "tables"
    is_private = False
    imu = Table("imu.parquet", "t_us")
    gnss = Table("gnss.parquet", "t_us")


class StoredEvents(Artifact):
    """The events that `trim` and `mask` keep, unfiltered and in order, with their recording's other streams."""

    name = "events"
    events = File("events.h5")
    info = Json("info.json", "format", "size", "count", "start_us", "end_us", "host_offset_us")
    fingerprints = Numbers("fingerprints.npy")
    triggers = Table("triggers.parquet", "t_us", "channel", "rising")
    imu = Table("imu.parquet", "t_us")
    gnss = Table("gnss.parquet", "t_us")
    mask = MaskFile("mask.png")
    """In raw pixels. It is there only if the camera has a mask."""

    @property
    def recorded_us(self) -> tuple[int, int]:
        """Gives the span of the whole recording, from which `trim` and the samples' numbers count."""
        info = self.info.read()
        start_us, end_us = info.get("recorded_us", (info["start_us"], info["end_us"]))
        return start_us, end_us

    @property
    def size(self) -> Size:
        width, height = self.info.read()["size"]
        return width, height

    def open(self) -> EventStore:
        return EventStore(self.events.path)

    def per_pixel(self) -> Array:
        with h5py.File(self.events.path, locking=False) as file:
            return file["events_per_pixel"][:]


class Verdicts(Artifact):
    """For each stored event, the filter that removed it."""

    name = "filter"
    is_private = False
    verdicts = File("verdicts.h5")
    info = Json("info.json", "removed", "kept", "hot_pixels")


@dataclass(frozen=True)
class FilteredEvents:
    stored: StoredEvents
    verdicts: Verdicts

    def open(self) -> EventStore:
        return EventStore(self.stored.events.path, self.verdicts.verdicts.path)


class Frames(Artifact):
    """The list of a camera's frames, with times on its own clock."""

    is_private = False
    table = Table("frames.parquet", "frame", "t_us", "exposure_us", "file")
    info = Json("info.json", "size", "count", "is_timed", "stream", "bit_depth")
    mask = MaskFile("mask.png")
    """In raw pixels. It is there only if the camera has a mask."""

    @property
    def size(self) -> Size:
        width, height = self.info.read()["size"]
        return width, height


class RawFrames(Frames):
    """With the pixels, which are decoded from the raw recording so that the build holds no second copy."""

    needs_sources = ("path",)

    def halvings(self, longest_side: int) -> int:
        """How often a frame can be halved while decoding and still be this large."""
        return min(max(max(self.size) // longest_side, 1).bit_length() - 1, 3)

    def open(self, masked: bool = True) -> FrameReader:
        """Opens the frames, which are black under the mask. Only recognising a frame again needs them unmasked."""
        info, table = self.info.read(), self.table.read()
        frames = FrameList(table["frame"], table["t_us"], table["exposure_us"], list(table["file"]))
        options = FrameOptions(**{key: info[key] for key in _DECODING if key in info})
        parts = sorted((int(role[5:]), path) for role, path in self.sources.items() if role.startswith("path."))
        path = Parts(part for _, part in parts) if parts else self.sources["path"]
        return FrameReader(path, options, frames, self.size, self.mask.read() if masked else None)
