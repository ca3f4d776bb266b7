"""A LiDAR on the driving rig. Each column of beams fires at its own time, from its own pose."""

from dataclasses import dataclass

import numpy as np
from numba import njit

from evmill.arrays import Array
from evmill.geometry.transforms import rigid
from evmill.simulation.mesh import OPACITY, SOLID
from evmill.simulation.rigs import SimulatedRig, turn
from evmill.simulation.street import Faces

SWEEP_US = 100_000
FRAME_T_LIDAR = rigid(turn(1.5, 0.7, -0.4) @ np.array([[0.0, -1, 0], [0, 0, -1], [1, 0, 0]]), (0.2, -0.35, -0.3))
POINT = np.dtype([(name, "<f4") for name in ("x", "y", "z", "intensity", "time")])

_RANGE_M = 100.0


@dataclass(frozen=True)
class Pattern:
    elevations_deg: tuple[float, ...]
    columns: int
    repeats: bool = True
    """Otherwise the rays fall anywhere in the 100 degrees ahead and at any time, much as a Livox's do."""

    def rays(self, start_us: int) -> Array:
        """Unit vectors by column and beam."""
        azimuths = np.pi - 2 * np.pi * np.arange(self.columns)[:, None] / self.columns
        elevations = np.radians(self.elevations_deg) + 0 * azimuths
        if not self.repeats:
            rng = np.random.default_rng([8, abs(start_us)])
            azimuths = np.radians(rng.uniform(-50, 50, azimuths.shape))
            elevations = np.sort(rng.uniform(elevations.min(), elevations.max(), elevations.shape))
        flat = np.cos(elevations)
        return np.stack([np.cos(azimuths) * flat, np.sin(azimuths) * flat, np.sin(elevations)], axis=-1)


VLP_32C = Pattern((-25, -16, -11.5, -9, -7.3, -6.1, *np.linspace(-5.2, 2.4, 21), 3.4, 4.8, 7, 10.3, 15), 1800)
"""Dense about the horizon, and sparse away from it."""


def world_T_lidar(rig: SimulatedRig, t_us: float) -> Array:
    return rig.world_T_frame(t_us) @ FRAME_T_LIDAR


def sweep(rig: SimulatedRig, start_us: int, pattern: Pattern = VLP_32C) -> tuple[Array, Array]:
    """The points of one turn, which starts and ends facing backwards, and the speed along the street of each."""
    street, middle_s = rig.street, (start_us + SWEEP_US / 2) / 1e6
    delays_s = np.arange(pattern.columns) / pattern.columns * SWEEP_US / 1e6
    knots = np.array([world_T_lidar(rig, start_us + share * SWEEP_US) for share in np.linspace(0, 1, 11)])
    place = np.arange(pattern.columns) / pattern.columns * 10
    poses = knots[place.astype(int)] + (place % 1)[:, None, None] * np.diff(knots, axis=0)[place.astype(int)]
    rays = pattern.rays(start_us)
    faces = Faces.join([street.backdrop(poses[0, :3, 3]), street.foreground(middle_s, poses[0, :3, 3])])
    faces = Faces(*(column[faces.looks[:, OPACITY] == 1] for column in faces))
    speeds = np.array([*(body.speed_m_s for body in street.bodies), 0.0])[faces.owners]
    ranges_m, hits = np.full(rays.shape[:2], _RANGE_M), np.full(rays.shape[:2], -1)
    directions = np.ascontiguousarray(rays @ poses[:, :3, :3].transpose(0, 2, 1))
    origins, lags_s = np.ascontiguousarray(poses[:, :3, 3]), delays_s - SWEEP_US / 2e6
    _cast(faces.corners, faces.looks[:, SOLID] > 0, speeds, origins, directions, lags_s, ranges_m, hits)
    rng, is_hit = np.random.default_rng([rig.scenario.seed, 5, abs(start_us)]), hits >= 0
    points = np.empty(is_hit.sum(), POINT)
    measured_m = ranges_m[is_hit] + rng.normal(0, 0.015, len(points))
    points["x"], points["y"], points["z"] = (rays[is_hit] * measured_m[:, None]).T
    points["intensity"] = 100 * faces.looks[hits[is_hit], :3].mean(axis=1) * rng.lognormal(0, 0.1, len(points))
    points["time"] = np.broadcast_to(delays_s[:, None], hits.shape)[is_hit]
    return points, speeds[hits[is_hit]]


@njit(cache=True, fastmath=True, nogil=True)
def _cast(
    faces: Array, solid: Array, speeds: Array, origins: Array, rays: Array, lags: Array, ranges: Array, hits: Array
) -> None:
    """Faces come in the order of painting, so paint on the surface that a ray has hit replaces that hit."""
    middle = rays.shape[1] // 2
    for f in range(len(faces)):
        face, corners = faces[f], faces.shape[1]
        nx = ny = nz = cx = cy = radius = 0.0
        for i in range(corners):
            a, b = face[i], face[(i + 1) % corners]
            nx, ny, nz = nx + a[1] * b[2] - a[2] * b[1], ny + a[2] * b[0] - a[0] * b[2], nz + a[0] * b[1] - a[1] * b[0]
            cx, cy = cx + a[0] / corners, cy + a[1] / corners
        for i in range(corners):
            radius = max(radius, ((face[i, 0] - cx) ** 2 + (face[i, 1] - cy) ** 2) ** 0.5)
        for column in range(len(rays)):
            ox, oy, oz = origins[column, 0], origins[column, 1] - speeds[f] * lags[column], origins[column, 2]
            along = (cx - ox) * rays[column, middle, 0] + (cy - oy) * rays[column, middle, 1]
            aside = (cx - ox) * rays[column, middle, 1] - (cy - oy) * rays[column, middle, 0]
            height = (face[0, 0] - ox) * nx + (face[0, 1] - oy) * ny + (face[0, 2] - oz) * nz
            if height >= 0 or along < -radius or along > _RANGE_M + radius or abs(aside) > radius + 0.06 * along + 0.2:
                continue
            for beam in range(rays.shape[1]):
                dx, dy, dz = rays[column, beam, 0], rays[column, beam, 1], rays[column, beam, 2]
                reach = height / min(dx * nx + dy * ny + dz * nz, -1e-12)
                if reach > ranges[column, beam] + 1e-3 or (not solid[f] and reach < ranges[column, beam] - 1e-3):
                    continue
                px, py, pz, is_inside = ox + reach * dx, oy + reach * dy, oz + reach * dz, True
                for i in range(corners):
                    j = (i + 1) % corners
                    ex, ey, ez = face[j, 0] - face[i, 0], face[j, 1] - face[i, 1], face[j, 2] - face[i, 2]
                    qx, qy, qz = px - face[i, 0], py - face[i, 1], pz - face[i, 2]
                    if (ey * qz - ez * qy) * nx + (ez * qx - ex * qz) * ny + (ex * qy - ey * qx) * nz < -1e-9:
                        is_inside = False
                        break
                if is_inside:
                    ranges[column, beam], hits[column, beam] = reach, f
