"""What the review page is told of a sequence and of a frame, as JSON values."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from evmill.artifacts.labels import Detections
from evmill.dataset.sequence import at_frame
from evmill.inputs.boxes.corrections_file import Box
from evmill.labels.flags import FLAGS
from evmill.labels.reviewing.following import SampleEvidence, follow
from evmill.labels.table import BOX
from evmill.layout import BUILD
from evmill.review.boxes import rounded
from evmill.review.doubts import described_tracks
from evmill.review.session import Session

_FOLLOWED_SAMPLES = 150
"""An object is followed this far each way, so that the reviewer waits seconds. Shift+N carries it on."""


def sequence_answer(session: Session, with_tracks: bool) -> dict[str, Any]:
    frames, calibration = session.sequence.frames, session.sequence.calibration
    grid = session.raw.from_grid(np.array([[-0.5, -0.5, *calibration.grid_size]]))
    boxes = session.boxes.table()
    return {
        "name": session.sequence.name,
        "revision": session.revision,
        "size": session.raw.size,
        "grid": np.nan_to_num(grid)[0].tolist(),
        "kinds": session.pictures.kinds,
        "frames": session.frames,
        "times_ms": ((frames["t_us"] - frames["t_us"].iloc[0]) // 1000).tolist(),
        "flagged": frames["frame"][frames["flags"] != ""].tolist(),
        "accepted": [frame for frame, correction in session.corrections.items() if correction.is_whole],
        "tracks": described_tracks(boxes, session.times_us) if with_tracks else [],
        "usual_class": boxes["label"].mode()[0] if len(boxes) else None,
        "unfit": session.unfit,
    }


def frame_answer(session: Session, frame: int) -> dict[str, Any]:
    sample = session.sequence[session.row(frame)]
    correction = session.corrections.get(frame)
    is_accepted = bool(correction and correction.is_whole)
    built = at_frame(session.built, frame)
    moves = dict(zip(built["track_id"].tolist(), built["moving"].tolist(), strict=True))
    boxes = []
    for shown in session.boxes.at(frame):
        moving = moves.get(shown.track) if shown.stated_moving is None else shown.stated_moving
        known = {"track": shown.track, "label": shown.label, "box": shown.box, "source": shown.source}
        boxes.append(known | {"moving": moving})
    return {
        "frame": frame,
        "revision": session.revision,
        "boxes": boxes,
        "regions": [region.box for region in session.ignored(frame)],
        "accepted": is_accepted,
        "labelled": sample.labelled,
        "flags": [] if is_accepted else _flags(session, frame, sample.flags, built),
    }


def followed_path(session: Session, frame: int, box: Box) -> dict[int, tuple[Box, float]]:
    """Follows a drawn box forwards and backwards, and gives the box and a score by frame. Nothing is stored."""
    stored = Detections(BUILD / Detections.name / session.sequence.name).boxes
    detections = pd.DataFrame(stored.read()) if stored.exists() else session.built[:0]

    def evidence(rows: range) -> Iterator[SampleEvidence]:
        for row in rows:
            own = session.frames[row]
            labelled = np.array([shown.box for shown in session.boxes.at(own)]).reshape(-1, 4)
            pictures = session.pictures.for_following(row)
            yield SampleEvidence(own, pictures, at_frame(detections, own)[BOX].to_numpy(), labelled)

    row = session.row(frame)
    start = next(evidence(range(row, row + 1)))
    path = {}
    for rows in (range(row + 1, len(session.frames)), range(row - 1, -1, -1)):
        for other, found, score in follow(np.array(box), start, evidence(rows[:_FOLLOWED_SAMPLES])):
            if fitted := session.fitted(rounded(found)):
                path[other] = fitted, round(score, 2)
    return path


def _flags(session: Session, frame: int, names: list[str], built: pd.DataFrame) -> list[dict[str, Any]]:
    """Gives each flag's meaning, and the places that caused it."""
    if not names:
        return []
    unsure = at_frame(session.unsure, frame)
    unsupported = set(built["track_id"][built["moving"] & (built["event_support"] == 0)])
    places = {
        "unlabelled_motion": unsure[BOX][unsure["label"] == ""].to_numpy().round(1).tolist(),
        "doubtful_label": unsure[BOX][unsure["label"] != ""].to_numpy().round(1).tolist(),
        "unsupported_label": [shown.box for shown in session.boxes.at(frame) if shown.track in unsupported],
    }
    return [{"name": name, "text": FLAGS.get(name, name), "places": places.get(name, [])} for name in names]
