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
"""As COCO, Pascal VOC, Open Images, BDD100K, VisDrone and KITTI call them."""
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
"""Length, width and height. They stand in for the sides that a LiDAR does not see."""


def class_lookup(classes: Sequence[tuple[str, Sequence[str]]]) -> dict[str, str]:
    """Maps other people's lower-case names to the dataset's classes. What is stated wins over the usual synonyms."""
    stated = {name.lower(): name for name, _ in classes}
    stated |= {alias.lower(): name for name, aliases in classes for alias in aliases}
    usual: dict[str, str] = {}
    for group in _SYNONYMS:
        if known := [stated[word] for word in group if word in stated]:
            usual |= {spelling: known[0] for word in group for spelling in (word, word.replace(" ", "_"))}
    return {CLASSLESS: CLASSLESS} | usual | stated


def usual_size_m(label: str) -> Array | None:
    name = next((group[0] for group in _SYNONYMS if label.lower() in group), label.lower())
    return np.array(_USUAL_SIZES_M[name]) if name in _USUAL_SIZES_M else None
