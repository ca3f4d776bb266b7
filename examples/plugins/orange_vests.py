"""A detector of your own, which finds orange patches. Choose it with `labels: {detector: vests}` in params.yaml."""

from collections.abc import Iterator

import cv2
import numpy as np

from evmill.extend import detector


@detector("vests")
def find_vests(rgb: np.ndarray) -> Iterator[tuple[list[float], float, str]]:
    orange = cv2.inRange(cv2.cvtColor(rgb, cv2.COLOR_RGB2HSV), (5, 150, 150), (20, 255, 255))
    for left, top, width, height, area in cv2.connectedComponentsWithStats(orange)[2][1:].tolist():
        # Pixel centres lie on integers, so a box starts half a pixel before its first pixel.
        yield [left - 0.5, top - 0.5, width, height], area / (width * height), "person"
