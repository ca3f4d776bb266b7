"""Matrices and cameras as a calibration file states them, and their checks."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from evmill.arrays import MAX_SENSOR_SIDE, Array, Size
from evmill.errors import EvmillError, Notes
from evmill.geometry.camera import Camera
from evmill.geometry.lenses import COEFFICIENT_COUNTS, magnification
from evmill.geometry.transforms import is_rigid, rigid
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
_LEADING_COEFFICIENTS = {"omni": 1, "ds": 2, "eucm": 2, "fov": 0}
"""For Kalibr's wide lenses: how many of their coefficients stand in `intrinsics`, before fu, fv, pu and pv."""


@dataclass(frozen=True, eq=False)
class StatedCamera:
    """Its values are checked only if it is chosen, so that a camera that cannot be used spoils no other."""

    path: Located
    name: str
    size: Size | None
    """None where the format has none. The recording's then holds, if the principal point agrees."""
    K: Any
    model: Any = "none"
    coefficients: Any = None
    projection: str = "pinhole"
    is_height_loose: bool = False
    """OpenCalib ignores the height that its files state, and its own samples state a wrong one."""

    def camera_matrix(self) -> Array:
        return _camera_matrix(self.path, self.name, self.K)

    def fits(self, size: Size) -> bool:
        if self.size is not None:
            return self.size == size or self._misstates_height(size)
        principal_point = self.camera_matrix()[:2, 2]
        return bool((np.abs(principal_point / size - 0.5) < 0.2).all())

    def checked(self, size: Size, notes: Notes) -> Camera:
        """`size` is the recording's."""
        if self.size is None and not self.fits(size):
            cx, cy = self.camera_matrix()[:2, 2]
            raise EvmillError(
                f"{self.path} gives no image size, and the principal point of `{self.name}`, ({cx:.0f}, {cy:.0f}), is "
                f"far from the middle of {size[0]}x{size[1]}. Use the calibration that was made at this size."
            )
        if self.size and self._misstates_height(size):
            notes.mended(
                f"{self.path} states {self.size[1]} rows, but its principal point fits the recording's {size[1]}."
            )
        elif self.size:
            size = self.size
        if self.projection == "pinhole":
            return checked_camera(self.path, self.name, size, self.K, self.model, self.coefficients)
        return self._wide(size)

    def _misstates_height(self, size: Size) -> bool:
        if not self.is_height_loose or self.size is None or self.size[0] != size[0]:
            return False
        cy = self.camera_matrix()[1, 2]
        return bool(abs(cy - size[1] / 2) < abs(cy - self.size[1] / 2))

    def _wide(self, size: Size) -> Camera:
        model = self.projection
        if model not in _LEADING_COEFFICIENTS:
            known = ", ".join(_LEADING_COEFFICIENTS)
            raise EvmillError(
                f"{self.path}: `{self.name}` has the camera model {model}. evmill reads pinhole, {known}."
            )
        intrinsics = matrix(self.path, f"{self.name} intrinsics", self.K, (_LEADING_COEFFICIENTS[model] + 4,))
        *coefficients, fu, fv, pu, pv = intrinsics.tolist()
        if model in ("omni", "fov"):
            lens = "radtan" if model == "omni" else model
            coefficients += _coefficients(self.path, self.name, lens, self.coefficients).tolist()
        gain = magnification(model, _coefficients(self.path, self.name, model, coefficients).tolist())
        return checked_camera(self.path, self.name, size, [fu * gain, fv * gain, pu, pv], model, coefficients)


@dataclass
class CameraSet:
    cameras: dict[str, StatedCamera] = field(default_factory=dict)
    camera_T_reference: dict[str, Array] = field(default_factory=dict)
    reference_T_lidar: Array | None = None
    reference_T_imu: Array | None = None
    roles: dict[str, list[str]] = field(default_factory=dict)
    """The cameras that the layout itself makes the `frame_camera` and so on. The first that fits is taken."""
    stereo: tuple[str, str] | None = None
    """The left and the right camera, of whichever kind."""
    shifts_us: dict[str, int] = field(default_factory=dict)
    """IMU time minus each camera's time."""
    doubts: list[str] = field(default_factory=list)
    """What was assumed in reading it."""


def stated_size(path: Located, key: str, size: Any) -> Size:
    width, height = matrix(path, f"{key} size", size, (2,))
    if not all(side == int(side) and 0 < side <= MAX_SENSOR_SIDE for side in (width, height)):
        raise EvmillError(f"{path}: {width:g}x{height:g} is no image size for `{key}`.")
    return int(width), int(height)


def quaternion_pose(path: Located, key: str, xyzw: Any, translation: Any) -> Array:
    from scipy.spatial.transform import Rotation

    quaternion = matrix(path, key, xyzw, (4,))
    if abs(np.linalg.norm(quaternion) - 1) > 0.02:
        raise EvmillError(f"{path}: the quaternion of `{key}` has not the length 1, so it is no rotation.")
    return rigid(Rotation.from_quat(quaternion).as_matrix(), matrix(path, key, translation, (3,)))


def matrix(path: Located, key: str, value: Any, *shapes: tuple[int, ...]) -> Array:
    """Finite numbers in one of the shapes, from nested lists, a flat list, or ROS's and OpenCV's `data`."""
    try:
        numbers = np.array(value["data"] if isinstance(value, dict) else value, np.float64)
    except (ValueError, TypeError, KeyError):
        numbers = np.empty(0)
    for shape in shapes:
        if numbers.shape in (shape, (int(np.prod(shape)),), (1, *shape), (*shape, 1)) and np.isfinite(numbers).all():
            return numbers.reshape(shape)
    wanted = " or ".join("x".join(map(str, shape)) for shape in shapes)
    raise EvmillError(f"{path}: `{key}` must be {wanted} numbers with decimal points, but is {str(value)[:60]}.")


def rigid_matrix(path: Located, key: str, value: Any) -> Array:
    dst_T_src = np.vstack([matrix(path, key, value, (4, 4), (3, 4)), [0, 0, 0, 1]])[:4]
    if not is_rigid(dst_T_src):
        raise EvmillError(
            f"{path}: `{key}` is no rigid transform. It needs a rotation at the top left, the translation in the "
            "last column, and 0, 0, 0, 1 as its last row."
        )
    return dst_T_src


def checked_camera(path: Located, key: str, size: Any, K: Any, model: Any, coefficients: Any) -> Camera:
    """`K` is 3x3, or fx, fy, cx, cy, or None."""
    width, height = pixels = stated_size(path, key, size)
    if str(model).lower() not in _MODELS:
        known = ", ".join(COEFFICIENT_COUNTS)
        raise EvmillError(f"{path}: `{key}` has the distortion model {model}. evmill reads {known}.")
    model = _MODELS[str(model).lower()]
    numbers = _coefficients(path, key, model, coefficients)
    if K is None:
        if numbers.any():
            raise EvmillError(f"{path}: `{key}` has distortion but no K. Give both.")
        return Camera(pixels)
    K = _camera_matrix(path, key, K)
    if not (0 < K[0, 2] < width and 0 < K[1, 2] < height):
        raise EvmillError(
            f"{path}: the principal point of `{key}`, ({K[0, 2]:.0f}, {K[1, 2]:.0f}), lies outside its "
            f"{width}x{height} image. Use the calibration that was made at this size."
        )
    return Camera(pixels, K, model, tuple(numbers.tolist()))


def _camera_matrix(path: Located, key: str, value: Any) -> Array:
    K = matrix(path, f"{key} K", value, (3, 3), (4,))
    if K.shape == (4,):
        K = np.array([[K[0], 0, K[2]], [0, K[1], K[3]], [0, 0, 1]])
    if min(K[0, 0], K[1, 1]) <= 0 or not np.allclose([K[1, 0], *K[2]], [0, 0, 0, 1]):
        raise EvmillError(f"{path}: `{key}` has no camera matrix. Write it as [[fx, 0, cx], [0, fy, cy], [0, 0, 1]].")
    return K


def _coefficients(path: Located, key: str, model: str, value: Any) -> Array:
    """Tools pad the list with zeros for terms that they did not fit."""
    is_empty = value is None or (isinstance(value, list) and not value)
    if is_empty and model in ("radtan", "equidistant"):
        return np.zeros(4)
    most = max(COEFFICIENT_COUNTS[model])
    padded = [count for count in (5, 8, 12, 14) if count > most]
    numbers = matrix(path, f"{key} distortion", value, *((count,) for count in (*COEFFICIENT_COUNTS[model], *padded)))
    if numbers[most:].any():
        raise EvmillError(
            f"{path}: `{key}` has {len(numbers)} distortion coefficients, but evmill's {model} lens has {most}. "
            "Calibrate without the further terms, such as thin prism and tilt."
        )
    if (model == "fov" and not 0 < numbers[0] < np.pi) or (model in ("omni", "ds") and numbers[0] <= -1):
        raise EvmillError(f"{path}: no {model} lens has the first coefficient {numbers[0]:g}, as `{key}` does.")
    return numbers[:most]
