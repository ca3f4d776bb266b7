"""Wide lenses, mirrors and turns, against formulas that are written out here."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
import yaml

from evmill.errors import Notes
from evmill.geometry.camera import Camera
from evmill.geometry.orientation import Orientation
from evmill.geometry.rig import Calibration, homography_at_infinity
from evmill.geometry.transforms import map_points, move_points, pixel_grid, rigid
from evmill.inputs.calibration.calibration_file import read_calibration, write_calibration, write_kalibr
from evmill.inputs.calibration.rig_files import load_rig
from evmill.simulation.rigs import turn

SIZE = (640, 480)
KALIBR = {
    "omni": {"intrinsics": [1.2, 400, 410, 322, 238], "distortion_model": "radtan"},
    "ds": {"intrinsics": [-0.2, 0.58, 150, 152, 322, 238], "distortion_model": "none"},
    "eucm": {"intrinsics": [0.62, 1.05, 180, 182, 322, 238], "distortion_model": "none"},
}
RADTAN = [-0.05, 0.02, 0.001, -0.002]


def published(model, points):
    """The projections of Mei and Rives, Usenko et al. and Khomutenko et al."""
    x, y, z = points.T
    *own, fx, fy, cx, cy = KALIBR[model]["intrinsics"]
    d = np.linalg.norm(points, axis=1)
    if model == "omni":
        K = np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1.0]])
        shifted = np.column_stack([x, y, z + own[0] * d])
        return cv2.projectPoints(shifted, np.zeros(3), np.zeros(3), K, np.array(RADTAN))[0][:, 0]
    if model == "ds":
        xi, alpha = own
        divisor = alpha * np.sqrt(x**2 + y**2 + (xi * d + z) ** 2) + (1 - alpha) * (xi * d + z)
    else:
        alpha, beta = own
        divisor = alpha * np.sqrt(beta * (x**2 + y**2) + z**2) + (1 - alpha) * z
    return np.column_stack([fx * x / divisor + cx, fy * y / divisor + cy])


def rays_within(degrees):
    rays = np.random.default_rng(0).normal(size=(500, 3))
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    return rays[rays[:, 2] > np.cos(np.radians(degrees))]


def load(path):
    return load_rig(path, {}, {}, {"frame_camera": SIZE}, False, Notes())


@pytest.mark.parametrize("model", KALIBR)
def test_kalibrs_wide_lenses_are_read_exactly_also_behind_the_camera(tmp_path, model):
    entry = KALIBR[model] | {"camera_model": model, "resolution": list(SIZE)}
    entry["distortion_coeffs"] = RADTAN if model == "omni" else []
    (tmp_path / "camchain.yaml").write_text(yaml.safe_dump({"cam0": entry}))
    rig, rays = load(tmp_path / "camchain.yaml"), rays_within(100)
    assert rig.frame_camera.project(3 * rays) == pytest.approx(published(model, rays), abs=1e-6)
    assert rig.frame_camera.rays(published(model, rays)) == pytest.approx(rays, abs=1e-6)
    write_kalibr(tmp_path / "kalibr.yaml", rig)
    write_calibration(tmp_path / "own.yaml", rig)
    for name in ("kalibr.yaml", "own.yaml"):
        assert load(tmp_path / name).frame_camera.project(rays) == pytest.approx(published(model, rays), abs=1e-4)


@pytest.mark.parametrize("orientation", Orientation.every(), ids=str)
def test_an_orientation_moves_pixels_as_it_moves_pictures(orientation):
    picture, matrix = np.arange(12).reshape(3, 4), orientation.matrix((4, 3))
    x, y = np.rint(map_points(matrix, pixel_grid((4, 3)))).astype(int).transpose(2, 0, 1)
    assert (orientation.apply(picture)[y, x] == picture).all()
    assert Orientation.nearest(matrix @ np.array([[2, 0.3, 5], [-0.2, 2, 1], [0, 0, 1]]), (4, 3)) == orientation


def test_a_turn_is_clockwise():
    assert Orientation(turn=90).apply(np.array([[1, 2], [3, 4]])).tolist() == [[3, 1], [4, 2]]


@pytest.mark.parametrize("is_wide", [False, True])
@pytest.mark.parametrize("orientation", Orientation.every(), ids=str)
def test_a_point_lands_on_one_pixel_of_the_grid_by_every_way(tmp_path, orientation, is_wide):
    K = np.array([[190.0, 0, 325], [0, 195, 236], [0, 0, 1]])
    frame = Camera(SIZE, K, "equidistant", (0.01, 0, 0, 0))
    event = Camera(SIZE, K, "omni", (1.1, *RADTAN)).flipped(orientation.flip)
    event_T_frame = rigid(turn(2, -3, 5 - orientation.turn))
    rig = Calibration(frame, event, homography_at_infinity(frame, event, event_T_frame), event_T_frame)
    write_calibration(tmp_path / "rig.yaml", replace(rig, orientation=orientation, is_wide=is_wide))
    rig, points = read_calibration(tmp_path / "rig.yaml"), 7 * rays_within(95 if is_wide else 50)
    camera, grid_T_frame = rig.grid_camera()
    on_grid = camera.project(move_points(grid_T_frame, points))
    assert np.linalg.det(grid_T_frame) == pytest.approx(1) and camera.flip is None
    assert rig.frame_to_grid(frame.project(points)) == pytest.approx(on_grid, abs=1e-3)
    assert rig.event_to_grid(event.project(move_points(event_T_frame, points))) == pytest.approx(on_grid, abs=1e-3)
    assert rig.grid_to_frame(on_grid) == pytest.approx(frame.project(points), abs=1e-3)
