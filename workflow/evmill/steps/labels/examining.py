"""One pass over a sequence's samples: each box's movement and event support, and each sample's flags."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from evmill.arrays import Array
from evmill.engine.task import Task
from evmill.geometry.cuboids import CUBOID
from evmill.geometry.optical_flow import camera_moves
from evmill.geometry.rig import Calibration
from evmill.geometry.transforms import centre
from evmill.labels import movement, quality
from evmill.labels.exposure import exposure_flags
from evmill.labels.objects.points import ObjectPoints, Viewpoint
from evmill.labels.records import TrackRecord
from evmill.labels.table import BOX, box_table, join, named, rows_by_frame
from evmill.labels.visibility import occlusions


@dataclass(frozen=True)
class Findings:
    boxes: pd.DataFrame
    boxes_3d: pd.DataFrame
    flags: list[list[str]]
    unsure: pd.DataFrame
    """The places where an object may lack its box."""
    unlabelled_motion_share: float | None
    """Of the samples where it could be judged, if there are any."""


@dataclass
class Examiner:
    samples: dict[str, Array]
    calibration: Calibration
    exposure: dict[str, Array]
    is_repeat: Array
    grey_at: Callable[[int], Array] | None
    """By a sample's position."""
    fired_at: Callable[[int], Array] | None
    """By its time."""
    sightings: list[ObjectPoints | None]
    views: list[Viewpoint | None]
    """For each box, what the LiDAR saw."""

    def examine(self, boxes: pd.DataFrame, doubtful: pd.DataFrame, is_model_labelled: Array, task: Task) -> Findings:
        t_us, nothing = self.samples["t_us"], np.empty(0, np.int64)
        rows_of, doubts_of = rows_by_frame(boxes), rows_by_frame(doubtful)
        places, doubts = boxes[BOX].to_numpy(), doubtful[BOX].to_numpy()
        stated = boxes["stated_moving"].to_numpy(np.float64)
        support, flow = np.full(len(boxes), np.nan), np.zeros(len(boxes), movement.FLOW_DTYPE)
        open_shares = np.ones(len(boxes))
        flags, verdicts, moving_frames, motions = [], [], [], []
        is_unsure = np.zeros(len(doubtful), bool)
        for row, frame in enumerate(task.counting(self.samples["frame"].tolist(), len(t_us))):
            rows, names = rows_of.get(frame, nothing), self._sensor_flags(row)
            is_wanted = len(rows) or is_model_labelled[row]
            fired = self.fired_at(int(t_us[row])) if self.fired_at and is_wanted else None
            if fired is not None:
                support[rows] = movement.event_support(places[rows], fired)
            if np.isnan(stated[rows]).any():
                flow[rows] = self._flow(row, places[rows])
                open_shares[rows] = movement.open_shares(places[rows], self.calibration.grid_size)
            if is_model_labelled[row]:
                motion = self._unlabelled_motion(row, fired, places[rows])
                verdicts.append(None if motion is None else len(motion) > 0)
                if motion is not None and len(motion):
                    names.append("unlabelled_motion")
                    moving_frames += [frame] * len(motion)
                    motions += list(motion)
                own_doubts = doubts_of.get(frame, nothing)
                is_unsure[own_doubts] = quality.uncovered(doubts[own_doubts], places[rows], 0.5)
                if is_unsure[own_doubts].any():
                    names.append("doubtful_label")
            flags.append(names)
        boxes, boxes_3d = self._described(boxes.assign(event_support=support.round(4)), flow, open_shares)
        is_unsupported = boxes["moving"] & (boxes["event_support"] == 0) & (boxes["source"] != "corrected")
        for row in np.searchsorted(self.samples["frame"], boxes.loc[is_unsupported, "frame"].unique()):
            flags[row].append("unsupported_label")
        judged = [verdict for verdict in verdicts if verdict is not None]
        is_told = len(judged) > len(verdicts) / 2
        t_of = t_us[np.searchsorted(self.samples["frame"], moving_frames)]
        unsure = join([box_table(frame=moving_frames, t_us=t_of, **named(BOX, np.array(motions))), doubtful[is_unsure]])
        return Findings(boxes, boxes_3d, flags, unsure, round(float(np.mean(judged)), 4) if is_told else None)

    def _described(self, boxes: pd.DataFrame, flow: Array, open_shares: Array) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Fills in what each track's record says of its boxes. A file's own truncation and occlusion stay."""
        size, cuboids = self.calibration.grid_size, np.full((len(boxes), len(CUBOID)), np.nan)
        columns = {name: np.zeros(len(boxes)) for name in ("moving", "truncation", "distance_m", "speed_m_s")}
        for rows in boxes.groupby("track_id").indices.values():
            lidar = [self.sightings[row] for row in rows], [self.views[row] for row in rows]
            own, cuboids[rows] = TrackRecord(boxes.iloc[rows], flow[rows], open_shares[rows], *lidar).described(size)
            for name, values in own.items():
                columns[name][rows] = values
        estimated = pd.Series(columns.pop("truncation"), boxes.index)
        boxes = boxes.assign(**columns).astype({"moving": bool})
        boxes["truncation"] = boxes["truncation"].fillna(estimated).fillna(0)
        boxes["occlusion"] = boxes["occlusion"].fillna(pd.Series(occlusions(boxes, size), boxes.index))
        boxes = boxes.round(dict.fromkeys(("truncation", "occlusion", "distance_m", "speed_m_s"), 3))
        boxes_3d = boxes[["frame", "t_us", "track_id", "label"]].assign(
            **dict(zip(CUBOID, cuboids.round(4).T, strict=True))
        )
        return boxes, boxes_3d.dropna()

    def _sensor_flags(self, row: int) -> list[str]:
        names = exposure_flags(self.exposure["dark_share"][row], self.exposure["bright_share"][row])
        if self.is_repeat[row]:
            names = ["repeated_frame", *names]
        return ["missing_events", *names] if self.fired_at and self.samples["missing_events"][row] else names

    def _flow(self, row: int, boxes: Array) -> Array:
        other, t_us = self._partner(row), self.samples["t_us"]
        if self.grey_at is None or other == row:
            return np.zeros(len(boxes), movement.FLOW_DTYPE)
        seconds = (t_us[other] - t_us[row]) / 1e6
        return movement.flow_evidence(boxes, self.grey_at(row), self.grey_at(other), seconds, self._intrinsics)

    def _unlabelled_motion(self, row: int, fired: Array | None, boxes: Array) -> Array | None:
        """Gives the boxes of what moves without a label. A camera that moves sees motion everywhere, and gives None."""
        count = len(self.samples["t_us"])
        if fired is None:
            if self.grey_at is None or count < 3:
                return None
            middle = min(max(row, 1), count - 2)
            fired = quality.changed_pixels(*map(self.grey_at, (middle - 1, middle, middle + 1)))
        motion = quality.unlabelled_motion(fired, boxes)
        if not len(motion):
            return motion
        if self.grey_at:
            return None if camera_moves(self.grey_at(row), self.grey_at(self._partner(row))) else motion
        return None if quality.fills_the_image(fired) else motion

    def _partner(self, row: int) -> int:
        """The sample to measure movement against: a little later, else earlier, else the furthest that there is."""
        count = len(self.samples["t_us"])
        if row + self._gap < count:
            return row + self._gap
        if row > 0:
            return max(row - self._gap, 0)
        return count - 1

    @cached_property
    def _gap(self) -> int:
        steps_us = np.diff(self.samples["t_us"])
        return max(round(movement.BASELINE_US / np.median(steps_us)), 1) if len(steps_us) else 1

    @cached_property
    def _intrinsics(self) -> Array:
        """Without a calibrated lens, a normal one is near enough to tell rotation from travel."""
        placed = self.calibration.grid_camera()
        if placed and placed[0].K is not None:
            return placed[0].K
        (cx, cy), focal_px = centre(self.calibration.grid_size), 0.8 * self.calibration.grid_size[0]
        return np.array([[focal_px, 0, cx], [0, focal_px, cy], [0, 0, 1]])
