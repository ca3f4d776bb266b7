"""Brightens a dark frame with a learned model: an event-guided enhancer, or E2VID, which takes events alone."""

from pathlib import Path

import cv2
import numpy as np

from evmill.arrays import Array
from evmill.errors import EvmillError
from evmill.lidar.monocular import open_model

_SIDE_MULTIPLE = 32


class OnnxEnhancer:
    """All inputs are (1, channels, rows, columns).

    One with three channels is the RGB frame, from 0 to 1. The first other is a voxel grid of the events since the last
    frame. Any more are recurrent states, which the outputs after the first carry on in their order. The first output
    is the picture, grey or RGB, from 0 to 1.
    """

    def __init__(self, path: Path, threads: int) -> None:
        self._session = open_model(path, threads)
        inputs = self._session.get_inputs()
        if any(len(given.shape) != 4 or not isinstance(given.shape[1], int) for given in inputs):
            raise EvmillError(
                f"{path}: each input must have the shape (1, channels, rows, columns), with fixed channels."
            )
        self._frame = next((given for given in inputs if given.shape[1] == 3), None)
        others = [given for given in inputs if given is not self._frame]
        self._voxels, states = (others[0] if others else None), others[1:]
        is_fixed = all(isinstance(side, int) for state in states for side in state.shape[2:])
        if not is_fixed or len(self._session.get_outputs()) <= len(states):
            names = ", ".join(state.name for state in states)
            raise EvmillError(
                f"{path}: its states ({names}) must have fixed sizes, and each an output after the picture."
            )
        self._states = {state.name: np.zeros((1, *state.shape[1:]), np.float32) for state in states}
        self._types = {given.name: np.float16 if "float16" in given.type else np.float32 for given in inputs}
        rows, columns = (self._frame or others[0]).shape[2:]
        self._size = (columns, rows) if isinstance(rows, int) and isinstance(columns, int) else None
        self._path, self.bins = path, int(self._voxels.shape[1]) if self._voxels else 0

    def __call__(self, bgr: Array, voxels: Array | None) -> Array:
        """Frames must come in order. `voxels` has `bins` planes on the frame's grid."""
        size = bgr.shape[1::-1]
        canvas = self._size or tuple(-(-side // _SIDE_MULTIPLE) * _SIDE_MULTIPLE for side in size)
        scale = min(canvas[0] / size[0], canvas[1] / size[1], 1)
        width, height = round(size[0] * scale), round(size[1] * scale)

        def batch(planes: Array) -> Array:
            shrunk = [
                cv2.resize(plane.astype(np.float32), (width, height), interpolation=cv2.INTER_AREA) for plane in planes
            ]
            return np.pad(shrunk, ((0, 0), (0, canvas[1] - height), (0, canvas[0] - width)))[None]

        feed = dict(self._states)
        if self._frame:
            feed[self._frame.name] = batch(bgr.transpose(2, 0, 1)[::-1] / 255)
        if self._voxels and voxels is not None:
            feed[self._voxels.name] = batch(_standardised(voxels))
        picture, *states = self._session.run(None, {name: feed[name].astype(self._types[name]) for name in feed})
        if picture.ndim != 4 or picture.shape[1] not in (1, 3) or picture.shape[:1:-1] != canvas:
            raise EvmillError(f"{self._path} gives an output of shape {picture.shape}, and no picture like its input.")
        self._states = dict(zip(self._states, states, strict=False))
        planes = np.broadcast_to(picture[0, ::-1, :height, :width].astype(np.float32), (3, height, width))
        return np.rint(255 * cv2.resize(planes.transpose(1, 2, 0).copy(), size).clip(0, 1)).astype(np.uint8)


def _standardised(voxels: Array) -> Array:
    """As E2VID was trained: the voxels that are not zero have a mean of 0 and a standard deviation of 1."""
    filled = voxels[voxels != 0]
    return np.where(voxels != 0, (voxels - filled.mean()) / (filled.std() or 1), 0) if len(filled) else voxels
