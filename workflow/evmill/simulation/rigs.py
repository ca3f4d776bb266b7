"""Puts a rig of cameras into a simulated street, and gives what they record."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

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
"""The classes of the bodies that get boxes."""
_WORLD_R_LEVEL_CAMERA = np.array([[1.0, 0, 0], [0, 0, 1], [0, -1, 0]])
"""The orientation of a camera that looks straight along the street."""
_FIRST_FRAME_US = 20_000
"""The time of the first frame, so that there are events before it. At least half as long is left after the last."""
_MIN_VISIBLE_PX = 12
"""A road user gets a true box only if it shows in this many pixels."""
_MIN_DRIVING_M_S = 3
"""A body that moves faster along +y is a vehicle in the right lane, and no walker."""
_NOISE_MARGIN_PX = 64
"""The frames' noise is drawn once, this much larger than a frame. Each frame takes it at a random offset."""
_TO_BRIGHTNESS_AND_LAMPLIGHT = np.array([[1 / 3, 1 / 3, 1 / 3, 0], [0, 0, 0, 1]], np.float32)
"""Mixes a picture's four channels into the two that an event sensor takes."""


@dataclass(frozen=True)
class Scenario:
    """All that decides what a simulated rig records."""

    seconds: float = 3.0
    seed: int = 0
    """The seed of the traffic and the noise."""
    scenery_seed: int = 0
    """The seed of the houses and trees."""
    night: bool = False
    wind_m: float = 0.04
    """How far the trees' tops sway."""
    quiet: bool = False
    """The traffic is light, so that few objects hide each other."""
    drives: bool = False
    """The rig rides in the traffic. Otherwise it is on a mast beside the road."""
    rough: bool = False
    """The road shakes a driving rig."""
    imu: bool = False
    """A drive records an IMU."""
    poses: bool = True
    """A drive records the LiDAR's poses."""
    event_size: Size = (480, 360)
    frame_size: Size = (960, 600)
    frame_hz: float = 25.0
    scale: float = 0.56
    """Event pixels per frame pixel."""
    turn_deg: tuple[float, float, float] = (0.8, -1.2, 2.0)
    """How the event camera is turned against the frame camera, as a rotation vector."""
    baseline_m: float = 0.0
    """How far the event camera lies to the right of the frame camera."""
    frame_lens: tuple[float, float] = (0.0, 0.0)
    """The frame camera's k1 and k2 as in OpenCV, for a focal length of half the image's diagonal."""
    event_lens: tuple[float, float] = (0.0, 0.0)
    """The event camera's k1 and k2, likewise."""
    stereo_baseline_m: float = 0.5
    """How far the right pair of cameras lies from the left."""
    step_us: int = 5000
    """The time between the pictures from which events are made."""
    flicker_hz: float = 100.0

    @staticmethod
    def of(settings: Simulation) -> "Scenario":
        """Gives the scenario of an entry under `simulate` in params.yaml."""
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


class TrueBox(NamedTuple):
    """The box around the visible pixels of one road user."""

    body: int
    """Its index in `Street.bodies`, which serves as its track id."""
    label: str
    x: float
    y: float
    width: float
    height: float
    moving: bool


def turn(x_deg: float, y_deg: float, z_deg: float) -> Array:
    """Gives the 3x3 matrix of a rotation vector in degrees."""
    rotation, _ = cv2.Rodrigues(np.radians([x_deg, y_deg, z_deg]))
    return rotation


class SimulatedRig:
    """A frame camera and an event camera in a street, and a second such pair to their right.

    Times here are true times, from 0. `side` is 0 for the left pair and 1 for the right.
    """

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.street = Street(
            scenario.scenery_seed, scenario.seed, scenario.seconds, scenario.night, scenario.wind_m, scenario.quiet
        )

        focal_px = scenario.frame_size[0] * (0.62 if scenario.drives else 0.85)
        self._frame_camera = _camera(scenario.frame_size, focal_px, scenario.frame_lens)
        self._event_camera = _camera(scenario.event_size, focal_px * scenario.scale, scenario.event_lens)
        self.event_T_frame = rigid(turn(*scenario.turn_deg), (-scenario.baseline_m, 0, 0))
        self.right_T_left = rigid(turn(0.3, -0.5, 0.4), (-scenario.stereo_baseline_m, 0.004, -0.006))
        event_H_frame = homography_at_infinity(self._frame_camera, self._event_camera, self.event_T_frame)
        self.calibration = Calibration(self._frame_camera, self._event_camera, event_H_frame, self.event_T_frame)

        self.exposure_us = 10_000 if scenario.night else 1000
        end_us = scenario.seconds * 1e6 - _FIRST_FRAME_US / 2
        self.frame_times_us = np.arange(_FIRST_FRAME_US, end_us, 1e6 / scenario.frame_hz).astype(np.int64)
        """The middle of each frame's exposure."""

        self._fixed_views: dict[tuple[bool, int], PinholeView] = {}
        self._speed_m_s = 0.0
        self._start_m = 0.0
        if scenario.drives:
            self._join_traffic()

    def world_T_frame(self, t_us: float) -> Array:
        """Gives the pose of the left frame camera. It looks down from a mast, or weaves and nods along its lane."""
        if not self.scenario.drives:
            return rigid(turn(0, 0, -46) @ _WORLD_R_LEVEL_CAMERA @ turn(-19, 0, 0), (-9.0, 5.0, 7.0))

        t_s = t_us / 1e6
        yaw_deg = -2.0 * np.cos(1.1 * t_s)
        pitch_deg = -2 + 0.2 * np.sin(5 * t_s)
        across_m = 1.5 + 0.25 * np.sin(1.1 * t_s)
        along_m = self._start_m + self._speed_m_s * t_s
        orientation = turn(0, 0, yaw_deg) @ _WORLD_R_LEVEL_CAMERA @ turn(pitch_deg, 0, 0)
        pose = rigid(orientation, (across_m, along_m, 1.6))
        return pose @ shake(t_us, self.scenario.seed) if self.scenario.rough else pose

    def view(self, t_us: float, of_events: bool, side: int = 0) -> PinholeView:
        """Gives the view of a camera's undistorted image. A camera on the mast always gives the same object."""
        if (of_events, side) in self._fixed_views:
            return self._fixed_views[of_events, side]
        camera = self._event_camera if of_events else self._frame_camera
        assert camera.K is not None
        camera_T_frame = self.event_T_frame if of_events else np.eye(4)
        frame_T_left = self.right_T_left if side else np.eye(4)
        world_T_camera = self.world_T_frame(t_us) @ np.linalg.inv(camera_T_frame @ frame_T_left)
        view = PinholeView(camera.size, camera.K, world_T_camera)
        if not self.scenario.drives:
            self._fixed_views[of_events, side] = view
        return view

    def frames(self, side: int = 0) -> Iterator[Array]:
        """Gives BGR frames at `frame_times_us`. Night frames are dark, noisy and blurred by their long exposure."""
        night = self.scenario.night
        lens = Lens(self._frame_camera, Painter(self.street))
        rng = np.random.default_rng([self.scenario.seed, 4, side])
        width, height = self.scenario.frame_size
        noise_shape = height + _NOISE_MARGIN_PX, width + _NOISE_MARGIN_PX, 3
        noise = rng.normal(0, 3.0 if night else 1.0, noise_shape).astype(np.float32)
        exposure_shares = np.array([-1 / 3, 0, 1 / 3] if night else [0])

        for middle_us in self.frame_times_us:
            instants_us = middle_us + self.exposure_us * exposure_shares
            light = sum(lens.picture(self.view(t_us, False, side), t_us / 1e6) for t_us in instants_us)
            top, left = rng.integers(0, _NOISE_MARGIN_PX, 2)
            own_noise = noise[top : top + height, left : left + width]
            bgr = cv2.cvtColor(light, cv2.COLOR_RGBA2BGR)
            yield cv2.addWeighted(bgr, 255 / len(instants_us), own_noise, 1, 0, dtype=cv2.CV_8U)

    def events(self, side: int = 0) -> Iterator[tuple[int, Events, Array]]:
        """Gives, for each step of the scenario, the time of its end, its events, and the cause of each event."""
        scenario = self.scenario
        lens = Lens(self._event_camera, Painter(self.street))
        model = SensorModel(noise_hz=1.0 if scenario.night else 0.3, flicker_hz=scenario.flicker_hz)
        sensor = EventSensor(scenario.event_size, model, seed=2 * scenario.seed + side)
        for t_us in range(0, round(scenario.seconds * 1e6) + 1, scenario.step_us):
            picture = lens.picture(self.view(t_us, True, side), t_us / 1e6)
            brightness, lamplight = cv2.split(cv2.transform(picture, _TO_BRIGHTNESS_AND_LAMPLIGHT))
            events, causes = sensor.see(t_us, brightness, lamplight)
            yield t_us, events, causes

    def true_boxes(self, t_us: int, view: PinholeView) -> list[TrueBox]:
        """Gives the box of each road user that shows in a view."""
        from scipy import ndimage

        _, owners = Painter(self.street).truth(view, t_us / 1e6)
        pixel_counts = np.bincount(owners.ravel() + 1)[1:]
        boxes = []
        for index, extent in enumerate(ndimage.find_objects(owners + 1)):
            body = self.street.bodies[index]
            if extent and body.label in ROAD_USERS and pixel_counts[index] >= _MIN_VISIBLE_PX:
                rows, columns = extent
                box = TrueBox(
                    index,
                    body.label,
                    x=columns.start - 0.5,
                    y=rows.start - 0.5,
                    width=columns.stop - columns.start,
                    height=rows.stop - rows.start,
                    moving=body.speed_m_s != 0,
                )
                boxes.append(box)
        return boxes

    def _join_traffic(self) -> None:
        """Takes the place of a vehicle in the right lane, and drives a little slower than the others.

        It falls back by 8 m at most during the whole recording, so that the next vehicle never reaches it.
        """
        lane = [body for body in self.street.bodies if body.speed_m_s > _MIN_DRIVING_M_S]
        replaced = min(lane, key=lambda body: abs(body.start[1] - 5))
        self.street.bodies[:] = [body for body in self.street.bodies if body is not replaced]
        self._speed_m_s = replaced.speed_m_s - min(1.0, 8 / self.scenario.seconds)
        self._start_m = float(replaced.start[1]) + 4


def _camera(size: Size, focal_px: float, lens: tuple[float, float]) -> Camera:
    """Makes a centred camera. `lens` is k1 and k2 for a focal length of half the image's diagonal."""
    cx, cy = centre(size)
    K = np.array([[focal_px, 0, cx], [0, focal_px, cy], [0, 0, 1]])
    k1, k2 = lens
    focal_ratio = float(2 * focal_px / np.hypot(*size))
    return Camera(size, K, "radtan", (k1 * focal_ratio**2, k2 * focal_ratio**4, 0.0, 0.0))
