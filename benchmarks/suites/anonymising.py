"""The share of real heads that are blurred, with the default settings and YOLOv8n.

It runs the anonymising step's detectors and regions without a build, so the labels' own boxes add nothing.
"""

import cv2
import numpy as np

from evmill.anonymising.faces import FaceFinder
from evmill.anonymising.regions import regions_to_blur
from evmill.config.publishing import Anonymise
from evmill.labels.detectors.yolo import UltralyticsNetwork
from measuring import table
from support.clips import RATES_HZ, frame_files
from support.heads import are_covered, visible_heads
from support.shared import real

SETTINGS = Anonymise()


def run():
    rows, visible, every = [], [], []
    for clip, rate_hz in RATES_HZ.items():
        files = frame_files(clip)
        size = cv2.imread(str(files[0])).shape[1::-1]
        t_us = (np.arange(len(files)) * 1e6 / rate_hz).astype(np.int64)
        regions = regions_to_blur(find(clip, size), t_us, SETTINGS.hold_ms * 1000)
        boxes = [[region.box for region in own] for own in regions]
        for results, least_visibility in ((visible, 0.5), (every, 0)):
            heads = visible_heads(real(f"tracks/{clip}/gt/gt.txt"), len(files), size, least_visibility=least_visibility)
            results.append(np.concatenate([are_covered(*pair, size) for pair in zip(heads, boxes, strict=True)]))
        rows.append((clip, *_figures(visible[-1]), *_figures(every[-1])))
    rows.append(("All", *_figures(np.concatenate(visible)), *_figures(np.concatenate(every))))
    table(["Clip", "Visible heads", "Blurred", "With those of mostly hidden people", "Blurred"], rows)


def find(clip, size):
    """People at the labels' usual 640 px and at the frames' full size, and faces."""
    weights, finder = real("weights/yolov8n-coco.pt"), FaceFinder(SETTINGS.face_confidence)
    networks = [UltralyticsNetwork(weights, ("detect",), 2, image_size=side) for side in sorted({640, max(size)})]
    found = {"face": [], "people": []}
    for file in frame_files(clip):
        picture = cv2.imread(str(file))
        found["face"].append(finder(picture))
        found["people"].append(np.concatenate([people(*next(each.detect([picture], 1))) for each in networks]))
    return found


def people(boxes, scores, names):
    return boxes[(scores >= SETTINGS.box_confidence) & (np.array(names, str) == "person")]


def _figures(are_blurred):
    return len(are_blurred), f"{are_blurred.mean():.1%}"
