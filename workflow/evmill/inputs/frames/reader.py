"""Decodes the frames of a `FrameList`."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, cached_property, partial
from math import ceil
from pathlib import Path

import cv2
import numpy as np
from isal import isal_zlib

from evmill.arrays import Array, Size
from evmill.errors import EvmillError
from evmill.geometry.warp import resized_mask
from evmill.inputs.frames import images
from evmill.inputs.frames.frame_files import FrameList, FrameOptions
from evmill.inputs.frames.frame_sources import stored_frames
from evmill.inputs.frames.pixel_values import BAYER, Levels, in_8_bits
from evmill.parts import Located, folder_of

StoredFrame = Array | bytes | None
"""A frame as its source gives it: pixels, an encoded image, or None if it is damaged."""


class FrameReader:
    """Decodes frames to 8-bit BGR. Pixels that are not `visible` turn black.

    All frames must have `size`, which by default is that of the first one read.
    """

    def __init__(
        self,
        path: Located,
        options: FrameOptions,
        frames: FrameList,
        size: Size | None = None,
        visible: Array | None = None,
    ) -> None:
        self.path = path
        self.frames = frames
        self.size = size
        self.may_seek = False
        """True if a video may be entered in the middle. A build decodes in order, which defines the frames' numbers."""

        self._options = options
        self._is_upright = options.orientation != "stored"
        self._file_names = dict(zip(frames.frame.tolist(), frames.files, strict=True))
        self._visible_at_size = None if visible is None else cache(partial(resized_mask, visible))

    def read(self, wanted: Sequence[int] | Array, halvings: int = 0) -> Iterator[Array]:
        """Gives the frames with these rising indices. A JPEG comes halved `halvings` times, which is faster."""
        return (decode() for decode in self.decoders(wanted, halvings))

    def decoders(self, wanted: Sequence[int] | Array, halvings: int = 0) -> Iterator[Callable[[], Array]]:
        """Gives a call for each frame of `read`, which decodes it and may run in another thread."""
        return (partial(self._masked_bgr, index, stored, halvings) for index, stored in self._fetch(wanted))

    def marked_decoders(self, wanted: Array, halvings: int = 0) -> Iterator[Callable[[], tuple[Array, int]]]:
        """Gives calls as `decoders` does. Each adds a hash that finds the frame in other sequences, despite masks."""
        return (partial(self._hashed_bgr, index, stored, halvings) for index, stored in self._fetch(wanted))

    def raw_decoders(self, wanted: Sequence[int] | Array) -> Iterator[Callable[[], Array]]:
        """Gives calls as `decoders` does, for frames that keep their bit depth and channels and are not masked."""
        return (partial(self._raw_pixels, index, stored, 0) for index, stored in self._fetch(wanted))

    @cached_property
    def _folder(self) -> Path:
        return folder_of(self.path)

    def _fetch(self, wanted: Sequence[int] | Array) -> Iterator[tuple[int, StoredFrame]]:
        """Gives each wanted frame's index and stored data. A frame past a container's end counts as damaged."""
        indices = [int(index) for index in wanted]
        are_image_files = any(self.frames.files[:1])
        if are_image_files:
            return ((index, self._file(index).read_bytes()) for index in indices)

        stored = stored_frames(self.path, self._options.stream, indices, self._is_upright, self.may_seek)
        return ((index, next(stored, None)) for index in indices)

    def _file(self, index: int) -> Path:
        return self._folder / self._file_names[index]

    def _masked_bgr(self, index: int, stored: StoredFrame, halvings: int) -> Array:
        return self._masked(self._bgr(index, stored, halvings))

    def _hashed_bgr(self, index: int, stored: StoredFrame, halvings: int) -> tuple[Array, int]:
        """Gives the masked frame and a 63-bit hash: of a JPEG's bytes, or else of the pixels before masking."""
        bgr = self._bgr(index, stored, halvings)
        content = stored if isinstance(stored, bytes) and _is_jpeg(stored) else bgr.data
        frame_hash = (isal_zlib.crc32(content) << 31) ^ isal_zlib.adler32(content)
        return self._masked(bgr), frame_hash

    def _masked(self, bgr: Array) -> Array:
        if self._visible_at_size is None:
            return bgr
        height, width = bgr.shape[:2]
        return bgr * self._visible_at_size((width, height))[..., None]

    def _bgr(self, index: int, stored: StoredFrame, halvings: int) -> Array:
        """Gives a frame as (height, width, 3) in uint8, without any alpha channel."""
        pixels = self._raw_pixels(index, stored, halvings)
        if pixels.dtype == np.uint16:
            pixels = in_8_bits(pixels, self._levels())

        is_grey = pixels.ndim == 2 or pixels.shape[2] == 1
        if is_grey:
            return cv2.cvtColor(pixels, cv2.COLOR_GRAY2BGR)
        return np.ascontiguousarray(pixels[..., :3])

    def _levels(self) -> Levels:
        """Gives the values of a 16-bit frame that become black and white: the stated ones, or its whole range."""
        bits = self._options.bit_depth or 16
        return self._options.levels or (0, (1 << bits) - 1)

    def _raw_pixels(self, index: int, stored: StoredFrame, halvings: int) -> Array:
        """Decodes a frame, resolves a Bayer mosaic and turns an image file upright. It refuses an unusable frame."""
        bayer = self._options.bayer
        if not _is_jpeg(stored) or bayer in BAYER:
            halvings = 0  # only a JPEG decodes at a smaller size, and that would blend a mosaic's colours

        pixels = images.decode(stored, halvings) if isinstance(stored, bytes) else stored
        if pixels is not None and pixels.ndim == 2 and bayer in BAYER:
            pixels = cv2.cvtColor(pixels, BAYER[bayer])
        if pixels is None or pixels.dtype not in (np.uint8, np.uint16):
            raise EvmillError(
                f"{self._place(index)} is cut, damaged or no 8- or 16-bit image. Replace it, or remove it and its time."
            )

        if isinstance(stored, bytes) and self._file_names[index] and self._is_upright:
            pixels = images.upright(pixels, images.orientation_of(stored))
        self._check_size(index, pixels, halvings)
        return pixels

    def _check_size(self, index: int, pixels: Array, halvings: int) -> None:
        """Refuses a frame that is not of the reader's size. The first frame sets that size if none was given."""
        self.size = self.size or (pixels.shape[1], pixels.shape[0])
        width, height = self.size
        expected_shape = (ceil(height / 2**halvings), ceil(width / 2**halvings))
        if pixels.shape[:2] != expected_shape:
            raise EvmillError(
                f"{self._place(index)} is not {width}x{height} like the first frame. Remove it and its time."
            )

    def _place(self, index: int) -> str:
        """Names a frame for a message."""
        return str(self._file(index)) if self._file_names[index] else f"{self.path}, frame {index}"


def _is_jpeg(stored: StoredFrame) -> bool:
    return isinstance(stored, bytes) and images.suffix_of(stored) == ".jpg"
