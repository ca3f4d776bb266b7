"""Fits the camera's own motion between two frames to the optical flow of the background.

Points and flows are in normalised camera coordinates. Inverse depths are in units of one over the distance travelled.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from evmill.arrays import Array

_START_YAWS_RAD = (0, 1.5)
"""The fit starts from travel straight ahead and from travel sideways, since either may end in a wrong minimum."""
_MOST_STEPS = 25
"""A fit that has not settled after this many steps is in a flat valley, where more would change little."""
_MOST_ACROSS_NOISES = 3
"""A point whose flow across its epipolar line exceeds this many times the noise moves by itself."""
_LEAST_LEVER = 0.05
"""Nearer than this to the point that the camera heads for, there is too little flow to tell a depth."""
_BELOW_HORIZON = 0.04
"""Only points this far below the image's centre may lie on the road."""
_LEAST_ROAD_CANDIDATES = 12
"""With fewer points than this, no road is looked for."""
_RANSAC_DRAWS = 100
"""The number of planes that are tried, each through three points."""
_MOST_ROAD_ROLL = 0.2
"""A plane that slopes sideways in the image by more than this, as a tangent, is a wall or a bank."""
_ROAD_TOLERANCE = 0.08
"""A point lies on a plane if the two inverse depths differ by less than this share."""
_LEAST_ROAD_POINTS = 8
"""A plane with fewer points on it may fit them by chance."""


@dataclass(frozen=True)
class EpipolarFlow:
    """The flow of each point without the camera's rotation, split along and across the point's epipolar line."""

    along: Array
    across: Array
    """A still point has none, apart from noise."""
    lever: Array
    """The flow along the line that a still point has for each unit of its inverse depth."""


@dataclass(frozen=True)
class EgoMotion:
    """The camera's motion between two frames, and the road that it travels on."""

    direction: Array
    """The direction of travel, as a unit vector."""
    rotation_rad: Array
    """The small rotation about the camera's x, y and z axes."""
    road: Array | None
    """The road's inverse depth at (x, y) is `road @ (x, y, 1)`. It is None if no road was found."""

    def split(self, points: Array, flows: Array) -> EpipolarFlow:
        """Splits flows of shape (points, 2) along and across their epipolar lines."""
        return _epipolar_flow(points, flows, self.direction, self.rotation_rad)

    def inverse_depth_at(self, foot: Array) -> float:
        """Gives the inverse depth, half way to the second frame, of a point of the road in the first frame.

        It is 0 if the road is not known there.
        """
        if self.road is None:
            return 0
        at_first = float(np.clip(self.road @ [*foot, 1], 0, 1))
        return float(at_first / (1 - at_first * self.direction[2] / 2))


def fit_ego_motion(points: Array, flows: Array, noise: float) -> EgoMotion:
    """Finds the motion that leaves the least flow across the epipolar lines. `noise` is the flows' usual error."""

    def residuals(angles_rad: Array) -> Array:
        direction = _direction(angles_rad[:2])
        return _epipolar_flow(points, flows, direction, angles_rad[2:]).across

    def jacobian(angles_rad: Array) -> Array:
        return _across_derivatives(points, flows, angles_rad)

    # The unknowns are the yaw and the pitch of the travel, and then the rotation, which is far smaller.
    scales = [1, 1, 0.01, 0.01, 0.01]
    fits = []
    for yaw_rad in _START_YAWS_RAD:
        start = np.array([yaw_rad, 0, 0, 0, 0])
        # A looser tolerance than SciPy's ends the fit too early, and makes cars that keep pace seem to stand.
        options = {"f_scale": noise, "x_scale": scales, "max_nfev": _MOST_STEPS}
        fits.append(least_squares(residuals, start, jacobian, loss="cauchy", **options))
    angles_rad = min(fits, key=lambda fit: fit.cost).x
    direction = _direction(angles_rad[:2])
    rotation_rad = angles_rad[2:]

    # The opposite direction has the same epipolar lines. The right one puts the scene in front of the camera.
    flow = _epipolar_flow(points, flows, direction, rotation_rad)
    sign = 1.0 if np.median(flow.along) >= 0 else -1.0
    inverse_depths = sign * flow.along / flow.lever

    is_still = np.abs(flow.across) < _MOST_ACROSS_NOISES * noise
    may_be_road = is_still & (flow.lever > _LEAST_LEVER) & (points[:, 1] > _BELOW_HORIZON)
    road = _fit_road(points[may_be_road], inverse_depths[may_be_road], direction)
    return EgoMotion(sign * direction, rotation_rad, road)


def _direction(angles_rad: Array) -> Array:
    """Gives the unit vector of a yaw and a pitch."""
    yaw, pitch = angles_rad
    return np.array([np.sin(yaw) * np.cos(pitch), np.sin(pitch), np.cos(yaw) * np.cos(pitch)])


def _epipolar_flow(points: Array, flows: Array, direction: Array, rotation_rad: Array) -> EpipolarFlow:
    """Takes the rotation's part from each flow, and splits the rest along and across the epipolar line."""
    x, y = points.T
    about_x, about_y, about_z = rotation_rad
    rotation_u = about_x * x * y - about_y * (1 + x * x) + about_z * y
    rotation_v = about_x * (1 + y * y) - about_y * x * y - about_z * x
    u = flows[:, 0] - rotation_u
    v = flows[:, 1] - rotation_v

    line_x = x * direction[2] - direction[0]
    line_y = y * direction[2] - direction[1]
    lever = np.hypot(line_x, line_y) + 1e-9
    along = (u * line_x + v * line_y) / lever
    across = (u * line_y - v * line_x) / lever
    return EpipolarFlow(along, across, lever)


def _across_derivatives(points: Array, flows: Array, angles_rad: Array) -> Array:
    """Gives how each point's flow across its epipolar line changes with the yaw, the pitch and the rotation."""
    x, y = points.T
    yaw, pitch = angles_rad[:2]
    direction = _direction(angles_rad[:2])
    flow = _epipolar_flow(points, flows, direction, angles_rad[2:])
    line_x = (x * direction[2] - direction[0]) / flow.lever
    line_y = (y * direction[2] - direction[1]) / flow.lever

    # Another direction turns the line, and so takes some of the flow along it across it.
    by_yaw = [direction[2], 0, -direction[0]]
    by_pitch = [-np.sin(yaw) * np.sin(pitch), np.cos(pitch), -np.cos(yaw) * np.sin(pitch)]
    columns = []
    for dx, dy, dz in (by_yaw, by_pitch):
        turn_rad = (line_x * (y * dz - dy) - line_y * (x * dz - dx)) / flow.lever
        columns.append(flow.along * turn_rad)

    # These are the flows of a unit rotation about x, y and z.
    for u, v in ((x * y, 1 + y * y), (-1 - x * x, -x * y), (y, -x)):
        columns.append(v * line_x - u * line_y)
    return np.column_stack(columns)


def _fit_road(points: Array, inverse_depths: Array, direction: Array) -> Array | None:
    """Finds by RANSAC the level plane that most of the points lie on, in the form of `EgoMotion.road`."""
    if len(points) < _LEAST_ROAD_CANDIDATES:
        return None
    rays = np.column_stack([points, np.ones(len(points))])
    triples = np.random.default_rng(0).integers(0, len(points), (_RANSAC_DRAWS, 3))
    planes = (np.linalg.pinv(rays[triples]) @ inverse_depths[triples, None])[..., 0]

    is_below = planes[:, 1] > 0
    is_level = np.abs(planes[:, 0]) < _MOST_ROAD_ROLL * planes[:, 1]
    planes = planes[is_below & is_level]
    is_on_plane = np.abs(planes @ rays.T - inverse_depths) < _ROAD_TOLERANCE * inverse_depths
    counts = is_on_plane.sum(axis=1)
    if not len(planes) or counts.max() < _LEAST_ROAD_POINTS:
        return None
    is_inlier = is_on_plane[counts.argmax()]

    # The camera travels along the road, so the road's normal is at right angles to the direction of travel.
    normal_basis = np.linalg.svd(direction[None])[2][1:]
    relative = rays[is_inlier] @ normal_basis.T / inverse_depths[is_inlier, None]
    coefficients = np.linalg.lstsq(relative, np.ones(is_inlier.sum()))[0]
    return np.asarray(coefficients @ normal_basis)
