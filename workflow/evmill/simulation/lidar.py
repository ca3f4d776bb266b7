"""Simulates a LiDAR on the driving rig. Each column of beams fires at its own time, from its own pose."""

from dataclasses import dataclass

import numpy as np
from numba import njit

from evmill.arrays import Array
from evmill.geometry.transforms import rigid
from evmill.simulation.mesh import OPACITY, SOLID
from evmill.simulation.rigs import SimulatedRig, turn

SWEEP_US = 100_000
"""The time of one turn: 10 Hz."""
_CAMERA_R_LIDAR = np.array([[0.0, -1, 0], [0, 0, -1], [1, 0, 0]])
"""Turns a LiDAR's axes (forward, left, up) into a camera's (right, down, forward)."""
FRAME_T_LIDAR = rigid(turn(1.5, 0.7, -0.4) @ _CAMERA_R_LIDAR, (0.2, -0.35, -0.3))
"""The LiDAR's pose in the left frame camera, in metres. It is mounted a little askew."""
_POINT = np.dtype([(name, "<f4") for name in ("x", "y", "z", "intensity", "time")])

_RANGE_M = 100.0
"""A surface that lies farther away gives no return."""
_RANGE_NOISE_M = 0.015
"""The standard deviation of a measured range."""
_INTENSITY_NOISE = 0.1
"""The standard deviation of the logarithm of a measured intensity."""
_POSE_STEPS = 10
"""The LiDAR's pose is computed at this many steps of a turn, and interpolated between them."""
_SAME_SURFACE_M = 1e-3
"""Two hits of a ray that lie this near to each other are on one surface."""
_FAN_SLOPE = 0.06
"""A column's beams lie within this many metres of one upright plane for each metre of range, as the LiDAR is tilted."""
_FAN_MARGIN_M = 0.2
"""A face that lies this much farther still from that plane is not tested against the column's beams."""


@dataclass(frozen=True)
class Pattern:
    """The directions in which a LiDAR fires during one sweep."""

    elevations_deg: tuple[float, ...]
    """The elevation of each beam."""
    columns: int
    """How often the beams fire in a sweep."""
    repeats: bool = True
    """The LiDAR spins. If not, the rays fall anywhere in the 100 degrees ahead, much as a Livox's do."""

    def rays(self, start_us: int) -> Array:
        """Gives the unit vectors of the sweep that starts then, in the LiDAR's axes, of shape (columns, beams, 3)."""
        azimuths = np.pi - 2 * np.pi * np.arange(self.columns)[:, None] / self.columns
        elevations = np.tile(np.radians(self.elevations_deg), (self.columns, 1))
        if not self.repeats:
            rng = np.random.default_rng([8, abs(start_us)])
            azimuths = np.radians(rng.uniform(-50, 50, azimuths.shape))
            elevations = np.sort(rng.uniform(elevations.min(), elevations.max(), elevations.shape))

        level = np.cos(elevations)
        forward = np.cos(azimuths) * level
        left = np.sin(azimuths) * level
        return np.stack([forward, left, np.sin(elevations)], axis=-1)


VLP_32C = Pattern(
    elevations_deg=(-25, -16, -11.5, -9, -7.3, -6.1, *np.linspace(-5.2, 2.4, 21), 3.4, 4.8, 7, 10.3, 15),
    columns=1800,
)
"""Thirty-two beams, which are dense about the horizon and sparse away from it."""


def world_T_lidar(rig: SimulatedRig, t_us: float) -> Array:
    """Gives the LiDAR's pose at a true time."""
    return rig.world_T_frame(t_us) @ FRAME_T_LIDAR


def sweep(rig: SimulatedRig, start_us: int, pattern: Pattern = VLP_32C) -> tuple[Array, Array]:
    """Gives the points of one turn, which starts and ends facing backwards, and each one's speed along the street.

    A point has x, y and z in metres in the LiDAR's pose at its own time, an intensity, and a time in seconds after
    `start_us`. The speeds are in m/s.
    """
    delays_s = np.arange(pattern.columns) / pattern.columns * SWEEP_US / 1e6
    poses = _column_poses(rig, start_us, pattern.columns)
    middle_s = (start_us + SWEEP_US / 2) / 1e6
    faces = rig.street.faces(middle_s, eye=poses[0, :3, 3])
    faces = faces.select(faces.looks[:, OPACITY] == 1)
    speeds_m_s = rig.street.speeds_m_s(faces.owners)

    rays = pattern.rays(start_us)
    world_rays = np.ascontiguousarray(rays @ poses[:, :3, :3].transpose(0, 2, 1))
    origins = np.ascontiguousarray(poses[:, :3, 3])
    lags_s = delays_s - SWEEP_US / 2e6
    ranges_m = np.full(rays.shape[:2], _RANGE_M)
    hits = np.full(rays.shape[:2], -1)
    _cast(faces.corners, faces.looks[:, SOLID] > 0, speeds_m_s, origins, world_rays, lags_s, ranges_m, hits)

    is_hit = hits >= 0
    hit_faces = hits[is_hit]
    rng = np.random.default_rng([rig.scenario.seed, 5, abs(start_us)])
    points = np.empty(len(hit_faces), _POINT)
    measured_m = ranges_m[is_hit] + rng.normal(0, _RANGE_NOISE_M, len(points))
    points["x"], points["y"], points["z"] = (rays[is_hit] * measured_m[:, None]).T
    brightness = faces.looks[hit_faces, :3].mean(axis=1)
    points["intensity"] = 100 * brightness * rng.lognormal(0, _INTENSITY_NOISE, len(points))
    points["time"] = np.broadcast_to(delays_s[:, None], hits.shape)[is_hit]
    return points, speeds_m_s[hit_faces]


def _column_poses(rig: SimulatedRig, start_us: int, columns: int) -> Array:
    """Gives `world_T_lidar` at the time of each column of a sweep, of shape (columns, 4, 4)."""
    shares = np.linspace(0, 1, _POSE_STEPS + 1)
    exact = np.array([world_T_lidar(rig, start_us + share * SWEEP_US) for share in shares])
    steps = np.arange(columns) / columns * _POSE_STEPS
    whole = steps.astype(int)
    fraction = (steps % 1)[:, None, None]
    return exact[whole] + fraction * np.diff(exact, axis=0)[whole]


@njit(cache=True, fastmath=True, nogil=True)
def _cast(
    faces: Array, solid: Array, speeds: Array, origins: Array, rays: Array, lags: Array, ranges: Array, hits: Array
) -> None:
    """Fills in each ray's range in metres and the index of the face that it hits, by column and beam.

    `faces` are where they stand in the middle of the sweep, and move along y at `speeds` in m/s. Each column fires
    from its origin, `lags` seconds after that. Faces come in the order of painting, so one that is not `solid` is
    paint: it replaces a hit on the surface that it lies on, and hides nothing.
    """
    middle = rays.shape[1] // 2
    for f in range(len(faces)):
        face = faces[f]
        corners = faces.shape[1]

        # The face's normal n by Newell's method, and a circle around it as seen from above.
        nx = ny = nz = centre_x = centre_y = radius = 0.0
        for i in range(corners):
            a = face[i]
            b = face[(i + 1) % corners]
            nx = nx + a[1] * b[2] - a[2] * b[1]
            ny = ny + a[2] * b[0] - a[0] * b[2]
            nz = nz + a[0] * b[1] - a[1] * b[0]
            centre_x = centre_x + a[0] / corners
            centre_y = centre_y + a[1] / corners
        for i in range(corners):
            distance = ((face[i, 0] - centre_x) ** 2 + (face[i, 1] - centre_y) ** 2) ** 0.5
            radius = max(radius, distance)

        for column in range(len(rays)):
            # The column's origin o moves back by as much as the face has moved on.
            ox = origins[column, 0]
            oy = origins[column, 1] - speeds[f] * lags[column]
            oz = origins[column, 2]
            heading_x = rays[column, middle, 0]
            heading_y = rays[column, middle, 1]
            along = (centre_x - ox) * heading_x + (centre_y - oy) * heading_y
            aside = (centre_x - ox) * heading_y - (centre_y - oy) * heading_x
            height = (face[0, 0] - ox) * nx + (face[0, 1] - oy) * ny + (face[0, 2] - oz) * nz
            if height >= 0 or along < -radius or along > _RANGE_M + radius:  # turned away, behind, or too far
                continue
            if abs(aside) > radius + _FAN_SLOPE * along + _FAN_MARGIN_M:
                continue

            for beam in range(rays.shape[1]):
                dx = rays[column, beam, 0]
                dy = rays[column, beam, 1]
                dz = rays[column, beam, 2]
                reach = height / min(dx * nx + dy * ny + dz * nz, -1e-12)
                if reach > ranges[column, beam] + _SAME_SURFACE_M:
                    continue
                if not solid[f] and reach < ranges[column, beam] - _SAME_SURFACE_M:
                    continue
                if _contains(face, nx, ny, nz, ox + reach * dx, oy + reach * dy, oz + reach * dz):
                    ranges[column, beam] = reach
                    hits[column, beam] = f


@njit(cache=True, fastmath=True, inline="always")
def _contains(face: Array, nx: float, ny: float, nz: float, x: float, y: float, z: float) -> bool:
    """Tells whether a point in the plane of a convex face with the normal n lies to the left of all its edges."""
    for i in range(len(face)):
        j = (i + 1) % len(face)
        edge_x = face[j, 0] - face[i, 0]
        edge_y = face[j, 1] - face[i, 1]
        edge_z = face[j, 2] - face[i, 2]
        offset_x = x - face[i, 0]
        offset_y = y - face[i, 1]
        offset_z = z - face[i, 2]
        cross_x = edge_y * offset_z - edge_z * offset_y
        cross_y = edge_z * offset_x - edge_x * offset_z
        cross_z = edge_x * offset_y - edge_y * offset_x
        if cross_x * nx + cross_y * ny + cross_z * nz < -1e-9:
            return False
    return True
