"""Which columns of a table make a pose: by the header's names, or by the arrangement in which the values are rigid."""

import re
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from scipy.spatial.transform import Rotation

from evmill.arrays import Array
from evmill.inputs.text.cells import name_words
from evmill.inputs.text.time_columns import headed_time_places

_TURNING = {"q", "qx", "qy", "qz", "qw", "quat", "quaternion", "orientation", "ori", "rot", "rotation"}
_NOT_POSE = {"v", "vel", "velocity", "twist", "linear", "angular", "b", "bias", "a", "acc", "cov", "covariance", "std"}


@dataclass(frozen=True)
class PoseColumns:
    kind: Literal["quaternion", "matrix", "radians", "degrees"]
    places: list[int]
    """x, y, z, then qx, qy, qz, qw or roll, pitch, yaw; or the top three rows of the matrix."""
    time: list[int] = field(default_factory=list)
    """One column, or seconds and nanoseconds. None where the rows go with the sweeps."""
    is_order_guessed: bool = False

    def poses(self, table: Array) -> Array:
        """4x4 matrices; NaN for a row that is no pose."""
        values = table[:, self.places]
        poses = np.tile(np.eye(4), (len(values), 1, 1))
        is_pose = np.all(np.isfinite(values), axis=1)
        values = np.where(is_pose[:, None], values, 0)
        if self.kind == "matrix":
            poses[:, :3] = values.reshape(-1, 3, 4)
            rotations = poses[:, :3, :3]
            is_pose &= np.abs(rotations @ rotations.transpose(0, 2, 1) - np.eye(3)).max(axis=(1, 2)) < 3e-3
            is_pose &= np.linalg.det(rotations) > 0
        elif self.kind == "quaternion":
            is_pose &= np.abs(np.linalg.norm(values[:, 3:], axis=1) - 1) < 0.02
            values[~is_pose, 3:] = 0, 0, 0, 1
            poses[:, :3, :3], poses[:, :3, 3] = Rotation.from_quat(values[:, 3:]).as_matrix(), values[:, :3]
        else:
            turns = Rotation.from_euler("xyz", values[:, 3:], degrees=self.kind == "degrees")
            poses[:, :3, :3], poses[:, :3, 3] = turns.as_matrix(), values[:, :3]
        poses[~is_pose] = np.nan
        return poses

    def with_w_first(self) -> "PoseColumns":
        return PoseColumns(self.kind, [*self.places[:3], *self.places[4:], self.places[3]], self.time)


def named_columns(names: tuple[str, ...], table: Array) -> PoseColumns | None:
    words = [name_words(re.sub(r"[\[(].*", "", name)) for name in names]
    usable = [i for i, found in enumerate(words) if not found & _NOT_POSE]

    def place(spellings: set[str], is_turning: bool) -> int | None:
        matches = [i for i in usable if words[i] & spellings and bool(words[i] & _TURNING) == is_turning]
        return matches[0] if len(matches) == 1 else None

    def places(found: list[int | None]) -> list[int]:
        return [] if None in found else [i for i in found if i is not None]

    position = places([place({axis, f"t{axis}", f"p{axis}", f"pos{axis}"}, False) for axis in "xyz"])
    quaternion = places([place({axis, f"q{axis}"}, True) for axis in "xyzw"])
    angles = places([place({angle}, False) for angle in ("roll", "pitch", "yaw")])
    if position and quaternion:
        return PoseColumns("quaternion", position + quaternion, headed_time_places(names))
    if position and angles:
        in_degrees = re.search("deg|°", names[angles[0]].lower()) or (np.abs(table[:, angles]) > 2.1 * np.pi).any()
        is_stated = "rad" in names[angles[0]].lower()
        return PoseColumns(
            "degrees" if in_degrees and not is_stated else "radians", position + angles, headed_time_places(names)
        )
    return None


def usual_columns(table: Array) -> PoseColumns | None:
    """The public datasets' arrangement for so many columns under which most rows are poses."""
    fitting = [(np.isfinite(columns.poses(table[:1000])[:, 0, 0]).mean(), columns) for columns in _arrangements(table)]
    share, best = max(fitting, key=lambda pair: pair[0], default=(0, None))
    return best if share >= 0.5 else None


def _arrangements(table: Array) -> list[PoseColumns]:
    def quaternion(first: int, time: list[int]) -> PoseColumns:
        return PoseColumns("quaternion", list(range(first, first + 7)), time, is_order_guessed=True)

    def matrix(first: int, time: list[int]) -> PoseColumns:
        return PoseColumns("matrix", list(range(first, first + 12)), time)

    match table.shape[1]:
        case 7:
            return [quaternion(0, [])]
        case 8:
            return [quaternion(1, [0])]
        case 9:
            is_indexed = len(table) > 1 and np.nanmedian(np.diff(table[:, 0])) == 1 and not _wraps(table[:, 1])
            return [quaternion(2, [1] if is_indexed else [0, 1])]
        case 12 | 16:
            return [matrix(0, [])]
        case 13:
            return [matrix(1, [0])]
        case 17:
            return [matrix(1, [0]), quaternion(1, [0]).with_w_first()]  # the second is EuRoC's
    return []


def _wraps(nanoseconds: Array) -> bool:
    return bool((np.diff(nanoseconds) < 0).mean() > 0.2)
