"""Exact depth and flow in any view of a simulated rig."""

import numpy as np

from evmill.arrays import Array
from evmill.geometry.rig import Calibration
from evmill.geometry.transforms import map_points, move_points, pixel_grid
from evmill.simulation.render import Painter, PinholeView
from evmill.simulation.rigs import SimulatedRig


def grid_view(rig: SimulatedRig, calibration: Calibration, t_us: int) -> PinholeView:
    """The view whose image is the left grid of a calibration."""
    pinhole = calibration.grid_pinhole()
    assert pinhole is not None
    return PinholeView(calibration.grid_size, pinhole[0], rig.world_T_frame(t_us) @ np.linalg.inv(pinhole[1]))


def depth_and_flow(rig: SimulatedRig, calibration: Calibration, t_us: int, to_us: int) -> tuple[Array, Array, Array]:
    """Depth and flow, NaN in the sky, and the mask of moving bodies. Limbs and leaves flow with their body."""
    view, later = (grid_view(rig, calibration, t) for t in (t_us, to_us))
    depth_m, owners = Painter(rig.street).truth(view, t_us / 1e6)
    depth_m[np.isinf(depth_m)] = np.nan
    pixels = pixel_grid(view.size)
    rays = np.dstack([map_points(np.linalg.inv(view.K), pixels), np.ones(depth_m.shape)])
    speeds = np.array([*(body.speed_m_s for body in rig.street.bodies), 0.0])[owners]
    points = move_points(view.world_T_camera, rays * depth_m[..., None])
    points[..., 1] += speeds * (to_us - t_us) / 1e6
    seen = move_points(np.linalg.inv(later.world_T_camera), points) @ later.K.T
    return depth_m, (seen[..., :2] / seen[..., 2:] - pixels).astype(np.float32), speeds != 0
