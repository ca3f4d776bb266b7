"""A walled yard with boxes, which a camera of any lens and a LiDAR that may point any way drive through."""

from dataclasses import dataclass, field, replace

import cv2
import numpy as np

from evmill.geometry.camera import Camera
from evmill.geometry.rig import Calibration
from evmill.geometry.transforms import rigid
from evmill.inputs.calibration.calibration_file import write_calibration
from evmill.simulation.rigs import turn

PINHOLE = Camera((240, 160), np.array([[160.0, 0, 119.5], [0, 160, 79.5], [0, 0, 1]]))
FISHEYE = Camera((320, 240), np.array([[96.5, 0, 159.5], [0, 96.5, 119.5], [0, 0, 1]]), "equidistant")
"""It sees 190 degrees across."""
_WORLD_R_CAMERA = np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]])
_WALLS = np.array([[-15, -10, 0], [26, 9, 8]])
_BOXES = np.array(
    [[[9, 3, 0], [13, 5, 1.7]], [[7, -4.5, 0], [7.5, -4, 4]], [[18, -8, 0], [20, -5, 3]], [[15, -4, 0], [17, 0, 1.5]]]
)
CAR, CAR_M_S = len(_BOXES), 5.0
"""The last box crosses to the left."""


@dataclass(frozen=True)
class Yard:
    camera: Camera = PINHOLE
    world_R_lidar: np.ndarray = field(default_factory=lambda: np.eye(3))
    slip_deg: tuple = (0, 0, 0)
    """By which the stated `frame_T_lidar` is wrong."""
    speed_m_s: float = 3.0
    beams_deg: tuple = (-25, 15)
    count: int = 8

    def pose(self, rotation, t_s):
        return rigid(rotation, (self.speed_m_s * t_s, 0, 1.8))

    def view(self, t_s):
        """The points that the pixels show in the camera's axes, their boxes, and the picture."""
        rays = self.camera.pixel_rays
        ranges_m, boxes, paint = _cast(self.pose(_WORLD_R_CAMERA, t_s), rays, t_s)
        return rays * ranges_m[..., None], boxes, cv2.GaussianBlur(paint, (0, 0), 0.5).astype(np.uint8)

    def save(self, folder, with_poses=True, flipped=lambda picture: picture):
        (folder / "frames").mkdir(parents=True)
        (folder / "lidar").mkdir()
        up, around = np.meshgrid(np.radians(np.linspace(*self.beams_deg, 48)), np.radians(np.arange(0, 360, 0.4)))
        rays = np.stack([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)], axis=-1).reshape(-1, 3)
        times_s, rng = 0.1 * np.arange(self.count), np.random.default_rng(0)
        for number, t_s in enumerate(times_s):
            ranges_m, _, paint = _cast(self.pose(self.world_R_lidar, t_s), rays, t_s)
            points = rays * (ranges_m + rng.normal(0, 0.01, len(rays)))[:, None]
            np.save(folder / f"lidar/{number:06d}.npy", np.float32(np.column_stack([points, paint])))
            cv2.imwrite(str(folder / f"frames/{number:06d}.png"), flipped(self.view(t_s)[2]))
        for name in ("frames.txt", "lidar.txt"):
            np.savetxt(folder / name, np.rint(1e6 * (100 + times_s)), fmt="%d", header="t_us", comments="")
        if with_poses:
            np.savetxt(
                folder / "poses.txt", [[100 + t, *self.pose(self.world_R_lidar, t)[:3].ravel()] for t in times_s]
            )
        frame_T_lidar = rigid(turn(*self.slip_deg) @ _WORLD_R_CAMERA.T @ self.world_R_lidar)
        write_calibration(folder / "calibration.yaml", replace(Calibration(self.camera), frame_T_lidar=frame_T_lidar))

    def share_right(self, sample):
        """Of a sample's depth labels: those within 5% of the truth of their own pixel or one beside it."""
        true_m = np.float32(self.view(0.1 * sample.frame)[0][..., 2])
        is_right = (0.95 * cv2.erode(true_m, None) < sample.depth_m) & (
            sample.depth_m < 1.05 * cv2.dilate(true_m, None)
        )
        return is_right.sum() / np.isfinite(sample.depth_m).sum()

    def flow_errors_px(self, sample):
        points, boxes, _ = self.view(0.1 * sample.frame)
        travels = np.where((boxes == CAR)[..., None], [-self.speed_m_s, CAR_M_S, 0], [-self.speed_m_s, 0, 0]) / 10
        true_px = self.camera.project(points + travels @ _WORLD_R_CAMERA) - self.camera.project(points)
        return np.linalg.norm(sample.flow_px - true_px, axis=2)


def _cast(pose, own_rays, t_s):
    """Each ray's range, the box that it hits counted from 1, and the brightness there."""
    rays, origin = own_rays @ pose[:3, :3].T + 1e-9, pose[:3, 3]
    ranges_m = ((np.where(rays > 0, _WALLS[1], _WALLS[0]) - origin) / rays).min(axis=-1)
    boxes, shift = np.zeros(ranges_m.shape, int), np.array([0, CAR_M_S * t_s, 0])
    for number, corners in enumerate(_BOXES, 1):
        first, second = ((corner + shift * (number == CAR) - origin) / rays for corner in corners)
        near, far = np.minimum(first, second).max(axis=-1), np.maximum(first, second).min(axis=-1)
        is_hit = (near > 0) & (near < np.minimum(far, ranges_m))
        ranges_m, boxes = np.where(is_hit, near, ranges_m), np.where(is_hit, number, boxes)
    places, rng = origin + rays * ranges_m[..., None] - (boxes == CAR)[..., None] * shift, np.random.default_rng(1)
    paint = np.sin(places @ rng.normal(0, 2, (3, 20)) + rng.uniform(0, 6, 20)).sum(axis=-1)
    return ranges_m, boxes, np.clip(100 + 22 * boxes + 11 * paint, 5, 255)
