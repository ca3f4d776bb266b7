"""A checkerboard waved before a coaxial stereo rig, and that rig's true geometry."""

import cv2
import numpy as np
import yaml

from evmill.arrays import Events
from evmill.geometry.camera import Camera
from evmill.geometry.transforms import map_points, move_points, pixel_grid, rigid
from evmill.simulation.rigs import turn
from evmill.simulation.sensor import EventSensor, SensorModel

SQUARE_M = 0.04
RIGHT_T_LEFT = rigid(turn(0.5, 3.0, -0.8), (-0.12, 0.003, 0.002))


def _camera(size, focal_px, k1):
    return Camera(
        size,
        np.array([[focal_px, 0, size[0] / 2 + 3], [0, focal_px, size[1] / 2 - 2], [0, 0, 1]]),
        "radtan",
        (k1, 0.03, 0, 0),
    )


CAMERAS = {
    "frames": (_camera((480, 360), 420, -0.1), np.eye(4)),
    "events": (_camera((320, 240), 300, -0.15), rigid(turn(0.6, -0.8, 1.5))),
    "frames_right": (_camera((480, 360), 428, -0.08), RIGHT_T_LEFT),
    "events_right": (_camera((320, 240), 296, -0.13), rigid(turn(-0.7, 0.4, -1.0)) @ RIGHT_T_LEFT),
}


def _left_T_board(t_s):
    tilt = turn(28 * np.sin(2.9 * t_s), 30 * np.sin(2.1 * t_s + 1), 12 * np.sin(1.3 * t_s))
    return rigid(tilt, (0.04 + 0.11 * np.sin(5 * t_s), 0.1 * np.cos(4.3 * t_s), 0.78 + 0.08 * np.sin(1.7 * t_s)))


def save_board_recording(folder, seconds=4):
    squares = np.pad((np.indices((7, 10)).sum(axis=0) % 2) * 0.7 + 0.1, 1, constant_values=0.8)
    picture = cv2.GaussianBlur(np.kron(squares, np.ones((40, 40))).astype(np.float32), (0, 0), 1.5)
    picture_H_board = np.array([[40 / SQUARE_M, 0, 239.5], [0, 40 / SQUARE_M, 179.5], [0, 0, 1]])
    times_us = np.arange(300_000, seconds * 10**6, 100_000)
    for name, (camera, camera_T_left) in CAMERAS.items():
        rays = map_points(np.linalg.inv(camera.K), camera.undistort(pixel_grid(camera.size))).astype(np.float32)

        def seen(t_us, rays=rays, camera_T_left=camera_T_left):
            camera_H_board = (camera_T_left @ _left_T_board(t_us / 1e6))[:3, [0, 1, 3]]
            places = cv2.perspectiveTransform(rays, picture_H_board @ np.linalg.inv(camera_H_board))
            return cv2.remap(picture, places, None, cv2.INTER_LINEAR, borderValue=0.45)

        if name.startswith("frames"):
            (folder / name).mkdir(parents=True)
            for index, t_us in enumerate(times_us):
                cv2.imwrite(str(folder / name / f"{index}.png"), (255 * seen(t_us)).astype(np.uint8))
        else:
            sensor = EventSensor(camera.size, SensorModel(threshold=0.35), 0)
            parts = [sensor.see(t_us, seen(t_us))[0] for t_us in range(0, seconds * 10**6, 10_000)]
            np.save(folder / f"{name}.npy", Events.join(parts).records())
    np.savetxt(folder / "frames.txt", times_us, fmt="%d")

    def side(suffix):
        events = {"path": f"events{suffix}.npy", "size": [320, 240], "time_unit": "us"}
        return {"events": events, "frames": {"path": f"frames{suffix}", "timestamps": "frames.txt"}}

    calibration = {"method": "checkerboard", "board_corners": [9, 6], "square_m": SQUARE_M}
    (folder / "sequence.yaml").write_text(
        yaml.safe_dump(side("") | {"right": side("_right"), "calibration": calibration})
    )


def row_errors_px(rig):
    """Of points 1 to 20 m away, seen by the true cameras and put on the grids by a measured calibration."""
    rng = np.random.default_rng(0)
    points = np.column_stack([rng.uniform(-0.35, 0.4, 500), rng.uniform(-0.3, 0.3, 500), np.ones(500)]) * rng.uniform(
        1, 20, (500, 1)
    )
    rows = {}
    for name, (camera, camera_T_left) in CAMERAS.items():
        seen, side = move_points(camera_T_left, points) @ camera.K.T, rig.right if "right" in name else rig
        raw = camera.distort(seen[:, :2] / seen[:, 2:])
        rows[name] = (side.frame_to_grid if "frames" in name else side.event_to_grid)(raw)[:, 1]
    return {kind: float(np.abs(rows[kind] - rows[f"{kind}_right"]).mean()) for kind in ("frames", "events")}
