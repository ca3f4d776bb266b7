"""The names of classes, and how large their objects are."""

from collections.abc import Sequence

import numpy as np

from evmill.arrays import Array
from evmill.labels.detectors.blobs import CLASSLESS

_SYNONYMS = (
    ("pedestrian", "person", "people", "human"),
    ("bicycle", "bike", "cycle"),
    ("car", "automobile", "passenger car"),
    ("motorcycle", "motorbike", "motor", "motor cycle"),
    ("bus", "coach"),
    ("truck", "lorry"),
)
"""Each group holds the names of one class in COCO, Pascal VOC, Open Images, BDD100K, VisDrone and KITTI."""

_USUAL_SIZES_M = {
    "pedestrian": (0.8, 0.65, 1.72),
    "bicycle": (1.75, 0.6, 1.3),
    "cyclist": (1.75, 0.6, 1.72),
    "motorcycle": (2.1, 0.8, 1.4),
    "car": (4.2, 1.75, 1.55),
    "van": (4.9, 1.9, 2.05),
    "truck": (7.0, 2.4, 3.0),
    "bus": (11.0, 2.55, 3.2),
    "trailer": (8.0, 2.5, 3.4),
}
"""The length, width and height of each class. They stand in for the sides that a LiDAR does not see."""


def class_lookup(classes: Sequence[tuple[str, Sequence[str]]]) -> dict[str, str]:
    """Maps the lower-case names of detectors and label files to the dataset's classes.

    `classes` has each class with its stated aliases. What is stated wins over the usual synonyms.
    """
    stated = {name.lower(): name for name, _ in classes}
    for name, aliases in classes:
        for alias in aliases:
            stated[alias.lower()] = name

    usual = {}
    for synonyms in _SYNONYMS:
        known = [stated[word] for word in synonyms if word in stated]
        if not known:
            continue
        for word in synonyms:
            usual[word] = known[0]
            usual[word.replace(" ", "_")] = known[0]

    return {CLASSLESS: CLASSLESS} | usual | stated


def usual_size_m(label: str) -> Array | None:
    """Gives the usual length, width and height of a class under any of its names, or None for an unknown class."""
    name = label.lower()
    for synonyms in _SYNONYMS:
        if name in synonyms:
            name = synonyms[0]
    if name not in _USUAL_SIZES_M:
        return None
    return np.array(_USUAL_SIZES_M[name])
