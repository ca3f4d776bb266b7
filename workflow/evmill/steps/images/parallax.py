"""Measures at each sample how far the frame lies from the events, where the cameras stand side by side."""

from collections.abc import Iterator
from itertools import chain, pairwise, repeat
from typing import Annotated, Self

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.artifacts.parallax import Parallax
from evmill.calibration.event_sums import EventSums
from evmill.calibration.evidence import choose_pairs, compress, log_changes
from evmill.calibration.parallax.depth_law import DepthLaw, inverse_depths
from evmill.calibration.parallax.fields import Matcher
from evmill.calibration.parallax.survey import ParallaxSurvey, reach_px, survey
from evmill.engine.settings import StepSettings
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.engine.wiring import At, When
from evmill.geometry.camera import Camera
from evmill.geometry.parallax import Field, mean_length_px
from evmill.geometry.transforms import pixel_grid
from evmill.geometry.warp import FrameWarp, Undistorter
from evmill.steps.align.evidence import CameraStreams, events_before
from evmill.steps.align.stated import shares_pixels
from evmill.steps.images.depth_sources import Depths, LidarDepthInputs, StereoSide, from_lidar, from_stereo
from evmill.steps.lidar.placement import PlacingSettings
from evmill.steps.scopes import View
from evmill.threads import in_threads

_SURVEY_PAIRS = 16
_DEPTH_WEIGHTS: dict[str | None, float] = {"LiDAR": 3.0, "stereo": 0.3}
"""Against a sure match of the events, which blurs the edges that a LiDAR shows sharply."""


class ParallaxSettings(StepSettings):
    side: str
    lidar: PlacingSettings | None

    @classmethod
    def of(cls, view: View) -> Self | None:
        if view.params.calibration.parallax == "none" or shares_pixels(view) == "always":
            return None
        lidar = view.manifest.lidar
        return cls(side=view.side, lidar=PlacingSettings.taking(lidar, view.params.lidar) if lidar else None)


class _Pairs:
    """Compares the two cameras over pairs of samples."""

    def __init__(self, streams: CameraStreams, own: StereoSide, matcher: Matcher, threads: int) -> None:
        calibration = own.samples.calibration.read()
        self._own, self._matcher, self.store = own, matcher, streams.events.open()
        self.t_us, self.threads = own.samples.table.read()["t_us"], threads
        self._sums = EventSums(self.store.window, Undistorter(Camera(self.store.size)), remembered=0)
        self._visible = FrameWarp(calibration).seen & own.samples.visible()
        self._sign = -1 if own.samples.info.read()["check"].get("inverted") else 1
        places = calibration.grid_to_event(pixel_grid(calibration.grid_size))
        self._places = np.nan_to_num(places, nan=-10).astype(np.float32)

    def products(self, pairs: Array) -> Iterator[Array]:
        frames = self._own.on_grid(np.unique(pairs))
        changes = log_changes(frames, pairs, max(self._matcher.size), self._visible)
        works = zip(self.t_us[pairs].tolist(), changes, strict=True)
        return in_threads(lambda work: self._compare(*work), works, self.threads)

    def _compare(self, span_us: list[int], change: Array) -> Array:
        events = cv2.remap(self._sums.between(*span_us, True), self._places, None, cv2.INTER_LINEAR)
        return self._matcher.products(compress(events, 3) * self._visible, self._sign * change)

    def about_each_sample(self) -> Iterator[Array]:
        """The products of the pair before it and of the pair after it, added up."""
        nothing = self._matcher.no_products()
        pairs = np.arange(len(self.t_us) - 1)[:, None] + np.array([0, 1])
        intervals_us = np.diff(self.t_us)
        is_close = intervals_us < 2.5 * np.median(intervals_us) if len(pairs) else np.empty(0, bool)
        found = self.products(pairs[is_close])
        between = (next(found) if close else nothing for close in is_close)
        return (before + after for before, after in pairwise(chain([nothing], between, [nothing])))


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
    calibration, direction = own.samples.calibration.read(), own.samples.info.read()["check"].get("direction")
    if direction is None:
        out.info.write({"corrected": False})
        return
    size, stated = calibration.grid_size, calibration.epipole()
    epipole = np.array([*direction, 0]) if stated is None else stated / mean_length_px(stated, size)
    matcher = Matcher(size, epipole, reach_px(size))
    pairs = _Pairs(streams, own, matcher, task.threads)
    chosen = choose_pairs(pairs.t_us, events_before(pairs.store), _SURVEY_PAIRS)
    fields = [matcher.field(products) for products in pairs.products(chosen)]
    found = survey(fields, epipole)
    source, depths = _depth_source(own, other, lidar, settings, task)
    law = None
    if depths:
        rows = chosen[:, 0] if len(chosen) else np.array([len(pairs.t_us) // 2])
        inverse = [inverse_depths(depth_m, matcher.points) for depth_m in depths(rows)]
        if law := DepthLaw.of(calibration):
            found = found.widened(law.shift_px(np.array(inverse), matcher.points))
        elif found.shows_parallax:
            law = DepthLaw.fitted(fields, inverse)
    if not found.shows_parallax:
        out.info.write({"corrected": False})
        return
    frames = own.samples.table.read()["frame"].tolist()
    with out.table.writer(len(frames)) as writer:
        measured = _fields(matcher, pairs, found, law, depths, _DEPTH_WEIGHTS.get(source, 0))
        for frame, field in task.counting(zip(frames, measured, strict=True), len(frames)):
            writer.add(frame, out.packed(field))
    info = {"corrected": True, "size": size, "epipole": epipole, "direction": direction}
    out.info.write(info | {"low_px": found.low_px, "high_px": found.high_px, "depth": source if law else None})
    task.notes.remark(
        f"Parallax of {found.low_px:.1f} to {found.high_px:.1f} px is corrected, by the events"
        f"{f' and the {source} depth' if law else ''}."
    )
    if lidar and stated is None:
        task.notes.unchecked(
            "Depth and flow are seen from the frame camera, and the images from the event camera, so near edges differ "
            f"by up to {found.most_px:.1f} px. Give `event_T_frame` in the calibration, as a checkerboard does."
        )


def _depth_source(
    own: StereoSide, other: StereoSide | None, lidar: LidarDepthInputs | None, settings: ParallaxSettings, task: Task
) -> tuple[str | None, Depths | None]:
    if lidar and settings.lidar:
        return "LiDAR", from_lidar(lidar, own.samples, settings.lidar, task)
    if other:
        return "stereo", from_stereo(own, other, settings.side == "right")
    return None, None


def _fields(
    matcher: Matcher, pairs: _Pairs, found: ParallaxSurvey, law: DepthLaw | None, depths: Depths | None, weight: float
) -> Iterator[Field]:
    rows, expected_px = np.arange(len(pairs.t_us)), found.expected_px(matcher.points)
    from_depth: Iterator[Array | None] = repeat(None, len(rows))
    if law and depths:
        from_depth = (law.shift_px(inverse_depths(depth_m, matcher.points), matcher.points) for depth_m in depths(rows))
    works = zip(pairs.about_each_sample(), from_depth, strict=True)
    return in_threads(lambda work: matcher.field(work[0], expected_px, work[1], weight), works, pairs.threads)
