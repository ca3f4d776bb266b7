"""Decodes the frames of a list."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, cached_property, partial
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
from evmill.inputs.frames.pixel_values import BAYER, in_8_bits
from evmill.parts import Located, folder_of


class FrameReader:
    """Decodes frames to 8-bit BGR, and holds them to one size. Pixels that are not `visible` turn black."""

    def __init__(
        self,
        path: Located,
        options: FrameOptions,
        frames: FrameList,
        size: Size | None = None,
        visible: Array | None = None,
    ) -> None:
        self._visible = None if visible is None else cache(lambda size: resized_mask(visible, size)[..., None])
        self.path, self.frames, self.size = path, frames, size
        self._options, self._is_upright = options, options.orientation != "stored"
        self.may_seek = False
        """Whether a video may be entered in the middle. A build decodes in order, which defines the frames' numbers."""
        self._files = dict(zip(frames.frame.tolist(), frames.files, strict=True))

    def read(self, wanted: Sequence[int] | Array, halvings: int = 0) -> Iterator[Array]:
        """The frames with these rising indices. A JPEG comes halved `halvings` times, which is faster."""
        return (decode() for decode in self.decoders(wanted, halvings))

    def decoders(self, wanted: Sequence[int] | Array, halvings: int = 0) -> Iterator[Callable[[], Array]]:
        """For each frame of `read`, a call that gives it, and that may run in another thread."""
        return (partial(self._as_bgr, index, data, halvings) for index, data in self._fetched(wanted))

    def marked_decoders(self, wanted: Array, halvings: int = 0) -> Iterator[Callable[[], tuple[Array, int]]]:
        """Like `decoders`, with a hash by which each frame is known again in another sequence, whatever its mask."""

        def decode(index: int, data: Array | bytes | None) -> tuple[Array, int]:
            is_jpeg = isinstance(data, bytes) and images.suffix_of(data) == ".jpg"
            pixels = self._unmasked(index, data, halvings)
            content = data if isinstance(data, bytes) and is_jpeg else pixels.data
            return self._masked(pixels), isal_zlib.crc32(content) << 31 ^ isal_zlib.adler32(content)

        return (partial(decode, index, data) for index, data in self._fetched(wanted))

    def raw_decoders(self, wanted: Sequence[int] | Array) -> Iterator[Callable[[], Array]]:
        """Like `decoders`, with the values and the channels as they are stored."""
        return (partial(self._decoded, index, data, 0) for index, data in self._fetched(wanted))

    @cached_property
    def _folder(self) -> Path:
        return folder_of(self.path)

    def _as_bgr(self, index: int, data: Array | bytes | None, halvings: int) -> Array:
        return self._masked(self._unmasked(index, data, halvings))

    def _masked(self, bgr: Array) -> Array:
        return bgr if self._visible is None else bgr * self._visible(bgr.shape[1::-1])

    def _unmasked(self, index: int, data: Array | bytes | None, halvings: int) -> Array:
        pixels = self._decoded(index, data, halvings)
        if pixels.dtype == np.uint16:
            pixels = in_8_bits(pixels, self._options.levels or (0, (1 << (self._options.bit_depth or 16)) - 1))
        channels = 1 if pixels.ndim == 2 else pixels.shape[2]
        return cv2.cvtColor(pixels, cv2.COLOR_GRAY2BGR) if channels == 1 else np.ascontiguousarray(pixels[..., :3])

    def _decoded(self, index: int, data: Array | bytes | None, halvings: int) -> Array:
        is_jpeg = isinstance(data, bytes) and images.suffix_of(data) == ".jpg"
        shift = halvings if is_jpeg and self._options.bayer not in BAYER else 0
        pixels = images.decode(data, shift) if isinstance(data, bytes) else data
        if pixels is not None and pixels.ndim == 2 and self._options.bayer in BAYER:
            pixels = cv2.cvtColor(pixels, BAYER[self._options.bayer])
        if isinstance(data, bytes) and pixels is not None and self._files[index] and self._is_upright:
            pixels = images.upright(pixels, images.orientation_of(data))
        place = self._folder / self._files[index] if self._files[index] else f"{self.path}, frame {index}"
        if pixels is None or pixels.dtype not in (np.uint8, np.uint16):
            raise EvmillError(
                f"{place} is cut, damaged or no 8- or 16-bit image. Replace it, or remove it and its time."
            )
        self.size = self.size or (pixels.shape[1], pixels.shape[0])
        if pixels.shape[1::-1] != tuple(-(-side >> shift) for side in self.size):
            raise EvmillError(
                f"{place} is not {self.size[0]}x{self.size[1]} like the first frame. Remove it and its time."
            )
        return pixels

    def _fetched(self, wanted: Sequence[int] | Array) -> Iterator[tuple[int, Array | bytes | None]]:
        indices = [int(index) for index in wanted]
        stored = self._stored(indices)
        return ((index, next(stored, None)) for index in indices)

    def _stored(self, wanted: list[int]) -> Iterator[Array | bytes | None]:
        if any(self.frames.files[:1]):
            return ((self._folder / self._files[index]).read_bytes() for index in wanted)
        return stored_frames(self.path, self._options.stream, wanted, self._is_upright, self.may_seek)
