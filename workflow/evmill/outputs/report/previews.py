"""Pictures for people: triplets side by side, calibration overlays, and depth and flow in colour."""

from collections.abc import Callable
from typing import Any

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.dataset.sequence import Sample, Sequence
from evmill.geometry.transforms import map_points
from evmill.geometry.warp import shrink
from evmill.inputs.frames.images import encode

THUMBNAIL, OVERLAY = "thumbnail.jpg", "overlay.jpg"

_NO_EVENT = 128
_PREVIEWS = 8
_PREVIEW_PX, _THUMBNAIL_PX, _OVERLAY_PX = 400, 112, 640


def draw_previews(sequence: Sequence) -> tuple[dict[str, Any], dict[str, bytes]]:
    """What a few samples hold, and JPEG files by name. A sample's file has its panels one below the other."""
    samples = [sequence[row] for row in spread(len(sequence), _PREVIEWS)]
    described, files = [], {}
    for sample in samples:
        pictures, name = panels(sample, _PREVIEW_PX), f"{sample.frame:06d}.jpg"
        files[name] = _jpeg(np.vstack(list(pictures.values())), 70)
        boxes = sample.boxes[["x", "y", "w", "h", "moving", "label", "track_id"]].round(1).to_numpy().tolist()
        flags = sample.flags if sample.labelled else [*sample.flags, "unlabelled"]
        described.append({"frame": sample.frame, "file": name, "boxes": boxes, "flags": flags})
    middle = panels(samples[len(samples) // 2], _THUMBNAIL_PX)
    files[THUMBNAIL] = _jpeg(middle["frame"] if "frame" in middle else middle["events"], 50)
    if sequence.calibration.event_H_frame is not None:
        busiest = max(samples, key=lambda sample: np.count_nonzero(sample.event_image != _NO_EVENT))
        verdict = sequence.calibration.verdict
        picture = overlay(busiest, verdict.get("trusted_outline") or verdict.get("supported_outline", []))
        files[OVERLAY] = _jpeg(shrink(picture, _OVERLAY_PX), 85)
    return {"panels": list(middle), "samples": described}, files


def spread(count: int, most: int) -> list[int]:
    """At most this many of `count` places, evenly apart."""
    if count <= most:
        return list(range(count))
    return [(2 * step + 1) * count // (2 * most) for step in range(most)]


def panels(sample: Sample, side: int) -> dict[str, Array]:
    """RGB pictures by caption, all of one size."""
    pictures = {"events": sample.event_image, "frame": sample.rgb, "blend": sample.fused}
    if sample.depth_m is not None:
        backdrop = np.dstack([np.asarray(sample.event_image)] * 3) if sample.rgb is None else sample.rgb
        pictures["depth"] = _over(backdrop, sample.depth_m, depth_colours, ~np.isnan(sample.depth_m))
        flow_px = np.full((*sample.depth_m.shape, 2), np.nan) if sample.flow_px is None else sample.flow_px
        pictures["flow"] = _over(backdrop, flow_px, flow_colours, ~np.isnan(flow_px[..., 0]))
    small = {name: shrink(picture, side) for name, picture in pictures.items() if picture is not None}
    return {name: picture if picture.ndim == 3 else np.dstack([picture] * 3) for name, picture in small.items()}


def overlay(sample: Sample, outline: list[list[float]]) -> Array:
    """Events in red and blue on the grey frame: they should sit on the edges of what moves."""
    assert sample.rgb is not None and sample.event_image is not None
    picture = np.dstack([cv2.cvtColor(sample.rgb, cv2.COLOR_RGB2GRAY)] * 3) // 4 * 3 + 40
    picture[sample.event_image > _NO_EVENT] = 255, 30, 30
    picture[sample.event_image < _NO_EVENT] = 20, 90, 255
    if outline:
        points = map_points(sample.sequence.calibration.grid_H_base, np.array(outline, np.float64))
        cv2.polylines(picture, [np.rint(points).astype(np.int32)], True, (60, 220, 90), 1, cv2.LINE_AA)
    return picture


def _jpeg(rgb: Array, quality: int) -> bytes:
    return encode(rgb[..., ::-1], "jpeg", quality)


def _over(rgb: Array, labels: Array, colours_of: Callable[[Array], Array], is_labelled: Array) -> Array:
    """Labels are grown by a pixel, so that sparse ones survive shrinking."""
    colours, places = np.zeros(rgb.shape, np.uint8), np.divmod(np.flatnonzero(is_labelled), rgb.shape[1])
    if is_labelled.any():
        colours[places] = colours_of(labels[places][None])[0]
    grown = cv2.dilate(colours, np.ones((2, 2), np.uint8))
    return cv2.copyTo(grown, grown[..., 0] | grown[..., 1] | grown[..., 2], np.ascontiguousarray(rgb // 3))


def depth_colours(depth_m: Array) -> Array:
    """Red at 2 m to blue at 80 m."""
    nearness = 1 - np.log(np.clip(np.nan_to_num(depth_m, nan=80), 2, 80) / 2) / np.log(40)
    return cv2.applyColorMap((20 + 220 * nearness).astype(np.uint8), cv2.COLORMAP_TURBO)[..., ::-1]


def flow_colours(flow_px: Array) -> Array:
    """Hue is the direction, and saturation the length."""
    dx, dy = np.moveaxis(np.nan_to_num(flow_px), -1, 0)
    length = np.hypot(dx, dy)
    strength = np.minimum(length / (np.percentile(length[length > 0], 90) if length.any() else 1), 1)
    hsv = np.dstack([np.degrees(np.arctan2(dy, dx)) % 360 / 2, 255 * strength, np.full(dx.shape, 255)])
    return cv2.cvtColor(hsv.astype(np.uint8), cv2.COLOR_HSV2RGB)
