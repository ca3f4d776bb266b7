"""Links detections into tracks. Both trackers give every detection an id; which tracks to keep is decided later."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import linear_sum_assignment

from evmill.arrays import Array
from evmill.geometry.boxes import centres, corners, from_corners, iou

Frame = tuple[Array, Array]
"""The boxes and scores of one examined frame."""

_HISTORY = 3
_DIRECTION_WEIGHT = 0.2
_FIRST_IOU, _SECOND_IOU, _REMATCH_IOU = 0.2, 0.35, 0.3
_CORNER_PAIRS = [[0, 1], [2, 1], [0, 3], [2, 3]]


def assign(similarity: Array, least: float) -> list[tuple[int, int]]:
    """The best one-to-one pairs among those that reach `least`."""
    rows, columns = linear_sum_assignment(np.where(similarity >= least, similarity - least + 1e-6, 0), maximize=True)
    return [(row, column) for row, column in zip(rows, columns, strict=True) if similarity[row, column] >= least]


def track_sort(frames: Iterable[Frame], patience: int) -> list[Array]:
    """SORT (Bewley et al.), from the `trackers` library."""
    import supervision
    from trackers import SORTTracker

    tracker = SORTTracker(patience, 30, track_activation_threshold=0, minimum_consecutive_frames=1)
    ids: list[Array] = []
    known: dict[int, int] = {}
    count, previous, newborn = 0, np.empty((0, 4)), np.empty(0, int)
    for boxes, scores in frames:
        given = tracker.update(supervision.Detections(corners(boxes), confidence=scores)).tracker_id
        own = np.array([known.get(number, -1) for number in given.tolist()], np.int64)
        # The library names a track only at its second box, so the first is found again here.
        named_now = np.flatnonzero((given >= 0) & (own < 0))
        for row, column in assign(iou(boxes[named_now], previous[newborn]), 0.2):
            own[named_now[row]] = ids[-1][newborn[column]]
        unnamed = np.flatnonzero(own < 0)
        own[unnamed], count = count + np.arange(len(unnamed)), count + len(unnamed)
        known |= dict(zip(given[named_now].tolist(), own[named_now].tolist(), strict=True))
        ids.append(own)
        previous, newborn = boxes, np.flatnonzero(given < 0)
    return ids


@dataclass
class _Track:
    """A constant-velocity Kalman filter on each of the box's four sides; all four share one covariance."""

    number: int
    seen: list[Array]
    missed: int = 0
    hits: int = 1
    is_from_start: bool = False
    state: Array = field(init=False)
    covariance: Array = field(default_factory=lambda: np.diag([1.0, 25.0]))

    def __post_init__(self) -> None:
        self.state = np.stack([corners(self.seen[0]), np.zeros(4)])

    @property
    def is_active(self) -> bool:
        return self.hits > 2 or self.is_from_start

    def predict(self) -> Array:
        step = np.array([[1.0, 1], [0, 1]])
        self.state, self.missed = step @ self.state, self.missed + 1
        self.covariance = step @ self.covariance @ step.T + np.diag([0.3, 0.05])
        return np.maximum(from_corners(self.state[0]), [-np.inf, -np.inf, 1, 1])

    def update(self, box: Array) -> None:
        gain = self.covariance[:, :1] / (self.covariance[0, 0] + 1)
        self.state = self.state + gain * (corners(box) - self.state[0])
        self.covariance = self.covariance - gain * self.covariance[0]
        self.seen, self.missed, self.hits = [*self.seen[-_HISTORY:], box], 0, self.hits + 1


def track_emot(frames: Iterable[Frame], patience: int, high_score: float, motion_cues: bool = True) -> list[Array]:
    """TUMTraf EMOT's tracker (section IV-B): ByteTrack's two associations with Hybrid-SORT's motion cues.

    `trackers` has ByteTrack, but no way to put those cues into its cost.
    """
    tracks: list[_Track] = []
    ids, count = list[Array](), 0
    for boxes, scores in frames:
        overlap = iou(np.array([track.predict() for track in tracks]).reshape(-1, 4), boxes)
        is_high, is_active = scores > high_score, np.array([track.is_active for track in tracks], bool)
        is_lost = np.array([track.missed > 1 for track in tracks], bool)
        is_new = np.array([track.hits <= 2 for track in tracks], bool)
        everyone = np.ones(len(tracks), bool)
        first = overlap + _DIRECTION_WEIGHT * _heading_agreement(tracks, boxes) * scores if motion_cues else overlap
        rounds = [
            (np.where(overlap >= _FIRST_IOU, 1 + first, 0), is_active, is_high, 0.5),
            (overlap, is_active & ~is_lost, ~is_high, _SECOND_IOU),
            (overlap, ~is_active, np.ones_like(is_high), _FIRST_IOU),
        ]
        if motion_cues:  # where the filter has run off, the last observation is the better guide
            last = np.array([track.seen[-1] for track in tracks]).reshape(-1, 4)
            rounds.append((iou(last, boxes), everyone, is_high, _REMATCH_IOU))
            rounds.append((iou(_widened(last), _widened(boxes)), is_new, is_high, _REMATCH_IOU))
        own = np.full(len(boxes), -1, np.int64)
        for similarity, may_match, is_offered, least in rounds:
            is_free = np.array([track.missed > 0 for track in tracks], bool)
            rows, columns = np.flatnonzero(may_match & is_free), np.flatnonzero(is_offered & (own < 0))
            for row, column in assign(similarity[np.ix_(rows, columns)], least):
                tracks[rows[row]].update(boxes[columns[column]])
                own[columns[column]] = tracks[rows[row]].number
        tracks = [track for track in tracks if track.missed <= (patience if track.is_active else min(patience, 2))]
        for column in np.flatnonzero(own < 0).tolist():
            tracks.append(_Track(count, [boxes[column]], is_from_start=not ids))
            own[column], count = count, count + 1
        ids.append(own)
    return ids


def _widened(boxes: Array) -> Array:
    """A new track has no velocity yet, so a fast small object may not overlap its last box."""
    return np.hstack([centres(boxes) - boxes[:, 2:], 2 * boxes[:, 2:]])


def _heading_agreement(tracks: list[_Track], boxes: Array) -> Array:
    """From -1 to 1: whether reaching each box continues the way that the track's four corners have been going."""
    agreement = np.zeros((len(tracks), len(boxes)))
    targets = corners(boxes)[:, _CORNER_PAIRS]
    for row, track in enumerate(tracks):
        past = corners(np.array(track.seen))[:, _CORNER_PAIRS]
        heading, onward = (past[-1] - past[:-1]).sum(axis=0), targets - past[0]
        # The added pixels keep a standing object's jitter from counting as a direction.
        lengths = (np.linalg.norm(heading, axis=-1) + 2) * (np.linalg.norm(onward, axis=-1) + 2)
        agreement[row] = ((heading * onward).sum(axis=-1) / lengths).mean(axis=-1)
    return agreement
