"""Brings raw images of either camera onto the grid, and resizes images and masks."""

from collections.abc import Callable
from functools import cached_property

import cv2
import numpy as np

from evmill.arrays import Array, Size
from evmill.geometry.camera import Camera
from evmill.geometry.rig import Calibration
from evmill.geometry.transforms import OFF_IMAGE, inside, map_points, pixel_grid, resizing

_BAND_PIXELS = 1 << 21
"""Large grids are mapped in bands of this many pixels, which bounds the memory."""
_UNMOVED_PX = 1e-3
"""A warp that moves no pixel further than this is skipped, since resampling would only cost time."""
_HALVING_SLACK = 1.15
"""A frame is halved even if that leaves its pixels this many times as wide as the grid's, which hardly shows."""
_MOST_HALVINGS = 3
"""A frame shrinks to an eighth of its side at most, which is as far as a JPEG decoder can shrink it."""


def _mapped(mapping: Callable[[Array], Array], size: Size) -> tuple[Array, bool]:
    """Gives where each pixel of a grid goes, as (rows, columns, 2), and whether all stay in their places."""
    width, height = size
    source = np.empty((height, width, 2))
    is_unmoved = True
    band_height = max(_BAND_PIXELS // width, 1)
    for top in range(0, height, band_height):
        rows = slice(top, top + band_height)
        band = pixel_grid((width, min(band_height, height - top))) + np.array([0, top])
        source[rows] = mapping(band)
        is_unmoved = is_unmoved and np.allclose(source[rows], band, atol=_UNMOVED_PX)
    return source, is_unmoved


def _halvings(source: Array, seen: Array) -> int:
    """Gives how often a frame can be halved, from how many of its pixels lie between neighbours on the grid."""
    rows = slice(None, None, 1 + seen.size // _BAND_PIXELS)
    both_seen = seen[rows, 1:] & seen[rows, :-1]
    steps_px = np.linalg.norm(np.diff(source[rows], axis=1), axis=-1)[both_seen]
    if not len(steps_px):
        return 0
    octaves = np.log2(np.median(steps_px) * _HALVING_SLACK)
    return int(np.clip(octaves, 0, _MOST_HALVINGS))


class FrameWarp:
    """Warps raw frames to the grid. Large frames are halved first, so that fine texture does not alias."""

    def __init__(self, calibration: Calibration) -> None:
        assert calibration.frame_camera is not None
        self._calibration = calibration
        self._size = calibration.frame_camera.size
        self._has_lens = calibration.frame_camera.is_distorted or calibration.base_camera.is_distorted
        self._source, is_unmoved = _mapped(calibration.grid_to_frame, calibration.grid_size)
        self._is_identity = self._size == calibration.grid_size and is_unmoved

        self.seen: Array = inside(self._source, self._size)
        """True for each pixel of the grid that the frame camera sees."""
        self.halvings = _halvings(self._source, self.seen)
        """How often a frame can be halved and still match the grid's detail."""

    def __call__(self, frame: Array, moves_px: Array | None = None) -> Array:
        """Warps a frame, which may come halved already. Pixels that the frame camera does not see are black.

        `moves_px` says, at any resolution, how far the picture is to move on the grid.
        """
        if self._is_identity and moves_px is None:
            return frame

        halved_width = self._size[0] >> self.halvings
        while frame.shape[1] > halved_width + 1:
            frame = _halve(frame)

        if moves_px is not None:
            return self._warp_with_moves(frame, moves_px)
        if self._has_lens:
            return cv2.remap(frame, *self._fixed_point_maps, cv2.INTER_LINEAR)
        return self._warp_by_homography(frame)

    def seen_after(self, move_px: Array, visible: Array | None) -> Array:
        """Tells which pixels of the grid show a `visible` raw pixel, if the frame's picture is moved by a vector."""
        source = self._calibration.grid_to_frame(pixel_grid(self._calibration.grid_size) - move_px)
        places = np.nan_to_num(source, nan=OFF_IMAGE).astype(np.float32)
        raw_mask = resized_mask(visible, self._size).astype(np.uint8)
        return cv2.remap(raw_mask, places, None, cv2.INTER_NEAREST) > 0

    def _warp_with_moves(self, frame: Array, moves_px: Array) -> Array:
        """Moves the map and not the picture, so that the frame is resampled only once."""
        wide_map, places = self._map_with_margin
        places = places - cv2.resize(moves_px, self._calibration.grid_size)
        source = cv2.remap(wide_map, places, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
        source[~self.seen] = OFF_IMAGE
        return cv2.remap(frame, source, None, cv2.INTER_LINEAR)

    def _warp_by_homography(self, frame: Array) -> Array:
        """Warps a frame that has no lens to undo, twice as fast as a map would."""
        image = cv2.warpPerspective(
            frame,
            self._halved_H_grid,
            self._calibration.grid_size,
            flags=cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP,
            borderMode=cv2.BORDER_REPLICATE,
        )
        return cv2.copyTo(image, self.seen.view(np.uint8))

    @property
    def _halved_H_raw(self) -> Array:
        # Halving drops an odd last row or column, so the scale is exact.
        factor = 1 << self.halvings
        return resizing((factor, factor), (1, 1))

    @cached_property
    def _halved_H_grid(self) -> Array:
        return self._halved_H_raw @ np.linalg.inv(self._calibration.grid_H_frame)

    @cached_property
    def _fixed_point_maps(self) -> tuple[Array, Array]:
        """Gives each grid pixel's place in the halved frame, in the form that `cv2.remap` reads fastest."""
        bands = np.array_split(self._source, 1 + self.seen.size // _BAND_PIXELS)
        source = np.concatenate([self._in_halved(band) for band in bands])
        source[~self.seen] = OFF_IMAGE
        return cv2.convertMaps(source, None, cv2.CV_16SC2)

    @cached_property
    def _map_with_margin(self) -> tuple[Array, Array]:
        """Gives the map with a margin, from which parallax brings pixels in, and each pixel's place in that map."""
        width, height = self._calibration.grid_size
        margin = max(width, height) // 10 + 16
        wide_size = width + 2 * margin, height + 2 * margin
        source = self._calibration.grid_to_frame(pixel_grid(wide_size) - margin)
        wide_map = self._in_halved(np.nan_to_num(source))
        places = (pixel_grid((width, height)) + margin).astype(np.float32)
        return wide_map, places

    def _in_halved(self, source: Array) -> Array:
        """Takes raw frame pixels to the halved frame, and keeps them within it."""
        last_pixel = (np.array(self._size) >> self.halvings) - 1
        source = map_points(self._halved_H_raw, source)
        return np.clip(source, 0, last_pixel).astype(np.float32)


class EventWarp:
    """Warps event images to the grid by the nearest sensor pixel, so that values are never blended."""

    def __init__(self, calibration: Calibration) -> None:
        size = calibration.base_camera.size
        source, is_unmoved = _mapped(calibration.grid_to_event, calibration.grid_size)
        self.seen: Array = inside(source, size)
        """True for each pixel of the grid that the event camera sees."""
        self._is_identity = size == calibration.grid_size and is_unmoved
        self._map = np.where(self.seen[..., None], np.floor(source + 0.5), -1).astype(np.int16)

    def __call__(self, image: Array, blank: float = 0) -> Array:
        """Warps an image of shape (rows, columns) or (rows, columns, 3). Unseen pixels get the value `blank`."""
        if self._is_identity:
            return image
        return cv2.remap(image, self._map, None, cv2.INTER_NEAREST, borderValue=(blank,) * 3)


class Undistorter:
    """Undistorts a camera's images. They may be resized, but all must have the size of the first."""

    def __init__(self, camera: Camera) -> None:
        self.camera = camera
        self._places: Array | None = None

    def __call__(self, image: Array) -> Array:
        if not self.camera.is_distorted:
            return image
        if self._places is None:
            self._places = self._raw_places(image.shape[1::-1])
        return cv2.remap(image, self._places, None, cv2.INTER_LINEAR)

    def _raw_places(self, size: Size) -> Array:
        """Gives each undistorted pixel's place in the raw image, where both are resized to `size`."""
        small_H_full = resizing(self.camera.size, size)
        raw = self.camera.distort(map_points(np.linalg.inv(small_H_full), pixel_grid(size)))
        return np.nan_to_num(map_points(small_H_full, raw), nan=OFF_IMAGE).astype(np.float32)


def trusted(calibration: Calibration) -> Array:
    """Gives True for each pixel of the grid in which the calibration's error is known to be small."""
    shape = calibration.grid_size[::-1]
    outline = calibration.verdict.get("trusted_outline")
    if outline is None:
        return np.ones(shape, bool)

    on_grid = map_points(calibration.grid_H_base, np.array(outline))
    corners = np.rint(on_grid).astype(np.int32)
    return np.asarray(cv2.fillPoly(np.zeros(shape, np.uint8), [corners], 1)) > 0


def resized_mask(mask: Array | None, size: Size) -> Array:
    """Resizes a mask. A pixel is true only if all that it covers is true. No mask gives one that is all true."""
    if mask is None:
        return np.ones(size[::-1], bool)
    if mask.shape[::-1] == size:
        return mask
    true_share = cv2.resize(mask.astype(np.float32), size, interpolation=cv2.INTER_AREA)
    return np.asarray(true_share) > 0.999


def _halve(image: Array) -> Array:
    """Averages blocks of 2x2 pixels, and drops an odd last row or column."""
    rows = image.shape[0] // 2
    columns = image.shape[1] // 2
    return cv2.resize(image[: 2 * rows, : 2 * columns], (columns, rows), interpolation=cv2.INTER_AREA)


def shrink(image: Array, longest_side: int) -> Array:
    """Shrinks an image until no side is longer than `longest_side` pixels. A smaller image stays as it is."""
    own_size = image.shape[1], image.shape[0]
    size = shrunk_size(own_size, longest_side)
    if size == own_size:
        return image
    return cv2.resize(image, size, interpolation=cv2.INTER_AREA)


def shrunk_size(size: Size, longest_side: int) -> Size:
    """Gives the size that `shrink` brings an image to."""
    scale = min(longest_side / max(size), 1)
    width = max(round(size[0] * scale), 1)
    height = max(round(size[1] * scale), 1)
    return width, height


def grey(image: Array) -> Array:
    """Converts a BGR image to grey. A grey one stays as it is."""
    return image if image.ndim == 2 else cv2.cvtColor(image, cv2.COLOR_BGR2GRAY)
