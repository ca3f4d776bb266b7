"""Links detections into tracks, frame by frame.

Both trackers give every detection an id. Which tracks to keep is decided later.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import linear_sum_assignment

from evmill.arrays import Array
from evmill.geometry.boxes import centres, corners, from_corners, iou

FrameDetections = tuple[Array, Array]
"""The boxes and the scores of one examined frame."""

_SORT_FRAME_RATE = 30
"""At this frame rate, the library's SORT takes its patience as a plain number of frames."""
_FIRST_IOU = 0.2
"""A box with a high score, or any box for a new track, must overlap the track's forecast this much."""
_WEAK_IOU = 0.35
"""A box with a low score must overlap the forecast more, since it may be false."""
_REMATCH_IOU = 0.3
"""A box that fits no forecast must overlap a track's last box this much."""
_HISTORY = 3
"""A track's heading is taken from this many boxes before its last."""
_HEADING_WEIGHT = 0.2
"""Keeping to a track's heading is worth up to this much IoU, which decides between boxes that overlap alike."""
_JITTER_PX = 2
"""This is added to each length in a heading, so that a standing object's jitter does not count as a direction."""
_NEW_HITS = 2
"""A track with no more boxes than this is new, and may be a false one."""
_NEW_PATIENCE = 2
"""An unconfirmed track ends after missing more than this many frames."""
_FOUR_CORNERS = [[0, 1], [2, 1], [0, 3], [2, 3]]
"""These indices make a box's four corners from its left, top, right and bottom."""


def assign(similarity: Array, least: float) -> list[tuple[int, int]]:
    """Gives the best one-to-one pairs of a row and a column, among those whose similarity reaches `least`."""
    gains = np.where(similarity >= least, similarity - least + 1e-6, 0)
    rows, columns = linear_sum_assignment(gains, maximize=True)
    return [(row, column) for row, column in zip(rows, columns, strict=True) if similarity[row, column] >= least]


def track_sort(frames: Iterable[FrameDetections], patience: int) -> list[Array]:
    """Gives the track ids of each frame's boxes by SORT (Bewley et al.), from the `trackers` library.

    A track may miss `patience` frames.
    """
    import supervision
    from trackers import SORTTracker

    tracker = SORTTracker(patience, _SORT_FRAME_RATE, track_activation_threshold=0, minimum_consecutive_frames=1)
    ids_by_frame: list[Array] = []
    id_by_library_id: dict[int, int] = {}
    next_id = 0
    # The library names a track only at its second box. So a frame's unnamed boxes are kept, to be found again.
    unnamed_boxes = np.empty((0, 4))
    unnamed_ids = np.empty(0, np.int64)

    for boxes, scores in frames:
        library_ids = tracker.update(supervision.Detections(corners(boxes), confidence=scores)).tracker_id
        ids = np.array([id_by_library_id.get(number, -1) for number in library_ids.tolist()], np.int64)

        named_now = np.flatnonzero((library_ids >= 0) & (ids < 0))
        for row, column in assign(iou(boxes[named_now], unnamed_boxes), _FIRST_IOU):
            ids[named_now[row]] = unnamed_ids[column]
        for row in np.flatnonzero(ids < 0).tolist():
            ids[row] = next_id
            next_id += 1
        for row in named_now.tolist():
            id_by_library_id[int(library_ids[row])] = int(ids[row])

        ids_by_frame.append(ids)
        unnamed_boxes = boxes[library_ids < 0]
        unnamed_ids = ids[library_ids < 0]
    return ids_by_frame


@dataclass
class _KalmanTrack:
    """A track with a constant-velocity Kalman filter on each of its box's four sides, in pixels and frames."""

    number: int
    recent_boxes: list[Array]
    missed: int = 0
    """The number of frames since its last box."""
    hits: int = 1
    is_from_first_frame: bool = False
    state: Array = field(init=False)
    """The first row has the left, top, right and bottom, and the second row their velocities."""
    covariance: Array = field(default_factory=lambda: np.diag([1.0, 25.0]))
    """All four sides share it. It is in units of a detection's variance."""

    def __post_init__(self) -> None:
        self.state = np.stack([corners(self.recent_boxes[0]), np.zeros(4)])

    @property
    def is_new(self) -> bool:
        return self.hits <= _NEW_HITS

    @property
    def is_confirmed(self) -> bool:
        return not self.is_new or self.is_from_first_frame

    def has_ended(self, patience: int) -> bool:
        """Tells whether the track has missed too many frames to go on."""
        if not self.is_confirmed:
            patience = min(patience, _NEW_PATIENCE)
        return self.missed > patience

    def predict(self) -> Array:
        """Moves the track on by one frame, and gives its forecast box, which is at least 1 px wide and high."""
        transition = np.array([[1.0, 1], [0, 1]])
        process_noise = np.diag([0.3, 0.05])
        self.state = transition @ self.state
        self.covariance = transition @ self.covariance @ transition.T + process_noise
        self.missed += 1
        return np.maximum(from_corners(self.state[0]), [-np.inf, -np.inf, 1, 1])

    def update(self, box: Array) -> None:
        """Corrects the filter by the box that the track has in this frame."""
        gain = self.covariance[:, :1] / (self.covariance[0, 0] + 1)
        self.state = self.state + gain * (corners(box) - self.state[0])
        self.covariance = self.covariance - gain * self.covariance[0]
        self.recent_boxes = [*self.recent_boxes[-_HISTORY:], box]
        self.missed = 0
        self.hits += 1


@dataclass(frozen=True)
class _Association:
    """One round of matching between some of the tracks and some of a frame's boxes."""

    similarity: Array
    """Its shape is (tracks, boxes)."""
    least: float
    takes_track: Array
    takes_box: Array


def track_emot(
    frames: Iterable[FrameDetections], patience: int, high_score: float, motion_cues: bool = True
) -> list[Array]:
    """Gives the track ids of each frame's boxes by TUMTraf EMOT's tracker (section IV-B).

    That is ByteTrack's two associations with Hybrid-SORT's motion cues. The `trackers` library has ByteTrack, but no
    way to put those cues into its cost. A track may miss `patience` frames.
    """
    tracks: list[_KalmanTrack] = []
    ids_by_frame: list[Array] = []
    next_id = 0
    for boxes, scores in frames:
        forecasts = np.array([track.predict() for track in tracks]).reshape(-1, 4)
        ids = np.full(len(boxes), -1, np.int64)
        for association in _associations(tracks, forecasts, boxes, scores, high_score, motion_cues):
            _match(association, tracks, boxes, ids)

        tracks = [track for track in tracks if not track.has_ended(patience)]
        for row in np.flatnonzero(ids < 0).tolist():
            tracks.append(_KalmanTrack(next_id, [boxes[row]], is_from_first_frame=not ids_by_frame))
            ids[row] = next_id
            next_id += 1
        ids_by_frame.append(ids)
    return ids_by_frame


def _associations(
    tracks: list[_KalmanTrack], forecasts: Array, boxes: Array, scores: Array, high_score: float, motion_cues: bool
) -> list[_Association]:
    """Gives the rounds of matching for one frame, the surest first."""
    is_confirmed = np.array([track.is_confirmed for track in tracks], bool)
    is_lost = np.array([track.missed > 1 for track in tracks], bool)
    is_high = scores > high_score
    every_box = np.ones(len(boxes), bool)

    overlap = iou(forecasts, boxes)
    preference = overlap
    if motion_cues:
        preference = overlap + _HEADING_WEIGHT * _heading_agreement(tracks, boxes) * scores
    # The overlap alone says which pairs may match. The added 1 keeps them all above the round's least similarity.
    gated = np.where(overlap >= _FIRST_IOU, 1 + preference, 0)
    associations = [
        _Association(gated, 0.5, is_confirmed, is_high),
        _Association(overlap, _WEAK_IOU, is_confirmed & ~is_lost, ~is_high),
        _Association(overlap, _FIRST_IOU, ~is_confirmed, every_box),
    ]
    if not motion_cues:
        return associations

    # Where the filter has run off, the last box is the better guide.
    last_boxes = np.array([track.recent_boxes[-1] for track in tracks]).reshape(-1, 4)
    every_track = np.ones(len(tracks), bool)
    associations.append(_Association(iou(last_boxes, boxes), _REMATCH_IOU, every_track, is_high))

    # A new track has no velocity yet, so a fast small object may not overlap its last box.
    is_new = np.array([track.is_new for track in tracks], bool)
    wide_overlap = iou(_doubled(last_boxes), _doubled(boxes))
    associations.append(_Association(wide_overlap, _REMATCH_IOU, is_new, is_high))
    return associations


def _match(association: _Association, tracks: list[_KalmanTrack], boxes: Array, ids: Array) -> None:
    """Pairs the tracks and the boxes that are still free. It updates those tracks, and writes their ids into `ids`."""
    is_free = np.array([track.missed > 0 for track in tracks], bool)
    track_rows = np.flatnonzero(association.takes_track & is_free)
    box_rows = np.flatnonzero(association.takes_box & (ids < 0))
    similarity = association.similarity[np.ix_(track_rows, box_rows)]
    for row, column in assign(similarity, association.least):
        track = tracks[track_rows[row]]
        track.update(boxes[box_rows[column]])
        ids[box_rows[column]] = track.number


def _doubled(boxes: Array) -> Array:
    """Gives boxes of twice the width and height, about the same centres."""
    return np.hstack([centres(boxes) - boxes[:, 2:], 2 * boxes[:, 2:]])


def _heading_agreement(tracks: list[_KalmanTrack], boxes: Array) -> Array:
    """Tells how well each box continues the way that each track's four corners have been going.

    It is a mean cosine, from -1 to 1, of shape (tracks, boxes).
    """
    agreement = np.zeros((len(tracks), len(boxes)))
    targets = corners(boxes)[:, _FOUR_CORNERS]
    for row, track in enumerate(tracks):
        past = corners(np.array(track.recent_boxes))[:, _FOUR_CORNERS]
        heading = (past[-1] - past[:-1]).sum(axis=0)
        onward = targets - past[0]
        heading_px = np.linalg.norm(heading, axis=-1) + _JITTER_PX
        onward_px = np.linalg.norm(onward, axis=-1) + _JITTER_PX
        cosines = (heading * onward).sum(axis=-1) / (heading_px * onward_px)
        agreement[row] = cosines.mean(axis=-1)
    return agreement
