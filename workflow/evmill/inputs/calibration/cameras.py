"""Holds cameras as a calibration file states them, and checks them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from evmill.arrays import Array, Size
from evmill.errors import EvmillError, Notes
from evmill.geometry.camera import Camera
from evmill.geometry.lenses import COEFFICIENT_COUNTS, magnification
from evmill.inputs.calibration.values import image_size, matrix
from evmill.parts import Located

_MODELS = {
    "radtan": "radtan",
    "plumb_bob": "radtan",
    "radial-tangential": "radtan",
    "rational_polynomial": "radtan",
    "pinhole": "radtan",
    "none": "radtan",
    "equidistant": "equidistant",
    "equi": "equidistant",
    "kannala_brandt": "equidistant",
    "fisheye": "equidistant",
    "omni": "omni",
    "ds": "ds",
    "eucm": "eucm",
    "fov": "fov",
}
"""evmill's lens model for each name that a tool gives one."""
_LEADING_COEFFICIENTS = {"omni": 1, "ds": 2, "eucm": 2, "fov": 0}
"""How many coefficients of each of Kalibr's wide lenses stand in `intrinsics`, before fu, fv, pu and pv."""
_PADDED_COUNTS = (5, 8, 12, 14)
"""The lengths of OpenCV's lists of coefficients. Tools fill them with zeros for the terms that they did not fit."""
_MOST_OFF_CENTRE_SHARE = 0.2
"""A principal point lies within this share of the width and the height from the middle of the image.

One further out shows that a calibration which states no size was made at another size.
"""


@dataclass(frozen=True, eq=False)
class StatedCamera:
    """A camera with its values as the file has them.

    They are checked only if it is chosen, so that a camera that cannot be used spoils no other.
    """

    path: Located
    name: str
    size: Size | None
    """None where the format has no size. The recording's then holds, if the principal point agrees."""
    K: Any
    """A 3x3 matrix, or fx, fy, cx and cy. A wide lens has its leading coefficients before those four."""
    model: Any = "none"
    """The file's name for the model of distortion."""
    coefficients: Any = None
    projection: str = "pinhole"
    """The file's name for the camera model: `pinhole`, or that of a wide lens."""
    may_misstate_height: bool = False
    """OpenCalib ignores the height that its files state, and its own samples state a wrong one."""

    def camera_matrix(self) -> Array:
        """Gives the checked 3x3 matrix K."""
        return _camera_matrix(self.path, self.name, self.K)

    def fits(self, size: Size) -> bool:
        """Tells whether the camera was calibrated for images of this size."""
        if self.size is not None:
            return self.size == size or self._misstates_height(size)
        principal_point = self.camera_matrix()[:2, 2]
        off_centre_shares = np.abs(principal_point / size - 0.5)
        return bool((off_centre_shares < _MOST_OFF_CENTRE_SHARE).all())

    def checked(self, recorded_size: Size, notes: Notes) -> Camera:
        """Checks the values, and gives the camera. The recording's size stands in for one that is missing or wrong."""
        size = self._size_to_use(recorded_size, notes)
        if self.projection == "pinhole":
            return checked_camera(self.path, self.name, size, self.K, self.model, self.coefficients)
        return self._wide_camera(size)

    def _size_to_use(self, recorded_size: Size, notes: Notes) -> Size:
        width, height = recorded_size
        if self.size is None:
            if self.fits(recorded_size):
                return recorded_size
            cx, cy = self.camera_matrix()[:2, 2]
            raise EvmillError(
                f"{self.path} gives no image size, and the principal point of `{self.name}`, ({cx:.0f}, {cy:.0f}), is "
                f"far from the middle of {width}x{height}. Use the calibration that was made at this size."
            )

        if not self._misstates_height(recorded_size):
            return self.size
        notes.mended(f"{self.path} states {self.size[1]} rows, but its principal point fits the recording's {height}.")
        return recorded_size

    def _misstates_height(self, size: Size) -> bool:
        """Tells whether the principal point fits the height of `size` better than the stated one, at equal widths."""
        if not self.may_misstate_height or self.size is None:
            return False
        width, height = size
        stated_width, stated_height = self.size
        if width != stated_width:
            return False
        cy = self.camera_matrix()[1, 2]
        return bool(abs(cy - height / 2) < abs(cy - stated_height / 2))

    def _wide_camera(self, size: Size) -> Camera:
        """Converts one of Kalibr's wide lenses. evmill's K holds the focal lengths times the lens's magnification."""
        model = self.projection
        if model not in _LEADING_COEFFICIENTS:
            known = ", ".join(_LEADING_COEFFICIENTS)
            raise EvmillError(
                f"{self.path}: `{self.name}` has the camera model {model}. evmill reads pinhole, {known}."
            )

        count = _LEADING_COEFFICIENTS[model] + 4
        intrinsics = matrix(self.path, f"{self.name} intrinsics", self.K, (count,))
        *coefficients, fu, fv, pu, pv = intrinsics.tolist()
        if model in ("omni", "fov"):
            distortion_model = "radtan" if model == "omni" else "fov"
            coefficients += _coefficients(self.path, self.name, distortion_model, self.coefficients).tolist()

        checked_coefficients = _coefficients(self.path, self.name, model, coefficients)
        gain = magnification(model, checked_coefficients.tolist())
        K = [fu * gain, fv * gain, pu, pv]
        return checked_camera(self.path, self.name, size, K, model, coefficients)


@dataclass
class CameraSet:
    """The cameras of one calibration by their names, and the poses of its sensors against one frame of reference."""

    cameras: dict[str, StatedCamera] = field(default_factory=dict)
    camera_T_reference: dict[str, Array] = field(default_factory=dict)
    reference_T_lidar: Array | None = None
    reference_T_imu: Array | None = None
    roles: dict[str, list[str]] = field(default_factory=dict)
    """The cameras that the format itself makes the `frame_camera` and so on. The first that fits is taken."""
    stereo: tuple[str, str] | None = None
    """The left and the right camera, of whichever kind."""
    shifts_us: dict[str, int] = field(default_factory=dict)
    """The IMU's time minus each camera's time."""
    doubts: list[str] = field(default_factory=list)
    """Sentences for the user on what was assumed in reading it."""


def checked_camera(path: Located, key: str, size: Any, K: Any, model: Any, coefficients: Any) -> Camera:
    """Checks a file's values, and builds a camera from them. `K` is 3x3, or fx, fy, cx and cy, or None."""
    width, height = image_size(path, key, size)
    lens = _MODELS.get(str(model).lower())
    if lens is None:
        known = ", ".join(COEFFICIENT_COUNTS)
        raise EvmillError(f"{path}: `{key}` has the distortion model {model}. evmill reads {known}.")
    distortion = _coefficients(path, key, lens, coefficients)

    if K is None:
        if distortion.any():
            raise EvmillError(f"{path}: `{key}` has distortion but no K. Give both.")
        return Camera((width, height))

    K = _camera_matrix(path, key, K)
    cx, cy = K[:2, 2]
    if not (0 < cx < width and 0 < cy < height):
        raise EvmillError(
            f"{path}: the principal point of `{key}`, ({cx:.0f}, {cy:.0f}), lies outside its "
            f"{width}x{height} image. Use the calibration that was made at this size."
        )
    return Camera((width, height), K, lens, tuple(distortion.tolist()))


def _camera_matrix(path: Located, key: str, value: Any) -> Array:
    """Gives a checked 3x3 camera matrix, from one or from fx, fy, cx and cy."""
    K = matrix(path, f"{key} K", value, (3, 3), (4,))
    if K.shape == (4,):
        fx, fy, cx, cy = K
        K = np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]])

    has_focal_lengths = K[0, 0] > 0 and K[1, 1] > 0
    has_fixed_entries = np.allclose([K[1, 0], *K[2]], [0, 0, 0, 1])
    if not (has_focal_lengths and has_fixed_entries):
        raise EvmillError(f"{path}: `{key}` has no camera matrix. Write it as [[fx, 0, cx], [0, fy, cy], [0, 0, 1]].")
    return K


def _coefficients(path: Located, key: str, model: str, value: Any) -> Array:
    """Gives a lens model's checked coefficients, without the zeros that pad the list beyond the model's own."""
    is_empty = value is None or (isinstance(value, list) and not value)
    if is_empty and model in ("radtan", "equidistant"):
        return np.zeros(4)

    most = max(COEFFICIENT_COUNTS[model])
    padded_counts = [count for count in _PADDED_COUNTS if count > most]
    shapes = [(count,) for count in (*COEFFICIENT_COUNTS[model], *padded_counts)]
    numbers = matrix(path, f"{key} distortion", value, *shapes)
    if numbers[most:].any():
        raise EvmillError(
            f"{path}: `{key}` has {len(numbers)} distortion coefficients, but evmill's {model} lens has {most}. "
            "Calibrate without the further terms, such as thin prism and tilt."
        )
    if not _is_possible(model, numbers[0]):
        raise EvmillError(f"{path}: no {model} lens has the first coefficient {numbers[0]:g}, as `{key}` does.")
    return numbers[:most]


def _is_possible(model: str, first_coefficient: float) -> bool:
    """Tells whether a lens can have this first coefficient: an angle in radians for `fov`, xi for `omni` and `ds`."""
    if model == "fov":
        return 0 < first_coefficient < np.pi
    if model in ("omni", "ds"):
        return first_coefficient > -1
    return True
