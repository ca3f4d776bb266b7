"""Pictures for people: triplets side by side, calibration overlays, and depth and flow in colour."""

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.dataset.sequence import Sample
from evmill.geometry.warp import shrink

_NO_EVENT = 128


def panels(sample: Sample, side: int) -> dict[str, Array]:
    """RGB pictures by caption, all of one size."""
    pictures = {"events": sample.event_image, "frame": sample.rgb, "blend": sample.fused}
    if sample.rgb is not None and sample.depth_m is not None:
        pictures["depth"] = _over(sample.rgb, _depth_colours(sample.depth_m), ~np.isnan(sample.depth_m))
        flow_px = np.full((*sample.depth_m.shape, 2), np.nan) if sample.flow_px is None else sample.flow_px
        pictures["flow"] = _over(sample.rgb, _flow_colours(flow_px), ~np.isnan(flow_px[..., 0]))
    small = {name: shrink(picture, side) for name, picture in pictures.items() if picture is not None}
    return {name: picture if picture.ndim == 3 else np.dstack([picture] * 3) for name, picture in small.items()}


def overlay(sample: Sample, outline: list[list[float]]) -> Array:
    """Events in red and blue on the grey frame: they should sit on the edges of what moves."""
    assert sample.rgb is not None and sample.event_image is not None
    picture = np.dstack([cv2.cvtColor(sample.rgb, cv2.COLOR_RGB2GRAY)] * 3) // 4 * 3 + 40
    picture[sample.event_image > _NO_EVENT], picture[sample.event_image < _NO_EVENT] = (255, 30, 30), (20, 90, 255)
    if outline:
        points = (
            np.array(outline) @ sample.sequence.calibration.grid_H_base[:, :2].T
            + sample.sequence.calibration.grid_H_base[:, 2]
        )
        cv2.polylines(
            picture, [np.rint(points[:, :2] / points[:, 2:]).astype(np.int32)], True, (60, 220, 90), 1, cv2.LINE_AA
        )
    return picture


def _over(rgb: Array, colours: Array, is_labelled: Array) -> Array:
    """Labels are grown by a pixel, so that sparse ones survive shrinking."""
    grown = cv2.dilate(np.where(is_labelled[..., None], colours, 0).astype(np.uint8), np.ones((2, 2), np.uint8))
    return np.where(grown.any(axis=-1, keepdims=True), grown, rgb // 3)


def _depth_colours(depth_m: Array) -> Array:
    """Red at 2 m to blue at 80 m."""
    nearness = 1 - np.log(np.clip(np.nan_to_num(depth_m, nan=80), 2, 80) / 2) / np.log(40)
    return cv2.applyColorMap((20 + 220 * nearness).astype(np.uint8), cv2.COLORMAP_TURBO)[..., ::-1]


def _flow_colours(flow_px: Array) -> Array:
    """Hue is the direction, and saturation the length."""
    dx, dy = np.moveaxis(np.nan_to_num(flow_px), -1, 0)
    length = np.hypot(dx, dy)
    strength = np.minimum(length / (np.percentile(length[length > 0], 90) if length.any() else 1), 1)
    hsv = np.dstack([np.degrees(np.arctan2(dy, dx)) % 360 / 2, 255 * strength, np.full(dx.shape, 255)])
    return cv2.cvtColor(hsv.astype(np.uint8), cv2.COLOR_HSV2RGB)
