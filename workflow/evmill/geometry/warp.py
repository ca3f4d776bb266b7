"""Brings raw images of either camera onto the grid."""

from collections.abc import Callable
from functools import cached_property

import cv2
import numpy as np

from evmill.arrays import Array, Size
from evmill.geometry.camera import Camera
from evmill.geometry.rig import Calibration
from evmill.geometry.transforms import inside, map_points, pixel_grid, resizing

_BAND_PIXELS = 1 << 21
"""Large grids are mapped in bands of this size, which bounds the memory."""


def _mapped(mapping: Callable[[Array], Array], size: Size) -> tuple[Array, bool]:
    """Gives where each pixel of a grid goes, and whether all stay in their places."""
    width, height = size
    source, is_unmoved = np.empty((height, width, 2)), True
    step = max(_BAND_PIXELS // width, 1)
    for top in range(0, height, step):
        band = pixel_grid((width, min(step, height - top))) + np.array([0, top])
        source[top : top + step] = mapping(band)
        is_unmoved = is_unmoved and np.allclose(source[top : top + step], band, atol=1e-3)
    return source, is_unmoved


class FrameWarp:
    """Frames to the grid. Large frames are halved first, so that fine texture does not alias."""

    def __init__(self, calibration: Calibration) -> None:
        assert calibration.frame_camera is not None
        self._calibration, self._size = calibration, calibration.frame_camera.size
        source, is_unmoved = _mapped(calibration.grid_to_frame, calibration.grid_size)
        self.seen: Array = inside(source, self._size)
        self._is_identity = self._size == calibration.grid_size and is_unmoved
        rows = slice(None, None, 1 + self.seen.size // _BAND_PIXELS)
        steps = np.linalg.norm(np.diff(source[rows], axis=1), axis=-1)[self.seen[rows, 1:] & self.seen[rows, :-1]]
        self.halvings = int(np.clip(np.log2(np.median(steps) * 1.15), 0, 3)) if len(steps) else 0
        """How often a frame can be halved and still match the grid's detail."""
        self._source = source
        self._has_lens = calibration.frame_camera.is_distorted or calibration.base_camera.is_distorted

    def __call__(self, frame: Array, moves_px: Array | None = None) -> Array:
        """Warps a frame, which may come halved already. Pixels that the frame camera does not see are black.

        `moves_px` says, at any resolution, how far the picture is to move on the grid.
        """
        if self._is_identity and moves_px is None:
            return frame
        while frame.shape[1] > (self._size[0] >> self.halvings) + 1:
            frame = halve(frame)
        if moves_px is None:
            return cv2.remap(frame, *self._maps, cv2.INTER_LINEAR) if self._has_lens else self._projected(frame)
        wide_map, places = self._widened
        places = places - cv2.resize(moves_px, self._calibration.grid_size)
        source = cv2.remap(wide_map, places, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
        source[~self.seen] = -10
        return cv2.remap(frame, source, None, cv2.INTER_LINEAR)

    def seen_after(self, move_px: Array, visible: Array | None) -> Array:
        """The pixels that show a `visible` raw pixel, if the frame's picture is moved by a vector."""
        source = self._calibration.grid_to_frame(pixel_grid(self._calibration.grid_size) - move_px)
        places = np.nan_to_num(source, nan=-10).astype(np.float32)
        return cv2.remap(resized_mask(visible, self._size).astype(np.uint8), places, None, cv2.INTER_NEAREST) > 0

    def _projected(self, frame: Array) -> Array:
        """Twice as fast as a map."""
        flags, size = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP, self._calibration.grid_size
        image = cv2.warpPerspective(frame, self._halved_H_grid, size, flags=flags, borderMode=cv2.BORDER_REPLICATE)
        return cv2.copyTo(image, self.seen.view(np.uint8))

    @cached_property
    def _halved_H_grid(self) -> Array:
        return resizing((1 << self.halvings,) * 2, (1, 1)) @ np.linalg.inv(self._calibration.grid_H_frame)

    @cached_property
    def _maps(self) -> tuple[Array, Array]:
        bands = np.array_split(self._source, 1 + self.seen.size // _BAND_PIXELS)
        source = np.concatenate([self._in_halved(band) for band in bands])
        source[~self.seen] = -10
        return cv2.convertMaps(source, None, cv2.CV_16SC2)

    @cached_property
    def _widened(self) -> tuple[Array, Array]:
        """The map with a margin, from which parallax brings pixels in, and each pixel's place in that map."""
        width, height = self._calibration.grid_size
        margin = max(width, height) // 10 + 16
        source = self._calibration.grid_to_frame(pixel_grid((width + 2 * margin, height + 2 * margin)) - margin)
        return self._in_halved(np.nan_to_num(source)), (pixel_grid((width, height)) + margin).astype(np.float32)

    def _in_halved(self, source: Array) -> Array:
        # Halving drops an odd last row or column, so the scale is exact.
        source = map_points(resizing((1 << self.halvings,) * 2, (1, 1)), source)
        return np.clip(source, 0, (np.array(self._size) >> self.halvings) - 1).astype(np.float32)


class EventWarp:
    """Event images to the grid, by the nearest sensor pixel, so that values are never blended."""

    def __init__(self, calibration: Calibration) -> None:
        size = calibration.base_camera.size
        source, is_unmoved = _mapped(calibration.grid_to_event, calibration.grid_size)
        self.seen: Array = inside(source, size)
        self._is_identity = size == calibration.grid_size and is_unmoved
        self._map = np.where(self.seen[..., None], np.floor(source + 0.5), -1).astype(np.int16)

    def __call__(self, image: Array, blank: float = 0) -> Array:
        """An image of shape (rows, columns) or (rows, columns, 3)."""
        if self._is_identity:
            return image
        return cv2.remap(image, self._map, None, cv2.INTER_NEAREST, borderValue=(blank,) * 3)


class Undistorter:
    """Undistorts a camera's images, at any one resolution."""

    def __init__(self, camera: Camera) -> None:
        self.camera = camera
        self._places: Array | None = None

    def __call__(self, image: Array) -> Array:
        if not self.camera.is_distorted:
            return image
        if self._places is None:
            size = image.shape[1::-1]
            small_H_full = resizing(self.camera.size, size)
            raw = self.camera.distort(map_points(np.linalg.inv(small_H_full), pixel_grid(size)))
            self._places = np.nan_to_num(map_points(small_H_full, raw), nan=-10).astype(np.float32)
        return cv2.remap(image, self._places, None, cv2.INTER_LINEAR)


def trusted(calibration: Calibration) -> Array:
    """The pixels of the grid in which the calibration's error is known to be small."""
    outline, shape = calibration.verdict.get("trusted_outline"), calibration.grid_size[::-1]
    if outline is None:
        return np.ones(shape, bool)
    corners = np.rint(map_points(calibration.grid_H_base, np.array(outline))).astype(np.int32)
    return np.asarray(cv2.fillPoly(np.zeros(shape, np.uint8), [corners], 1)) > 0


def resized_mask(mask: Array | None, size: Size) -> Array:
    """True where all that a pixel covers is true; everywhere, if there is no mask."""
    if mask is None:
        return np.ones(size[::-1], bool)
    if mask.shape[::-1] == size:
        return mask
    return np.asarray(cv2.resize(mask.astype(np.float32), size, interpolation=cv2.INTER_AREA)) > 0.999


def halve(image: Array) -> Array:
    rows, columns = image.shape[0] // 2, image.shape[1] // 2
    return cv2.resize(image[: 2 * rows, : 2 * columns], (columns, rows), interpolation=cv2.INTER_AREA)


def shrink(image: Array, longest_side: int) -> Array:
    size = shrunk_size((image.shape[1], image.shape[0]), longest_side)
    return image if size == image.shape[1::-1] else cv2.resize(image, size, interpolation=cv2.INTER_AREA)


def shrunk_size(size: Size, longest_side: int) -> Size:
    scale = min(longest_side / max(size), 1)
    return max(round(size[0] * scale), 1), max(round(size[1] * scale), 1)


def grey(image: Array) -> Array:
    return image if image.ndim == 2 else cv2.cvtColor(image, cv2.COLOR_BGR2GRAY)
