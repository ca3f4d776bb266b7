"""Finds the columns of a table that make a pose: by the header's names, or by which arrangement gives rotations."""

import re
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from scipy.spatial.transform import Rotation

from evmill.arrays import Array
from evmill.inputs.text.cells import name_words
from evmill.inputs.text.time_columns import headed_time_places

_ROTATION_WORDS = {"q", "qx", "qy", "qz", "qw", "quat", "quaternion", "orientation", "ori", "rot", "rotation"}
_NOT_POSE = {"v", "vel", "velocity", "twist", "linear", "angular", "b", "bias", "a", "acc", "cov", "covariance", "std"}
"""A column with one of these words in its name is no part of the pose."""
_MAX_MATRIX_ERROR = 3e-3
"""A matrix is a rotation if R R^T lies this near to the identity in each element, which allows for rounding."""
_MAX_QUATERNION_ERROR = 0.02
"""A quaternion is a rotation if its length lies this near to 1, which allows for rounding."""
_MAX_ANGLE_RAD = 2.1 * np.pi
"""Angles without a stated unit are degrees if one is larger than this, which is just over a full turn."""
_PROBED_ROWS = 1000
"""An arrangement of columns is tried on this many rows."""
_MIN_POSE_SHARE = 0.5
"""An arrangement fits if at least this share of those rows are poses."""
_MIN_WRAPPING_SHARE = 0.2
"""A column that falls in more than this share of its steps holds nanoseconds within a second, and no whole time."""


@dataclass(frozen=True)
class PoseColumns:
    """The columns of a table that hold its poses and their times."""

    kind: Literal["quaternion", "matrix", "radians", "degrees"]
    """How the rotation is written. The last two are the units of roll, pitch and yaw."""
    pose: list[int]
    """The columns of x, y, z and then qx, qy, qz, qw or roll, pitch, yaw; or those of the matrix's top three rows."""
    time: list[int] = field(default_factory=list)
    """One column, or two for seconds and nanoseconds. It is empty where the rows go with the sweeps."""
    is_order_guessed: bool = False
    """No header says whether the quaternion's w comes first or last."""

    @classmethod
    def quaternion(cls, first: int, time: list[int]) -> "PoseColumns":
        """Describes seven columns from `first` on, taken as x, y, z, qx, qy, qz and qw."""
        return cls("quaternion", list(range(first, first + 7)), time, is_order_guessed=True)

    @classmethod
    def matrix(cls, first: int, time: list[int]) -> "PoseColumns":
        """Describes twelve columns from `first` on, which hold the top three rows of a matrix."""
        return cls("matrix", list(range(first, first + 12)), time)

    def with_w_first(self) -> "PoseColumns":
        """Gives the same columns, with the quaternion read as qw, qx, qy and qz."""
        x, y, z, qw, qx, qy, qz = self.pose
        return PoseColumns(self.kind, [x, y, z, qx, qy, qz, qw], self.time)

    def poses(self, table: Array) -> Array:
        """Gives each row's pose, of shape (rows, 4, 4). A row with a missing value or no true rotation gives NaN."""
        values = table[:, self.pose]
        is_pose = np.all(np.isfinite(values), axis=1)
        values = np.where(is_pose[:, None], values, 0)
        poses = np.tile(np.eye(4), (len(values), 1, 1))
        if self.kind == "matrix":
            poses[:, :3] = values.reshape(-1, 3, 4)
            is_pose &= _are_rotations(poses[:, :3, :3])
        else:
            orientations = values[:, 3:]
            if self.kind == "quaternion":
                is_pose &= np.abs(np.linalg.norm(orientations, axis=1) - 1) < _MAX_QUATERNION_ERROR
                orientations[~is_pose] = 0, 0, 0, 1  # SciPy refuses a quaternion of length 0
                rotations = Rotation.from_quat(orientations)
            else:
                rotations = Rotation.from_euler("xyz", orientations, degrees=self.kind == "degrees")
            poses[:, :3, :3] = rotations.as_matrix()
            poses[:, :3, 3] = values[:, :3]
        poses[~is_pose] = np.nan
        return poses


def named_columns(names: tuple[str, ...], table: Array) -> PoseColumns | None:
    """Finds a position with a quaternion, or with roll, pitch and yaw, by the names in a header."""
    words = [name_words(re.sub(r"[\[(].*", "", name)) for name in names]
    position = _find_columns(words, [{axis, f"t{axis}", f"p{axis}", f"pos{axis}"} for axis in "xyz"])
    if not position:
        return None
    quaternion = _find_columns(words, [{axis, f"q{axis}"} for axis in "xyzw"], of_rotation=True)
    if quaternion:
        return PoseColumns("quaternion", position + quaternion, headed_time_places(names))
    angles = _find_columns(words, [{"roll"}, {"pitch"}, {"yaw"}])
    if angles:
        unit = _angle_unit(names[angles[0]], table[:, angles])
        return PoseColumns(unit, position + angles, headed_time_places(names))
    return None


def usual_columns(table: Array) -> PoseColumns | None:
    """Tries the public datasets' arrangements of so many columns, and gives the one that makes most rows poses."""

    def pose_share(columns: PoseColumns) -> float:
        poses = columns.poses(table[:_PROBED_ROWS])
        return float(np.isfinite(poses[:, 0, 0]).mean())

    best = max(_arrangements(table), key=pose_share, default=None)
    if best and pose_share(best) >= _MIN_POSE_SHARE:
        return best
    return None


def _are_rotations(matrices: Array) -> Array:
    """Tells for each 3x3 matrix whether it is orthonormal and no reflection."""
    products = matrices @ matrices.transpose(0, 2, 1)
    errors = np.abs(products - np.eye(3)).max(axis=(1, 2))
    return np.asarray((errors < _MAX_MATRIX_ERROR) & (np.linalg.det(matrices) > 0))


def _find_columns(words: list[set[str]], wanted: list[set[str]], of_rotation: bool = False) -> list[int]:
    """Gives the column for each wanted set of spellings, or nothing unless each has exactly one.

    `words` are those of each column's name. A name has one of `_ROTATION_WORDS` exactly if `of_rotation` is set.
    """
    usable = []
    for column, name in enumerate(words):
        if not name & _NOT_POSE and bool(name & _ROTATION_WORDS) == of_rotation:
            usable.append(column)

    columns = []
    for spellings in wanted:
        matches = [column for column in usable if words[column] & spellings]
        if len(matches) != 1:
            return []
        columns += matches
    return columns


def _angle_unit(name: str, angles: Array) -> Literal["radians", "degrees"]:
    """Tells the unit of angles from their column's name, or else from their size."""
    if "rad" in name.lower():
        return "radians"
    if re.search("deg|°", name.lower()) or (np.abs(angles) > _MAX_ANGLE_RAD).any():
        return "degrees"
    return "radians"


def _arrangements(table: Array) -> list[PoseColumns]:
    """Lists the ways in which public datasets arrange a pose and its time in this table's number of columns."""
    match table.shape[1]:
        case 7:
            return [PoseColumns.quaternion(0, time=[])]
        case 8:
            return [PoseColumns.quaternion(1, time=[0])]
        case 9:
            return [PoseColumns.quaternion(2, time=[1] if _starts_with_index(table) else [0, 1])]
        case 12 | 16:
            return [PoseColumns.matrix(0, time=[])]
        case 13:
            return [PoseColumns.matrix(1, time=[0])]
        case 17:
            euroc = PoseColumns.quaternion(1, time=[0]).with_w_first()
            return [PoseColumns.matrix(1, time=[0]), euroc]
    return []


def _starts_with_index(table: Array) -> bool:
    """Tells whether the first two columns are a row's number and its time, and not seconds and nanoseconds."""
    if len(table) < 2 or np.nanmedian(np.diff(table[:, 0])) != 1:
        return False
    falling_share = (np.diff(table[:, 1]) < 0).mean()
    return bool(falling_share <= _MIN_WRAPPING_SHARE)
