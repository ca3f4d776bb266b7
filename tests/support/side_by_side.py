"""The truth about a simulated rig whose cameras stand side by side, to score a built sequence against."""

import numpy as np

from evmill.geometry.boxes import centres
from evmill.geometry.transforms import inside, map_points, move_points, pixel_grid
from evmill.simulation.dense_truth import grid_view
from evmill.simulation.render import Painter
from evmill.simulation.rigs import ROAD_USERS, SimulatedRig


class Truth:
    def __init__(self, scenario):
        self.rig = SimulatedRig(scenario)

    def places(self, frame):
        """For each raw event pixel: its raw place in the frame, and the moving road user that it shows, or -1."""
        rig, t_us = self.rig, int(self.rig.frame_times_us[frame])
        event, camera = rig.calibration.event_camera, rig.calibration.frame_camera
        assert not event.is_distorted
        depth_m, owners = Painter(rig.street).truth(rig.view(t_us, True), t_us / 1e6)
        rays = np.dstack([map_points(np.linalg.inv(event.K), pixel_grid(event.size)), np.ones(depth_m.shape)])
        seen = move_points(np.linalg.inv(rig.event_T_frame), rays * np.minimum(depth_m, 1e4)[..., None]) @ camera.K.T
        places = camera.distort(seen[..., :2] / seen[..., 2:])
        moves = np.array([*(body.speed_m_s != 0 and body.label in ROAD_USERS for body in rig.street.bodies), False])
        return places, np.where(moves[owners] & inside(places, camera.size), owners, -1)

    def shifts_px(self, calibration, frame):
        """On a grid with intrinsics: each pixel minus its place in the mapped frame. NaN in the sky."""
        rig, t_us = self.rig, int(self.rig.frame_times_us[frame])
        view, camera = grid_view(rig, calibration, t_us), rig.calibration.frame_camera
        depth_m, pixels = Painter(rig.street).truth(view, t_us / 1e6)[0], pixel_grid(view.size)
        rays = np.dstack([map_points(np.linalg.inv(view.K), pixels), np.ones(depth_m.shape)])
        points_m = rays * np.where(np.isinf(depth_m), np.nan, depth_m)[..., None]
        seen = move_points(np.linalg.inv(rig.world_T_frame(t_us)) @ view.world_T_camera, points_m) @ camera.K.T
        return pixels - calibration.frame_to_grid(camera.distort(seen[..., :2] / seen[..., 2:]))

    def boxes(self, calibration, frames):
        """Frame, track, and boxes around the same points of each mover in the mapped frame and in the events."""
        rows, grid = [], pixel_grid(self.rig.scenario.event_size)
        for frame in frames:
            places, owners = self.places(frame)
            for body in np.unique(owners[owners >= 0]):
                if (is_own := owners == body).sum() >= 30:
                    rows.append(
                        [frame, body, *_around(calibration.frame_to_grid(places[is_own])), *_around(grid[is_own])]
                    )
        rows = np.array(rows)
        return rows[:, 0].astype(int), rows[:, 1].astype(int), rows[:, 2:6], rows[:, 6:]

    def box_errors_px(self, calibration, parallax, frames):
        """Between the centres of boxes from the frames and of their events, before and after the correction."""
        frames, tracks, mapped, on_events = self.boxes(calibration, frames)
        moved = parallax.onto_events(mapped, frames, tracks)
        return [np.linalg.norm(centres(boxes) - centres(on_events), axis=1) for boxes in (mapped, moved)]

    def pixel_errors_px(self, calibration, moves_px, frame):
        """Of the warped frame on moving road users, before and after the correction."""
        places, owners = self.places(frame)
        apart = pixel_grid(calibration.grid_size) - calibration.frame_to_grid(places)
        left = apart if moves_px is None else apart - moves_px
        return [np.linalg.norm(vectors[owners >= 0], axis=1) for vectors in (apart, left)]


def _around(points):
    return [*points.min(axis=0), *np.ptp(points, axis=0)]
