"""What a reviewer is shown of a built sequence: one camera's raw pixels."""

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
    cameras = {"frame": sequence.calibration.frame_camera, "event": sequence.calibration.event_camera}
    return cameras.get(view) is not None


class RawView:
    """`view` is `frame` or `event`; by default the frames, if there are any."""

    def __init__(self, sequence: Sequence, view: str | None = None, plan: Plan | None = None) -> None:
        calibration = sequence.calibration
        self.sequence = sequence
        self._plan = plan
        self.view = view or ("frame" if calibration.frame_camera else "event")
        camera = {"frame": calibration.frame_camera, "event": calibration.event_camera}.get(self.view)
        if camera is None:
            raise EvmillError(f"{sequence.name} has no {self.view} camera. --view is `frame` or `event`.")
        self.size: Size = camera.size

    @property
    def frames(self) -> Array:
        """Gives the numbers of all raw frames, samples or not. With a trim, or for events, those of the samples."""
        if (BUILD / Trimmed.name / self.sequence.name.partition("@")[0]).exists():
            return np.intersect1d(self.pictures.frames, self.sequence.frames["frame"])
        return self.pictures.frames

    def images(self, frames: Iterable[int]) -> Iterator[Array]:
        """BGR frames or grey event images, for rising numbers. A frame that is no sample has no events."""
        if self.view == "frame":
            return self._reader.read(list(frames))
        from evmill.events.representations import grey

        store, samples = self._unshuffled.event_store(), self.sequence.frames
        times_us = dict(zip(samples["frame"].tolist(), samples["t_us"].tolist(), strict=True))
        spans = (
            (times_us[f] - EVENT_REACH_US, times_us[f] + EVENT_REACH_US) if f in times_us else (0, 0) for f in frames
        )
        return (grey(store.window(*span), store.size) for span in spans)

    def seen(self, frames: Iterable[int]) -> dict[int, SeenPicture]:
        """Describes the pictures of those frames that this view has."""
        wanted = np.array(list(frames), np.int64)
        return self.pictures.seen(wanted[np.isin(wanted, self.pictures.frames)].tolist())

    @property
    def is_stream(self) -> bool:
        """Whether the frames lie in one file, such as a video, in which jumping about is slow."""
        return self.view == "frame" and not any(self._reader.frames.files[:1])

    @cached_property
    def pictures(self) -> Pictures:
        if self.view == "frame":
            reader = self._raw_frames.open(masked=False)
            reader.may_seek = True
            known = KnownFrames(self.sequence.name, self._raw_frames.key)
            return FramePictures(reader.frames.frame, reader.frames.t_us, reader.frames.files, reader.read, known)
        store, samples = self._unshuffled.event_store(filtered=False), self.sequence.frames
        visible = self._unshuffled.stored(StoredEvents).mask.read()
        return EventPictures(samples["frame"].to_numpy(), samples["t_us"].to_numpy(), store.size, store.window, visible)

    def from_grid(self, boxes: Array) -> Array:
        calibration = self.sequence.calibration
        return map_boxes(calibration.grid_to_frame if self.view == "frame" else calibration.grid_to_event, boxes)

    def place(self, view: str, boxes: Array) -> Array:
        """Takes boxes from the raw pixels of a view to this one's."""
        return boxes if view == self.view else self.from_grid(to_grid(self.sequence.calibration, view, boxes))

    @property
    def is_current(self) -> bool:
        """Whether the build was made from the frames that are there now."""
        return self.view == "event" or self._raw_frames.stamp.exists()

    @cached_property
    def _unshuffled(self) -> Sequence:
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
        plan, name = self._plan or make_plan(Workspace()), self.sequence.name
        job = next((job for job in plan.jobs if (job.rule, job.name) == ("frames", name)), None)
        if job is None or not all(path.exists() for path in job.files.values()):
            raise EvmillError(f"The raw frames of {name} are not here. Run `evmill pull {name} --raw`, and build.")
        return RawFrames(job.folder, job.key, job.files)
