"""Computes exact depth and flow on the grid of a simulated rig."""

import numpy as np

from evmill.arrays import Array
from evmill.geometry.rig import Calibration
from evmill.geometry.transforms import map_points, move_points, pixel_grid
from evmill.simulation.render import Painter, PinholeView
from evmill.simulation.rigs import SimulatedRig


def grid_view(rig: SimulatedRig, calibration: Calibration, t_us: int) -> PinholeView:
    """Gives the view whose image is the left grid of a calibration, at a true time."""
    pinhole = calibration.grid_pinhole()
    assert pinhole is not None
    K, grid_T_frame = pinhole
    return PinholeView(calibration.grid_size, K, rig.world_T_frame(t_us) @ np.linalg.inv(grid_T_frame))


def depth_and_flow(rig: SimulatedRig, calibration: Calibration, t_us: int, to_us: int) -> tuple[Array, Array, Array]:
    """Gives the depth in metres at `t_us`, the flow in pixels until `to_us`, and the mask of moving bodies.

    Depth and flow are NaN in the sky. Limbs and leaves flow with their body.
    """
    view = grid_view(rig, calibration, t_us)
    depth_m, owners = Painter(rig.street).truth(view, t_us / 1e6)
    depth_m[np.isinf(depth_m)] = np.nan

    pixels = pixel_grid(view.size)
    rays = np.dstack([map_points(np.linalg.inv(view.K), pixels), np.ones(depth_m.shape)])
    in_world = move_points(view.world_T_camera, rays * depth_m[..., None])
    speeds_m_s = rig.street.speeds_m_s(owners)
    in_world[..., 1] += speeds_m_s * (to_us - t_us) / 1e6

    later = grid_view(rig, calibration, to_us)
    projected = move_points(np.linalg.inv(later.world_T_camera), in_world) @ later.K.T
    later_pixels = projected[..., :2] / projected[..., 2:]
    flow_px = (later_pixels - pixels).astype(np.float32)
    return depth_m, flow_px, speeds_m_s != 0
