"""One pass over a sequence's samples, which finds each box's movement and event support, and each sample's flags."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np
import pandas as pd

from evmill.arrays import Array, Size
from evmill.geometry.cuboids import CUBOID
from evmill.labels import movement, quality
from evmill.labels.detectors.sampling import automatic_stride
from evmill.labels.exposure import exposure_flags
from evmill.labels.objects.points import ObjectPoints, Viewpoint
from evmill.labels.picture_motion import PictureMotion
from evmill.labels.records import TrackRecord
from evmill.labels.table import BOX, box_table, join, named, rows_by_frame
from evmill.labels.visibility import occlusions
from evmill.threads import in_threads

_MOST_COVERED = 0.5
"""A doubtful detection is no news if labels cover this share of it."""
_NO_ROWS = np.empty(0, np.int64)


@dataclass(frozen=True)
class Findings:
    """What the examination found in a sequence."""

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
    """One sample's boxes, and what its pictures say about them."""

    row: int
    box_rows: Array
    boxes: Array
    is_model_labelled: bool
    needs_flow: bool
    """False if a file states for each of the boxes whether it moves."""
    fired: Array | None
    """The mask of the pixels that fired. It is let go once the sample has been examined."""
    support: Array | None = None
    flow: Array | None = None
    open_shares: Array | None = None
    unlabelled: Array | None = None
    """The boxes of what moves without a label, or None where that cannot be judged."""


@dataclass(frozen=True)
class LidarSightings:
    """For each box, what the LiDAR saw in it and from where. Both are None where it saw nothing."""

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
        runs = in_threads(self._examine_run, self._runs(boxes, is_model_labelled), threads)
        checks = list(counting(chain.from_iterable(runs), len(is_model_labelled)))
        boxes, boxes_3d = self._described(boxes, checks)
        doubtful = doubtful[self._lacks_label(doubtful, checks)]

        flags = [self._sensor_flags(check.row) for check in checks]
        unlabelled = self._unlabelled_boxes(checks)
        is_unsupported = boxes["moving"] & (boxes["event_support"] == 0) & (boxes["source"] != "corrected")
        self._add_flag(flags, "unlabelled_motion", unlabelled)
        self._add_flag(flags, "doubtful_label", doubtful)
        self._add_flag(flags, "unsupported_label", boxes[is_unsupported])
        return Findings(boxes, boxes_3d, flags, join([unlabelled, doubtful]), _unlabelled_share(checks))

    def _runs(self, boxes: pd.DataFrame, is_model_labelled: Array) -> Iterator[list[SampleCheck]]:
        """Groups the samples into runs that share one measurement of optical flow, made at the run's first sample.

        A run lasts about a tenth of a second, since a track's flow is pooled over far longer. A new track ends it.
        """
        t_us = self.samples["t_us"]
        longest = automatic_stride(t_us)
        rows_of = rows_by_frame(boxes)
        places = boxes[BOX].to_numpy()
        tracks = boxes["track_id"].to_numpy()
        is_stated = boxes["stated_moving"].notna().to_numpy()

        run: list[SampleCheck] = []
        for row, frame in enumerate(self.samples["frame"].tolist()):
            rows = rows_of.get(frame, _NO_ROWS)
            is_wanted = len(rows) or is_model_labelled[row]
            fired = self.fired_at(int(t_us[row])) if self.fired_at and is_wanted else None
            check = SampleCheck(row, rows, places[rows], is_model_labelled[row], not is_stated[rows].all(), fired)
            if run:
                has_new_track = not np.isin(tracks[rows], tracks[run[0].box_rows]).all()
                if len(run) == longest or has_new_track or check.needs_flow != run[0].needs_flow:
                    yield run
                    run = []
            run.append(check)
        if run:
            yield run

    def _examine_run(self, run: list[SampleCheck]) -> list[SampleCheck]:
        first = run[0]
        if first.needs_flow:
            first.flow = self.pictures.flow(first.row, first.boxes)
        for check in run:
            if check.fired is not None:
                check.support = movement.event_support(check.boxes, check.fired)
            if check.needs_flow:
                check.open_shares = movement.open_shares(check.boxes, self.size)
            if check.is_model_labelled:
                check.unlabelled = self.pictures.unlabelled(check.row, check.fired, check.boxes)
            check.fired = None
        return run

    def _described(self, boxes: pd.DataFrame, checks: list[SampleCheck]) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Gives the boxes with what each track's record says of them, and their 3D boxes.

        A file's own truncation and occlusion stay.
        """
        count = len(boxes)
        support = np.full(count, np.nan)
        open_shares = np.ones(count)
        for check in checks:
            if check.support is not None:
                support[check.box_rows] = check.support
            if check.open_shares is not None:
                open_shares[check.box_rows] = check.open_shares
        boxes = boxes.assign(event_support=support.round(4))
        flow = _flow_of_each_box(boxes, checks)

        cuboids = np.full((count, len(CUBOID)), np.nan)
        columns = {name: np.zeros(count) for name in ("moving", "truncation", "distance_m", "speed_m_s")}
        for rows in boxes.groupby("track_id").indices.values():
            points = [self.lidar.points[row] for row in rows]
            views = [self.lidar.views[row] for row in rows]
            record = TrackRecord(boxes.iloc[rows], flow[rows], open_shares[rows], points, views)
            described, cuboids[rows] = record.described(self.size)
            for name, values in described.items():
                columns[name][rows] = values

        truncation = pd.Series(columns.pop("truncation"), boxes.index)
        boxes = boxes.assign(**columns).astype({"moving": bool})
        boxes["truncation"] = boxes["truncation"].fillna(truncation).fillna(0)
        boxes["occlusion"] = boxes["occlusion"].fillna(pd.Series(occlusions(boxes, self.size), boxes.index))
        boxes = boxes.round(dict.fromkeys(("truncation", "occlusion", "distance_m", "speed_m_s"), 3))
        shapes = pd.DataFrame(cuboids.round(4), boxes.index, list(CUBOID))
        boxes_3d = boxes[["frame", "t_us", "track_id", "label"]].join(shapes)
        return boxes, boxes_3d.dropna()

    def _lacks_label(self, doubtful: pd.DataFrame, checks: list[SampleCheck]) -> Array:
        """Tells for each doubtful detection whether no label covers it, in a sample that no person has checked."""
        lacks = np.zeros(len(doubtful), bool)
        rows_of = rows_by_frame(doubtful)
        places = doubtful[BOX].to_numpy()
        for frame, check in zip(self.samples["frame"].tolist(), checks, strict=True):
            if check.is_model_labelled and frame in rows_of:
                rows = rows_of[frame]
                lacks[rows] = quality.uncovered(places[rows], check.boxes, _MOST_COVERED)
        return lacks

    def _unlabelled_boxes(self, checks: list[SampleCheck]) -> pd.DataFrame:
        rows: list[int] = []
        places: list[Array] = []
        for check in checks:
            if check.unlabelled is not None:
                rows += [check.row] * len(check.unlabelled)
                places += list(check.unlabelled)
        frames = self.samples["frame"][rows]
        return box_table(frame=frames, t_us=self.samples["t_us"][rows], **named(BOX, np.array(places)))

    def _sensor_flags(self, row: int) -> list[str]:
        names = []
        if self.fired_at and self.samples["missing_events"][row]:
            names.append("missing_events")
        if self.is_repeat[row]:
            names.append("repeated_frame")
        return names + exposure_flags(self.exposure["dark_share"][row], self.exposure["bright_share"][row])

    def _add_flag(self, flags: list[list[str]], name: str, boxes: pd.DataFrame) -> None:
        """Flags the samples that have one of these boxes."""
        for row in np.searchsorted(self.samples["frame"], boxes["frame"].unique()):
            flags[row].append(name)


def _flow_of_each_box(boxes: pd.DataFrame, checks: list[SampleCheck]) -> Array:
    """Gives each box the flow that was last measured for its track."""
    flow = np.zeros(len(boxes), movement.FLOW_DTYPE)
    measured_row = np.full(len(boxes), np.nan)
    for check in checks:
        if check.flow is not None:
            flow[check.box_rows] = check.flow
        if check.flow is not None or not check.needs_flow:
            measured_row[check.box_rows] = check.box_rows
    last_measured = pd.Series(measured_row).groupby(boxes["track_id"].to_numpy()).ffill()
    return np.asarray(flow[last_measured.to_numpy(np.int64)])


def _unlabelled_share(checks: list[SampleCheck]) -> float | None:
    """Gives the share of samples with unlabelled motion, if more than half of the model's could be judged."""
    asked = [check.unlabelled for check in checks if check.is_model_labelled]
    verdicts = [len(boxes) > 0 for boxes in asked if boxes is not None]
    if len(verdicts) <= len(asked) / 2:
        return None
    return round(float(np.mean(verdicts)), 4)
