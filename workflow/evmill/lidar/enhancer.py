"""Brightens a dark frame with a learned model: an event-guided enhancer, or E2VID, which takes events alone."""

from pathlib import Path
from typing import Any

import cv2
import numpy as np

from evmill.arrays import Array, Size
from evmill.errors import EvmillError
from evmill.lidar.monocular import fixed_size, float_type, open_model

_SIDE_MULTIPLE = 32
"""A model of open size gets sides that are multiples of this many pixels, so that it can halve them five times."""


class OnnxEnhancer:
    """A model whose inputs are all (1, channels, rows, columns).

    One with three channels is the RGB frame, from 0 to 1. The first other is a voxel grid of the events since the last
    frame. Any more are recurrent states, which the outputs after the first carry on in their order. The first output
    is the picture, grey or RGB, from 0 to 1.
    """

    def __init__(self, path: Path, threads: int) -> None:
        self._path = path
        self._session = open_model(path, threads)
        inputs = self._session.get_inputs()
        if any(len(given.shape) != 4 or not isinstance(given.shape[1], int) for given in inputs):
            raise EvmillError(
                f"{path}: each input must have the shape (1, channels, rows, columns), with fixed channels."
            )

        self._frame = next((given for given in inputs if given.shape[1] == 3), None)
        others = [given for given in inputs if given is not self._frame]
        self._voxels = others[0] if others else None
        self._states = self._first_states(others[1:])
        self._types = {given.name: float_type(given) for given in inputs}
        self._size = fixed_size(self._frame or self._voxels)
        self.bins = int(self._voxels.shape[1]) if self._voxels else 0
        """The number of planes of the voxel grid, or 0 for a model that takes no events."""

    def __call__(self, bgr: Array, voxels: Array | None) -> Array:
        """Gives the enhanced BGR frame. Frames must come in order, and `voxels` has `bins` planes on their grid."""
        height, width = bgr.shape[:2]
        canvas = self._size or (_rounded_up(width), _rounded_up(height))
        scale = min(canvas[0] / width, canvas[1] / height, 1)
        used = (round(width * scale), round(height * scale))

        feed = dict(self._states)
        if self._frame:
            rgb_planes = bgr.transpose(2, 0, 1)[::-1] / 255
            feed[self._frame.name] = _as_batch(rgb_planes, used, canvas)
        if self._voxels and voxels is not None:
            feed[self._voxels.name] = _as_batch(_standardised(voxels), used, canvas)
        typed_feed = {name: values.astype(self._types[name]) for name, values in feed.items()}

        picture, *states = self._session.run(None, typed_feed)
        if picture.ndim != 4 or picture.shape[1] not in (1, 3) or picture.shape[2:] != canvas[::-1]:
            raise EvmillError(f"{self._path} gives an output of shape {picture.shape}, and no picture like its input.")
        self._states = dict(zip(self._states, states, strict=False))
        return _as_bgr(picture[0], used, (width, height))

    def _first_states(self, states: list[Any]) -> dict[str, Array]:
        """Gives zeros for each recurrent input, by its name. Refuses states that cannot be carried on."""
        if not all(map(fixed_size, states)) or len(self._session.get_outputs()) <= len(states):
            names = ", ".join(state.name for state in states)
            raise EvmillError(
                f"{self._path}: its states ({names}) must have fixed sizes, and each an output after the picture."
            )
        return {state.name: np.zeros((1, *state.shape[1:]), np.float32) for state in states}


def _rounded_up(side_px: int) -> int:
    return -(-side_px // _SIDE_MULTIPLE) * _SIDE_MULTIPLE


def _as_batch(planes: Array, used: Size, canvas: Size) -> Array:
    """Shrinks planes to the `used` size, and puts them in the top left of a batch of one with the canvas's size."""
    shrunk = [cv2.resize(plane.astype(np.float32), used, interpolation=cv2.INTER_AREA) for plane in planes]
    below = canvas[1] - used[1]
    beside = canvas[0] - used[0]
    return np.pad(shrunk, ((0, 0), (0, below), (0, beside)))[None]


def _as_bgr(planes: Array, used: Size, size: Size) -> Array:
    """Gives the used part of grey or RGB planes from 0 to 1 as an 8-bit BGR picture of a size."""
    width, height = used
    bgr_planes = np.broadcast_to(planes[::-1, :height, :width].astype(np.float32), (3, height, width))
    bgr = cv2.resize(bgr_planes.transpose(1, 2, 0).copy(), size)
    return np.rint(255 * bgr.clip(0, 1)).astype(np.uint8)


def _standardised(voxels: Array) -> Array:
    """Gives the voxels that are not zero a mean of 0 and a standard deviation of 1, as in E2VID's training."""
    is_filled = voxels != 0
    filled = voxels[is_filled]
    if not len(filled):
        return voxels
    return np.where(is_filled, (voxels - filled.mean()) / (filled.std() or 1), 0)
