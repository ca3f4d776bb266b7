"""Finds each box's movement and event support, and each sample's flags, in one pass over a sequence."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np
import pandas as pd

from evmill.arrays import Array, Size
from evmill.geometry.cuboids import CUBOID
from evmill.labels.detectors.sampling import automatic_stride
from evmill.labels.motion import movement
from evmill.labels.motion.picture_motion import PictureMotion
from evmill.labels.objects.points import ObjectPoints, Viewpoint
from evmill.labels.quality.exposure import exposure_flags
from evmill.labels.quality.unlabelled import uncovered
from evmill.labels.records import TrackRecord
from evmill.labels.table import BOX, box_table, join, named, rows_by_frame
from evmill.labels.visibility import occlusions
from evmill.threads import in_threads

_MOST_COVERED = 0.5
"""If labels cover this share of a doubtful detection, it is taken for an object that has its label."""

_NO_ROWS = np.empty(0, np.int64)
"""The box rows of a sample that has no boxes."""


@dataclass(frozen=True)
class Findings:
    """Holds what the examination found in a sequence."""

    boxes: pd.DataFrame
    boxes_3d: pd.DataFrame
    flags: list[list[str]]
    """For each sample, the names of its flags."""
    unsure: pd.DataFrame
    """The places where an object may lack its box."""
    unlabelled_motion_share: float | None
    """The share of the judged samples in which something moves without a label. None if too few could be judged."""


@dataclass
class SampleCheck:
    """Holds one sample's boxes, and gathers what its frame and events say about them."""

    row: int
    """The sample's row in the table of samples."""
    box_rows: Array
    """The rows of its boxes in the table of boxes."""
    boxes: Array
    is_model_labelled: bool
    needs_flow: bool
    """False if a file states for each of the boxes whether it moves."""
    fired: Array | None
    """The mask of the pixels that fired. It is let go once the sample has been examined."""
    support: Array | None = None
    """The share of each box's pixels that fired, or None without events."""
    flow: Array | None = None
    """Each box's `FLOW_DTYPE`, or None if the flow was not measured at this sample."""
    open_shares: Array | None = None
    """The share of each box that no nearer box covers, or None if the sample needs no flow."""
    unlabelled: Array | None = None
    """The boxes of what moves without a label, or None where that cannot be judged."""


@dataclass(frozen=True)
class LidarSightings:
    """Holds, for each box, the LiDAR's points in it and the camera's pose. Each is None where it is unknown."""

    points: list[ObjectPoints | None]
    views: list[Viewpoint | None]


@dataclass(frozen=True)
class Examiner:
    """Holds what a sequence's sensors show, and examines boxes against that."""

    samples: dict[str, Array]
    size: Size
    exposure: dict[str, Array]
    is_repeat: Array
    pictures: PictureMotion
    fired_at: Callable[[int], Array] | None
    """Gives the mask of the pixels that fired around a time. It is None without an event camera."""
    lidar: LidarSightings

    def examine(
        self,
        boxes: pd.DataFrame,
        doubtful: pd.DataFrame,
        is_model_labelled: Array,
        threads: int,
        counting: Callable[[Iterable[SampleCheck], int], Iterable[SampleCheck]],
    ) -> Findings:
        """Describes the boxes and flags the samples. `counting` passes the samples on, and shows the progress."""
        runs = self._runs(boxes, is_model_labelled)
        examined_runs = in_threads(self._examine_run, runs, threads)
        sample_count = len(is_model_labelled)
        checks = list(counting(chain.from_iterable(examined_runs), sample_count))

        boxes = boxes.assign(event_support=_support_of_each_box(boxes, checks))
        boxes, boxes_3d = self._described(boxes, checks)
        doubtful = doubtful[self._lacks_label(doubtful, checks)]
        unlabelled = self._unlabelled_boxes(checks)

        flags = [self._sensor_flags(check.row) for check in checks]
        self._add_flag(flags, "unlabelled_motion", unlabelled)
        self._add_flag(flags, "doubtful_label", doubtful)
        self._add_flag(flags, "unsupported_label", _unsupported(boxes))

        unsure = join([unlabelled, doubtful])
        return Findings(boxes, boxes_3d, flags, unsure, _unlabelled_share(checks))

    def _runs(self, boxes: pd.DataFrame, is_model_labelled: Array) -> Iterator[list[SampleCheck]]:
        """Groups the samples into runs that share one measurement of optical flow, made at the run's first sample.

        A run lasts about a tenth of a second, since a track's flow is pooled over far longer. A new track ends it.
        """
        most_samples = automatic_stride(self.samples["t_us"])
        track_ids = boxes["track_id"].to_numpy()

        run: list[SampleCheck] = []
        for check in self._new_checks(boxes, is_model_labelled):
            if len(run) == most_samples or (run and not _can_share_flow(run[0], check, track_ids)):
                yield run
                run = []
            run.append(check)
        if run:
            yield run

    def _new_checks(self, boxes: pd.DataFrame, is_model_labelled: Array) -> Iterator[SampleCheck]:
        """Yields each sample's boxes and events. Events are read only where there is something to examine."""
        box_rows_by_frame = rows_by_frame(boxes)
        places = boxes[BOX].to_numpy()
        is_stated = boxes["stated_moving"].notna().to_numpy()

        for row, frame in enumerate(self.samples["frame"].tolist()):
            box_rows = box_rows_by_frame.get(frame, _NO_ROWS)
            needs_events = len(box_rows) > 0 or is_model_labelled[row]
            yield SampleCheck(
                row=row,
                box_rows=box_rows,
                boxes=places[box_rows],
                is_model_labelled=is_model_labelled[row],
                needs_flow=not is_stated[box_rows].all(),
                fired=self._fired(row) if needs_events else None,
            )

    def _fired(self, row: int) -> Array | None:
        """Gives the mask of the pixels that fired around a sample, or None without an event camera."""
        if self.fired_at is None:
            return None
        return self.fired_at(int(self.samples["t_us"][row]))

    def _examine_run(self, run: list[SampleCheck]) -> list[SampleCheck]:
        """Fills in the checks of one run, and gives them back."""
        first = run[0]
        if first.needs_flow:
            first.flow = self.pictures.flow(first.row, first.boxes)
        travels = first.flow is not None and bool(first.flow["camera_travels"].any())

        for check in run:
            if check.fired is not None:
                check.support = movement.event_support(check.boxes, check.fired)
            if check.needs_flow:
                check.open_shares = movement.open_shares(check.boxes, self.size)
            if check.is_model_labelled:
                check.unlabelled = self.pictures.unlabelled(check.row, check.fired, check.boxes, travels)
            check.fired = None
        return run

    def _described(self, boxes: pd.DataFrame, checks: list[SampleCheck]) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Gives the boxes with what each track's record says of them, and the table of their 3D boxes.

        The truncation and occlusion that a label file states are kept.
        """
        columns, cuboids = self._describe_tracks(boxes, checks)
        truncation = pd.Series(columns.pop("truncation"), boxes.index)
        boxes = boxes.assign(**columns).astype({"moving": bool})
        boxes["truncation"] = boxes["truncation"].fillna(truncation).fillna(0)

        occlusion = pd.Series(occlusions(boxes, self.size), boxes.index)
        boxes["occlusion"] = boxes["occlusion"].fillna(occlusion)
        boxes = boxes.round({"truncation": 3, "occlusion": 3, "distance_m": 3, "speed_m_s": 3})

        shapes = pd.DataFrame(cuboids.round(4), boxes.index, list(CUBOID))
        boxes_3d = boxes[["frame", "t_us", "track_id", "label"]].join(shapes)
        return boxes, boxes_3d.dropna()

    def _describe_tracks(self, boxes: pd.DataFrame, checks: list[SampleCheck]) -> tuple[dict[str, Array], Array]:
        """Gives the columns and cuboids of `TrackRecord.described` for all tracks, in the order of the boxes."""
        flow = _flow_of_each_box(boxes, checks)
        open_shares = _open_share_of_each_box(boxes, checks)

        columns = {name: np.zeros(len(boxes)) for name in ("moving", "truncation", "distance_m", "speed_m_s")}
        cuboids = np.full((len(boxes), len(CUBOID)), np.nan)
        for rows in boxes.groupby("track_id").indices.values():
            points = [self.lidar.points[row] for row in rows]
            views = [self.lidar.views[row] for row in rows]
            record = TrackRecord(boxes.iloc[rows], flow[rows], open_shares[rows], points, views)
            track_columns, track_cuboids = record.described(self.size)

            cuboids[rows] = track_cuboids
            for name, values in track_columns.items():
                columns[name][rows] = values
        return columns, cuboids

    def _lacks_label(self, doubtful: pd.DataFrame, checks: list[SampleCheck]) -> Array:
        """Tells for each doubtful detection whether no label covers it, in a sample that no person has checked."""
        doubtful_rows_by_frame = rows_by_frame(doubtful)
        places = doubtful[BOX].to_numpy()

        lacks_label = np.zeros(len(doubtful), bool)
        for frame, check in zip(self.samples["frame"].tolist(), checks, strict=True):
            if check.is_model_labelled and frame in doubtful_rows_by_frame:
                rows = doubtful_rows_by_frame[frame]
                lacks_label[rows] = uncovered(places[rows], check.boxes, _MOST_COVERED)
        return lacks_label

    def _unlabelled_boxes(self, checks: list[SampleCheck]) -> pd.DataFrame:
        """Gives the table of the boxes around what moves without a label."""
        rows: list[int] = []
        places: list[Array] = []
        for check in checks:
            if check.unlabelled is None:
                continue
            for place in check.unlabelled:
                rows.append(check.row)
                places.append(place)

        frames = self.samples["frame"][rows]
        t_us = self.samples["t_us"][rows]
        return box_table(frame=frames, t_us=t_us, **named(BOX, np.array(places)))

    def _sensor_flags(self, row: int) -> list[str]:
        """Gives the names of a sample's flags that do not depend on its labels."""
        names = []
        if self.fired_at and self.samples["missing_events"][row]:
            names.append("missing_events")
        if self.is_repeat[row]:
            names.append("repeated_frame")

        dark_share = self.exposure["dark_share"][row]
        bright_share = self.exposure["bright_share"][row]
        return names + exposure_flags(dark_share, bright_share)

    def _add_flag(self, flags: list[list[str]], name: str, boxes: pd.DataFrame) -> None:
        """Flags the samples that have one of these boxes."""
        for row in np.searchsorted(self.samples["frame"], boxes["frame"].unique()):
            flags[row].append(name)


def _can_share_flow(first: SampleCheck, later: SampleCheck, track_ids: Array) -> bool:
    """Tells whether the flow that is measured at one sample can stand for all boxes of a later sample."""
    is_measured = np.isin(track_ids[later.box_rows], track_ids[first.box_rows])
    return bool(is_measured.all()) and later.needs_flow == first.needs_flow


def _support_of_each_box(boxes: pd.DataFrame, checks: list[SampleCheck]) -> Array:
    """Gives each box's event support, which is NaN without an event camera."""
    support = np.full(len(boxes), np.nan)
    for check in checks:
        if check.support is not None:
            support[check.box_rows] = check.support
    return support.round(4)


def _open_share_of_each_box(boxes: pd.DataFrame, checks: list[SampleCheck]) -> Array:
    """Gives the share of each box that no nearer box covers, or 1 where that was not measured."""
    open_shares = np.ones(len(boxes))
    for check in checks:
        if check.open_shares is not None:
            open_shares[check.box_rows] = check.open_shares
    return open_shares


def _flow_of_each_box(boxes: pd.DataFrame, checks: list[SampleCheck]) -> Array:
    """Gives each box the flow that was last measured for its track. A sample that needs no flow gets zeros."""
    flow = np.zeros(len(boxes), movement.FLOW_DTYPE)
    source_rows = np.full(len(boxes), np.nan)
    for check in checks:
        if check.flow is not None:
            flow[check.box_rows] = check.flow
        if check.flow is not None or not check.needs_flow:
            source_rows[check.box_rows] = check.box_rows

    # A box without a flow of its own takes that of the box before it in its track.
    track_ids = boxes["track_id"].to_numpy()
    filled_rows = pd.Series(source_rows).groupby(track_ids).ffill()
    return np.asarray(flow[filled_rows.to_numpy(np.int64)])


def _unsupported(boxes: pd.DataFrame) -> pd.DataFrame:
    """Gives the boxes that move without causing events, and that no person has corrected."""
    lacks_events = boxes["event_support"] == 0
    is_corrected = boxes["source"] == "corrected"
    return boxes[boxes["moving"] & lacks_events & ~is_corrected]


def _unlabelled_share(checks: list[SampleCheck]) -> float | None:
    """Gives the share of the judged samples in which something moves without a label.

    Only model-labelled samples are judged. Unless more than half of them could be, this gives None.
    """
    model_labelled = [check for check in checks if check.is_model_labelled]
    has_motion = []
    for check in model_labelled:
        if check.unlabelled is not None:
            has_motion.append(len(check.unlabelled) > 0)

    if len(has_motion) <= len(model_labelled) / 2:
        return None
    return round(float(np.mean(has_motion)), 4)
