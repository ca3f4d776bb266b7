"""What moves before a fixed frame camera. It needs no weights, and gives no class and no score."""

from collections.abc import Iterator
from functools import partial
from itertools import islice

import numpy as np

from evmill.formats.frames.frame_files import FrameReader
from evmill.geometry.boxes import map_boxes
from evmill.geometry.transforms import map_points, resizing
from evmill.geometry.warp import shrink
from evmill.labels.blobs import CLASSLESS, MOTION_SIDE, moving_objects
from evmill.steps._detections import Found, write_detections
from evmill.steps._frames import frame_reader, halvings_for
from evmill.steps.job import Job

_STRETCH_FRAMES = 200


def run(job: Job) -> None:
    reader = frame_reader(job)
    if skipped := write_detections(job, reader.frames.frame, _detect(reader), [CLASSLESS]):
        job.notes.warn(
            f"The camera moves in {skipped:,} of {len(reader.frames.frame):,} frames, where `motion` cannot tell "
            "objects. They stay unlabelled; set `labels: {weights: ...}` in params.yaml to label them."
        )


def _detect(reader: FrameReader) -> Iterator[Found | None]:
    assert reader.size is not None
    frames = reader.frames.frame
    small = (shrink(frame, MOTION_SIDE) for frame in reader.read(frames, halvings_for(reader, MOTION_SIDE)))
    for stretch in np.array_split(frames, -(-len(frames) // _STRETCH_FRAMES)):
        pictures = list(islice(small, len(stretch)))
        to_frame = partial(map_points, resizing(pictures[0].shape[1::-1], reader.size))
        for boxes in moving_objects(pictures):
            yield None if boxes is None else (map_boxes(to_frame, boxes), np.ones(len(boxes)), [CLASSLESS] * len(boxes))
