"""Reads one camera's raw pictures of a built sequence, which are what a reviewer is shown."""

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from evmill.arrays import Array, Size
from evmill.artifacts.cuts import Trimmed
from evmill.artifacts.sensors import RawFrames, StoredEvents, Verdicts
from evmill.dataset.sequence import Sequence
from evmill.errors import EvmillError
from evmill.geometry.boxes import map_boxes
from evmill.inputs.boxes.corrections_file import SeenPicture
from evmill.inputs.frames.reader import FrameReader
from evmill.labels.grid import to_grid
from evmill.labels.reviewing.instants import EVENT_REACH_US, EventPictures, FramePictures, Pictures
from evmill.layout import BUILD
from evmill.project.plan import Plan, make_plan
from evmill.review.known_frames import KnownFrames
from evmill.versioning.workspace import Workspace


def has_view(sequence: Sequence, view: str) -> bool:
    """Tells whether a sequence has the camera of this view, which is `frame` or `event`."""
    return _size_of(sequence, view) is not None


def _size_of(sequence: Sequence, view: str) -> Size | None:
    """Gives the width and height of a view's camera, or None if the sequence has no such camera."""
    cameras = {"frame": sequence.calibration.frame_camera, "event": sequence.calibration.event_camera}
    camera = cameras.get(view)
    return None if camera is None else camera.size


class RawView:
    """Gives one camera's pictures, and maps boxes into its pixels. By default that is the frame camera, if any."""

    def __init__(self, sequence: Sequence, view: str | None = None, plan: Plan | None = None) -> None:
        self.sequence = sequence
        self._plan = plan
        self.view = view or ("frame" if sequence.calibration.frame_camera else "event")
        size = _size_of(sequence, self.view)
        if size is None:
            raise EvmillError(f"{sequence.name} has no {self.view} camera. --view is `frame` or `event`.")
        self.size: Size = size

    @property
    def frames(self) -> Array:
        """Gives the numbers of all raw frames, samples or not. With a trim, or for events, those of the samples."""
        recording_name = self.sequence.name.partition("@")[0]  # without @right
        if (BUILD / Trimmed.name / recording_name).exists():
            return np.intersect1d(self.pictures.frames, self.sequence.frames["frame"])
        return self.pictures.frames

    def images(self, frames: Iterable[int]) -> Iterator[Array]:
        """Yields BGR frames or grey event images, for rising numbers. A frame that is no sample has no events."""
        if self.view == "frame":
            return self._reader.read(list(frames))
        from evmill.events.representations import grey

        store = self._as_recorded.event_store()
        samples = self.sequence.frames
        times_us = dict(zip(samples["frame"].tolist(), samples["t_us"].tolist(), strict=True))

        def event_image(frame: int) -> Array:
            if frame in times_us:
                events = store.window(times_us[frame] - EVENT_REACH_US, times_us[frame] + EVENT_REACH_US)
            else:
                events = store.window(0, 0)
            return grey(events, store.size)

        return (event_image(frame) for frame in frames)

    def seen(self, frames: Iterable[int]) -> dict[int, SeenPicture]:
        """Describes the pictures of those frames that this view has."""
        wanted = np.array(list(frames), np.int64)
        present = wanted[np.isin(wanted, self.pictures.frames)]
        return self.pictures.seen(present.tolist())

    @property
    def is_stream(self) -> bool:
        """Tells whether the frames lie in one file, such as a video, in which jumping about is slow."""
        return self.view == "frame" and not any(self._reader.frames.files[:1])

    @cached_property
    def pictures(self) -> Pictures:
        """Gives the unmasked frames or unfiltered events, by which corrections recognise their instants."""
        if self.view == "frame":
            reader = self._raw_frames.open(masked=False)
            reader.may_seek = True
            known = KnownFrames(self.sequence.name, self._raw_frames.key)
            listed = reader.frames
            return FramePictures(listed.frame, listed.t_us, listed.files, reader.read, known)

        store = self._as_recorded.event_store(filtered=False)
        samples = self.sequence.frames
        visible = self._as_recorded.stored(StoredEvents).mask.read()
        return EventPictures(samples["frame"].to_numpy(), samples["t_us"].to_numpy(), store.size, store.window, visible)

    def from_grid(self, boxes: Array) -> Array:
        """Takes (N, 4) boxes from the dataset's grid to this view's raw pixels."""
        calibration = self.sequence.calibration
        to_raw = calibration.grid_to_frame if self.view == "frame" else calibration.grid_to_event
        return map_boxes(to_raw, boxes)

    def place(self, view: str, boxes: Array) -> Array:
        """Takes (N, 4) boxes from the raw pixels of a view to this one's."""
        if view == self.view:
            return boxes
        return self.from_grid(to_grid(self.sequence.calibration, view, boxes))

    @property
    def is_current(self) -> bool:
        """Tells whether the build was made from the frames that are there now."""
        return self.view == "event" or self._raw_frames.stamp.exists()

    @cached_property
    def _as_recorded(self) -> Sequence:
        """Gives the events as they were recorded, also where the dataset has anonymised ones."""
        verdicts = self.sequence.folders[Verdicts.name]
        events = verdicts.parents[1] / StoredEvents.name / verdicts.name
        return Sequence(self.sequence.name, {StoredEvents.name: events, Verdicts.name: verdicts})

    @cached_property
    def _reader(self) -> FrameReader:
        reader = self._raw_frames.open()
        reader.may_seek = True
        return reader

    @cached_property
    def _raw_frames(self) -> RawFrames:
        """Finds the job that lists this sequence's frames, and stops if their raw files are not here."""
        plan = self._plan or make_plan(Workspace())
        name = self.sequence.name
        job = next((job for job in plan.jobs if job.rule == "frames" and job.name == name), None)
        if job is None or not all(path.exists() for path in job.files.values()):
            raise EvmillError(f"The raw frames of {name} are not here. Run `evmill pull {name} --raw`, and build.")
        return RawFrames(job.folder, job.key, job.files)
