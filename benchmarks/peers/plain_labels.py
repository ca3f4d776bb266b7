"""What a one-off script adds to `plain_build.py` for labels: Ultralytics' `track`, and YOLO and OpenLABEL files."""

import json
import sys
from pathlib import Path

import cv2
import numpy as np
import pyarrow.parquet as pq
from ultralytics import YOLO

RAW, OUT, WEIGHTS = map(Path, sys.argv[1:])
SIZE = np.array([640, 480])
SLICE_US = 600_000


def write_images():
    """The triplets lie in two files, which hold the slices of time in turns."""
    parts = np.loadtxt(RAW / "frames.txt", np.int64) // SLICE_US % 2
    for part in (0, 1):
        blends = pq.read_table(OUT / f"triplets-{part}.parquet", columns=["fused"])["fused"]
        for frame, blend in zip(np.flatnonzero(parts == part), blends, strict=False):
            (OUT / "images" / f"{frame:06d}.jpg").write_bytes(blend.as_py())


def write_labels():
    event_H_frame = np.array(json.loads((RAW / "calibration.yaml").read_text().partition(":")[2]))
    for frame, result in enumerate(YOLO(WEIGHTS).track(RAW / "frames", stream=True, verbose=False)):
        lines = []
        objects = {}
        for box in result.boxes if result.boxes.is_track else []:
            corners = cv2.perspectiveTransform(box.xyxy.numpy().reshape(1, 2, 2), event_H_frame)[0]
            centre_and_size = np.array([corners.mean(axis=0), corners[1] - corners[0]])
            lines.append(" ".join(map(str, [int(box.cls), *(centre_and_size / SIZE).ravel()])))
            objects[int(box.id)] = {"object_data": {"bbox": [{"val": centre_and_size.ravel().tolist()}]}}
        (OUT / "labels" / f"{frame:06d}.txt").write_text("\n".join(lines))
        openlabel = {"openlabel": {"frames": {frame: {"objects": objects}}}}
        (OUT / "openlabel" / f"{frame:06d}.json").write_text(json.dumps(openlabel))


for name in ("images", "labels", "openlabel"):
    (OUT / name).mkdir()
write_images()
write_labels()
