"""Measures at each sample how far the frame lies from the events, where the cameras stand side by side."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np

from evmill.arrays import Array
from evmill.artifacts.parallax import Parallax
from evmill.artifacts.storage.event_store import EventStore
from evmill.calibration.evidence.event_sums import EventSums
from evmill.calibration.evidence.pairs import choose_pairs
from evmill.calibration.parallax.depth_law import DepthLaw, inverse_depths
from evmill.calibration.parallax.fields import Matcher
from evmill.calibration.parallax.sample_pairs import SamplePairs
from evmill.calibration.parallax.survey import ParallaxSurvey, reach_px, survey
from evmill.engine.settings import StepSettings
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.engine.wiring import At, When
from evmill.errors import Notes
from evmill.geometry.camera import Camera
from evmill.geometry.parallax import Field, mean_length_px
from evmill.geometry.rig import Calibration
from evmill.geometry.warp import FrameWarp, Undistorter
from evmill.steps.align.evidence import CameraStreams, events_before
from evmill.steps.align.stated import shares_pixels
from evmill.steps.images.depth_sources import DepthSource, LidarDepthInputs, StereoSide, from_lidar, from_stereo
from evmill.steps.lidar.placement import PlacingSettings
from evmill.steps.scopes import View

_SURVEY_PAIRS = 16
"""This many pairs of samples, spread over the recording, decide whether there is parallax to correct."""


class ParallaxSettings(StepSettings):
    """The side of the rig that a view is on, and how to place its LiDAR if it has one."""

    side: str
    lidar: PlacingSettings | None

    @classmethod
    def of(cls, view: View) -> Self | None:
        """Gives a view's settings, or None if the correction is off or its cameras share their pixels."""
        if view.params.calibration.parallax == "none" or shares_pixels(view) == "always":
            return None
        lidar = view.manifest.lidar
        placing = PlacingSettings.taking(lidar, view.params.lidar) if lidar else None
        return cls(side=view.side, lidar=placing)


@dataclass(frozen=True)
class _DepthCue:
    """A source of depth, and the law that turns its depth into shifts."""

    source: DepthSource
    law: DepthLaw

    def shifts_px(self, rows: Array, points: Array) -> Iterator[Array]:
        """Gives the shifts in the cells about `points`, for rising rows of the samples."""
        for depth_m in self.source.depths_m(rows):
            yield self.law.shift_px(inverse_depths(depth_m, points), points)


@step(View, version=8)
def parallax(
    streams: CameraStreams,
    own: StereoSide,
    other: Annotated[StereoSide | None, At(lambda view: view.other_side), When(lambda settings: not settings.lidar)],
    lidar: Annotated[LidarDepthInputs | None, When(lambda settings: settings.lidar)],
    settings: ParallaxSettings,
    out: Parallax,
    task: Task,
) -> None:
    """Surveys a few pairs of samples for parallax. If they show some, it writes a field of shifts for each sample."""
    calibration = own.samples.calibration.read()
    direction = own.samples.info.read()["check"].get("direction")
    if direction is None:
        out.info.write({"corrected": False})
        return

    size = calibration.grid_size
    stated_epipole = calibration.epipole()
    if stated_epipole is None:
        epipole = np.array([*direction, 0])
    else:
        epipole = stated_epipole / mean_length_px(stated_epipole, size)
    store = streams.events.open()
    pairs = _sample_pairs(Matcher(size, epipole, reach_px(size)), calibration, store, own, task.threads)

    surveyed = choose_pairs(pairs.t_us, events_before(store), _SURVEY_PAIRS)
    fields = pairs.fields_of(surveyed)
    found = survey(fields, epipole)
    cue = None
    source = _depth_source(own, other, lidar, settings, task)
    if source:
        rows = surveyed[:, 0] if len(surveyed) else np.array([len(pairs.t_us) // 2])
        found, cue = _with_depth(found, fields, source, rows, calibration, pairs.matcher.points)
    if not found.shows_parallax:
        out.info.write({"corrected": False})
        return

    frames = own.samples.table.read()["frame"].tolist()
    with out.table.writer(len(frames)) as writer:
        measured = task.counting(_measure(pairs, found, cue), len(frames))
        for frame, field in zip(frames, measured, strict=True):
            writer.add(frame, out.packed(field))
    out.info.write(
        {
            "corrected": True,
            "size": size,
            "epipole": epipole,
            "direction": direction,
            "low_px": found.low_px,
            "high_px": found.high_px,
            "depth": cue.source.name if cue else None,
        }
    )
    _report(found, cue, task.notes, lacks_baseline=lidar is not None and stated_epipole is None)


def _sample_pairs(
    matcher: Matcher, calibration: Calibration, store: EventStore, side: StereoSide, threads: int
) -> SamplePairs:
    """Sets up the comparison of a view's frames with its events."""
    return SamplePairs(
        matcher,
        calibration,
        t_us=side.samples.table.read()["t_us"],
        frames_at=side.on_grid,
        sums=EventSums(store.window, Undistorter(Camera(store.size)), remembered=0),
        visible=FrameWarp(calibration).seen & side.samples.visible(),
        is_inverted=bool(side.samples.info.read()["check"].get("inverted")),
        threads=threads,
    )


def _depth_source(
    own: StereoSide, other: StereoSide | None, lidar: LidarDepthInputs | None, settings: ParallaxSettings, task: Task
) -> DepthSource | None:
    """Gives the LiDAR's depth, or else that of a stereo rig, or else None."""
    if lidar and settings.lidar:
        return from_lidar(lidar, own.samples, settings.lidar, task)
    if other:
        return from_stereo(own, other, is_right=settings.side == "right")
    return None


def _with_depth(
    found: ParallaxSurvey,
    fields: list[Field],
    source: DepthSource,
    rows: Array,
    calibration: Calibration,
    points: Array,
) -> tuple[ParallaxSurvey, _DepthCue | None]:
    """Relates the depth at the surveyed rows to the shifts, by the calibrated baseline or else by a fit.

    With a baseline the depth is evidence of its own, and widens the survey.
    """
    inverse = [inverse_depths(depth_m, points) for depth_m in source.depths_m(rows)]
    law = DepthLaw.of(calibration)
    if law:
        found = found.widened(law.shift_px(np.array(inverse), points))
    elif found.shows_parallax:
        law = DepthLaw.fitted(fields, inverse)
    return found, _DepthCue(source, law) if law else None


def _measure(pairs: SamplePairs, found: ParallaxSurvey, cue: _DepthCue | None) -> Iterator[Field]:
    """Gives the field of each sample."""
    points = pairs.matcher.points
    expected_px = found.expected_px(points)
    if cue is None:
        return pairs.field_of_each_sample(expected_px, None, 0)
    rows = np.arange(len(pairs.t_us))
    return pairs.field_of_each_sample(expected_px, cue.shifts_px(rows, points), cue.source.weight)


def _report(found: ParallaxSurvey, cue: _DepthCue | None, notes: Notes, lacks_baseline: bool) -> None:
    """Says what was corrected, and warns if a LiDAR's labels cannot follow for want of the cameras' baseline."""
    evidence = f"the events and the {cue.source.name} depth" if cue else "the events"
    notes.remark(f"Parallax of {found.low_px:.1f} to {found.high_px:.1f} px is corrected, by {evidence}.")
    if lacks_baseline:
        notes.unchecked(
            "Depth and flow are seen from the frame camera, and the images from the event camera, so near edges differ "
            f"by up to {found.most_px:.1f} px. Give `event_T_frame` in the calibration, as a checkerboard does."
        )
