"""A simulated rig in its street, and what its sensors record."""

from collections.abc import Iterator
from dataclasses import dataclass

import cv2
import numpy as np

from evmill.arrays import Array, Events, Size
from evmill.config.simulation import Simulation
from evmill.geometry.camera import Camera
from evmill.geometry.rig import Calibration, homography_at_infinity
from evmill.geometry.transforms import centre, rigid
from evmill.simulation.lens import Lens
from evmill.simulation.render import Painter, PinholeView
from evmill.simulation.rough_motion import shake
from evmill.simulation.sensor import EventSensor, SensorModel
from evmill.simulation.street import Street

ROAD_USERS = ("car", "truck", "bus", "pedestrian")
_LEVEL_CAMERA = np.array([[1.0, 0, 0], [0, 0, 1], [0, -1, 0]])  # world_R_camera when it looks along the street
_LEAD_US = 20_000
_LEAST_VISIBLE_PX = 12


@dataclass(frozen=True)
class Scenario:
    seconds: float = 3.0
    seed: int = 0
    """Of the traffic and the noise."""
    scenery_seed: int = 0
    night: bool = False
    wind_m: float = 0.04
    quiet: bool = False
    drives: bool = False
    """The rig rides in the traffic; otherwise it is on a mast beside the road."""
    rough: bool = False
    imu: bool = False
    poses: bool = True
    """Of a drive: whether the road shakes the rig, and whether an IMU and the LiDAR's poses are recorded."""
    event_size: Size = (480, 360)
    frame_size: Size = (960, 600)
    frame_hz: float = 25.0
    scale: float = 0.56
    """Event pixels per frame pixel."""
    turn_deg: tuple[float, float, float] = (0.8, -1.2, 2.0)
    """Of the event camera against the frame camera, about x, y and z."""
    baseline_m: float = 0.0
    """How far the event camera lies to the right of the frame camera."""
    frame_lens: tuple[float, float] = (0.0, 0.0)
    event_lens: tuple[float, float] = (0.0, 0.0)
    """OpenCV's k1 and k2, for a focal length of half the image's diagonal."""
    stereo_baseline_m: float = 0.5
    step_us: int = 5000
    flicker_hz: float = 100.0

    @staticmethod
    def of(settings: Simulation) -> "Scenario":
        return Scenario(
            seconds=settings.seconds,
            seed=settings.seed,
            night=settings.time == "night",
            quiet=settings.traffic == "light",
            drives=settings.scene == "drive",
            rough=settings.road == "rough",
            imu=settings.imu,
            poses=settings.poses,
            event_size=settings.event_size,
            frame_size=settings.frame_size,
            frame_hz=settings.frame_hz,
            scale=1.1 * settings.event_size[0] / settings.frame_size[0],
            baseline_m=settings.baseline_m,
            frame_lens=settings.frame_lens,
            event_lens=settings.event_lens,
            step_us=round(settings.step_ms * 1000),
        )


def turn(x_deg: float, y_deg: float, z_deg: float) -> Array:
    return cv2.Rodrigues(np.radians([x_deg, y_deg, z_deg]))[0]


class SimulatedRig:
    """Times here are true times, from 0. `side` is 0 for the left pair of cameras and 1 for the right."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = s = scenario
        self.street = Street(s.scenery_seed, s.seed, s.seconds, s.night, s.wind_m, s.quiet)
        focal_px = s.frame_size[0] * (0.62 if s.drives else 0.85)
        frame = _camera(s.frame_size, focal_px, s.frame_lens)
        event = _camera(s.event_size, focal_px * s.scale, s.event_lens)
        self._frame_camera, self._event_camera = frame, event
        self.event_T_frame = rigid(turn(*s.turn_deg), (-s.baseline_m, 0, 0))
        self.right_T_left = rigid(turn(0.3, -0.5, 0.4), (-s.stereo_baseline_m, 0.004, -0.006))
        event_H_frame = homography_at_infinity(frame, event, self.event_T_frame)
        self.calibration = Calibration(frame, event, event_H_frame, self.event_T_frame)
        self.exposure_us = 10_000 if s.night else 1000
        self.frame_times_us = np.arange(_LEAD_US, s.seconds * 1e6 - _LEAD_US / 2, 1e6 / s.frame_hz).astype(np.int64)
        self._fixed_views: dict[tuple[bool, int], PinholeView] = {}
        self._speed_m_s, self._start_m = self._join_traffic() if s.drives else (0.0, 0.0)

    def world_T_frame(self, t_us: float) -> Array:
        """The pose of the left frame camera."""
        if not self.scenario.drives:
            return rigid(turn(0, 0, -46) @ _LEVEL_CAMERA @ turn(-19, 0, 0), (-9.0, 5.0, 7.0))
        t_s = t_us / 1e6
        heading = turn(0, 0, -2.0 * np.cos(1.1 * t_s)) @ _LEVEL_CAMERA @ turn(-2 + 0.2 * np.sin(5 * t_s), 0, 0)
        pose = rigid(heading, (1.5 + 0.25 * np.sin(1.1 * t_s), self._start_m + self._speed_m_s * t_s, 1.6))
        return pose @ shake(t_us, self.scenario.seed) if self.scenario.rough else pose

    def view(self, t_us: float, of_events: bool, side: int = 0) -> PinholeView:
        """A camera's undistorted image."""
        if (of_events, side) in self._fixed_views:
            return self._fixed_views[of_events, side]
        camera = self.calibration.event_camera if of_events else self.calibration.frame_camera
        assert camera is not None and camera.K is not None
        camera_T_left = (self.event_T_frame if of_events else np.eye(4)) @ (self.right_T_left if side else np.eye(4))
        view = PinholeView(camera.size, camera.K, self.world_T_frame(t_us) @ np.linalg.inv(camera_T_left))
        if not self.scenario.drives:
            self._fixed_views[of_events, side] = view
        return view

    def frames(self, side: int = 0) -> Iterator[Array]:
        """BGR frames at `frame_times_us`. Night frames are dark, noisy and blurred by their long exposure."""
        lens = Lens(self._frame_camera, Painter(self.street))
        rng = np.random.default_rng([self.scenario.seed, 4, side])
        width, height = self.scenario.frame_size
        noise = rng.normal(0, 3.0 if self.scenario.night else 1.0, (height + 64, width + 64, 3)).astype(np.float32)
        for t_us in self.frame_times_us:
            instants = t_us + self.exposure_us * np.array([-1 / 3, 0, 1 / 3] if self.scenario.night else [0])
            light = sum(lens.picture(self.view(t, False, side), t / 1e6) for t in instants)
            top, left = rng.integers(0, 64, 2)
            grain = noise[top : top + height, left : left + width]
            yield cv2.addWeighted(
                cv2.cvtColor(light, cv2.COLOR_RGBA2BGR), 255 / len(instants), grain, 1, 0, dtype=cv2.CV_8U
            )

    def events(self, side: int = 0) -> Iterator[tuple[int, Events, Array]]:
        """Step by step: the end of the step, its events and the cause of each."""
        s, lens = self.scenario, Lens(self._event_camera, Painter(self.street))
        model = SensorModel(noise_hz=1.0 if s.night else 0.3, flicker_hz=s.flicker_hz)
        sensor = EventSensor(s.event_size, model, 2 * s.seed + side)
        mix = np.array([[1 / 3, 1 / 3, 1 / 3, 0], [0, 0, 0, 1]], np.float32)
        for t_us in range(0, round(s.seconds * 1e6) + 1, s.step_us):
            picture = lens.picture(self.view(t_us, True, side), t_us / 1e6)
            yield t_us, *sensor.see(t_us, *cv2.split(cv2.transform(picture, mix)))

    def true_boxes(self, t_us: int, view: PinholeView) -> list[tuple[int, str, float, float, float, float, bool]]:
        """Body, label, box around its visible pixels, and whether it moves, for each road user in a view."""
        from scipy import ndimage

        owners = Painter(self.street).truth(view, t_us / 1e6)[1]
        pixel_counts, boxes = np.bincount(owners.ravel() + 1)[1:], []
        for index, place in enumerate(ndimage.find_objects(owners + 1)):
            body = self.street.bodies[index]
            if place and body.label in ROAD_USERS and pixel_counts[index] >= _LEAST_VISIBLE_PX:
                rows, columns = place
                box = columns.start - 0.5, rows.start - 0.5, columns.stop - columns.start, rows.stop - rows.start
                boxes.append((index, body.label, *box, body.speed_m_s != 0))
        return boxes

    def _join_traffic(self) -> tuple[float, float]:
        """Takes the place of a vehicle in the right lane, a little slower than the others."""
        lane = [body for body in self.street.bodies if body.speed_m_s > 3]
        own = min(lane, key=lambda body: abs(body.start[1] - 5))
        self.street.bodies[:] = [body for body in self.street.bodies if body is not own]
        return own.speed_m_s - min(1.0, 8 / self.scenario.seconds), float(own.start[1]) + 4


def _camera(size: Size, focal_px: float, lens: tuple[float, float]) -> Camera:
    (cx, cy), stretch = centre(size), float(2 * focal_px / np.hypot(*size))
    coefficients = (lens[0] * stretch**2, lens[1] * stretch**4, 0.0, 0.0)
    return Camera(size, np.array([[focal_px, 0, cx], [0, focal_px, cy], [0, 0, 1]]), "radtan", coefficients)
