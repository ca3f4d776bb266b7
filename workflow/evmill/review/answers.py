"""Describes a sequence, a frame or a followed object to the review page, as JSON values."""

from typing import Any

import numpy as np
import pandas as pd

from evmill.artifacts.labels import Detections
from evmill.dataset.sample import at_frame
from evmill.inputs.boxes.corrections_file import Box
from evmill.labels.quality.flags import FLAGS
from evmill.labels.reviewing.following import SampleEvidence, follow
from evmill.labels.table import BOX
from evmill.layout import BUILD
from evmill.review.boxes import rounded
from evmill.review.doubts import described_tracks
from evmill.review.session import Session

_FOLLOWED_SAMPLES = 150
"""An object is followed this far each way, so that the reviewer waits seconds. Shift+N carries it on."""


def sequence_answer(session: Session, with_tracks: bool) -> dict[str, Any]:
    """Describes a sequence: its samples, its kinds of picture, which frames are accepted, and perhaps its tracks."""
    samples = session.sequence.frames
    width, height = session.sequence.calibration.grid_size
    whole_grid = np.array([[-0.5, -0.5, width, height]])
    grid_in_raw_pixels = np.nan_to_num(session.raw.from_grid(whole_grid))[0]
    elapsed_us = samples["t_us"] - samples["t_us"].iloc[0]
    boxes = session.boxes.table()
    return {
        "name": session.sequence.name,
        "revision": session.revision,
        "size": session.raw.size,
        "grid": grid_in_raw_pixels.tolist(),
        "kinds": session.pictures.kinds,
        "frames": session.frames,
        "times_ms": (elapsed_us // 1000).tolist(),
        "flagged": samples["frame"][samples["flags"] != ""].tolist(),
        "accepted": [frame for frame, correction in session.corrections.items() if correction.is_whole],
        "tracks": described_tracks(boxes, session.times_us) if with_tracks else [],
        "usual_class": boxes["label"].mode()[0] if len(boxes) else None,
        "unfit": session.unfit_notes,
    }


def frame_answer(session: Session, frame: int) -> dict[str, Any]:
    """Describes one sample: its boxes and ignored regions in raw pixels, and its flags unless it is accepted."""
    sample = session.sequence[session.row(frame)]
    correction = session.corrections.get(frame)
    is_accepted = bool(correction and correction.is_whole)
    built = at_frame(session.built, frame)
    moving_by_track = dict(zip(built["track_id"].tolist(), built["moving"].tolist(), strict=True))

    boxes = []
    for shown in session.boxes.at(frame):
        moving = moving_by_track.get(shown.track) if shown.stated_moving is None else shown.stated_moving
        boxes.append(
            {"track": shown.track, "label": shown.label, "box": shown.box, "source": shown.source, "moving": moving}
        )
    return {
        "frame": frame,
        "revision": session.revision,
        "boxes": boxes,
        "regions": [region.box for region in session.ignored(frame)],
        "accepted": is_accepted,
        "labelled": sample.labelled,
        "flags": [] if is_accepted else _described_flags(session, frame, sample.flags, built),
    }


def followed_path(session: Session, frame: int, box: Box) -> dict[int, tuple[Box, float]]:
    """Follows a drawn box forwards and backwards, and gives the box and a score by frame. Nothing is stored."""
    stored = Detections(BUILD / Detections.name / session.sequence.name).boxes
    detections = pd.DataFrame(stored.read()) if stored.exists() else session.built[:0]
    start_row = session.row(frame)
    start = _evidence(session, detections, start_row)
    later_rows = range(start_row + 1, len(session.frames))
    earlier_rows = range(start_row - 1, -1, -1)

    path = {}
    for rows in (later_rows, earlier_rows):
        samples = (_evidence(session, detections, row) for row in rows[:_FOLLOWED_SAMPLES])
        for other_frame, found, score in follow(np.array(box), start, samples):
            if fitted := session.fitted(rounded(found)):
                path[other_frame] = fitted, round(score, 2)
    return path


def _evidence(session: Session, detections: pd.DataFrame, row: int) -> SampleEvidence:
    """Gathers what following an object needs of one sample: its pictures, its detections and its labelled boxes."""
    frame = session.frames[row]
    labelled = np.array([shown.box for shown in session.boxes.at(frame)]).reshape(-1, 4)
    pictures = session.pictures.for_following(row)
    detected = at_frame(detections, frame)[BOX].to_numpy()
    return SampleEvidence(frame, pictures, detected, labelled)


def _described_flags(session: Session, frame: int, names: list[str], built: pd.DataFrame) -> list[dict[str, Any]]:
    """Gives each flag's meaning, and the boxes that caused it. `built` has the frame's boxes of the last build."""
    if not names:
        return []

    unsure = at_frame(session.unsure, frame)
    unsure_boxes = unsure[BOX].to_numpy().round(1)
    has_class = (unsure["label"] != "").to_numpy()
    lacks_events = built["moving"] & (built["event_support"] == 0)
    unsupported_tracks = set(built["track_id"][lacks_events])
    places = {
        "unlabelled_motion": unsure_boxes[~has_class].tolist(),
        "doubtful_label": unsure_boxes[has_class].tolist(),
        "unsupported_label": [shown.box for shown in session.boxes.at(frame) if shown.track in unsupported_tracks],
    }
    return [{"name": name, "text": FLAGS.get(name, name), "places": places.get(name, [])} for name in names]
