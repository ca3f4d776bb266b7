"""Recordings held in memory, with the mapping that is true for them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import cv2
import numpy as np

from evmill.arrays import Events
from evmill.calibration import clusters, lag
from evmill.calibration.activity import frame_activity, likely_offsets, offsets_to_try
from evmill.calibration.evidence import FRAME_SIDE, Evidence, choose_pairs, log_changes
from evmill.calibration.targetless import match_scores
from evmill.errors import Notes
from evmill.events import representations
from evmill.events.cleaning import Cleaner, FilterSettings
from evmill.events.filters import find_hot_pixels
from evmill.events.flicker import BLOCK_US
from evmill.events.windows import blocks
from evmill.geometry.camera import Camera
from evmill.geometry.rig import Calibration
from evmill.geometry.transforms import centre, inside, map_points, pixel_grid, similarity
from evmill.geometry.warp import FrameWarp, grey, shrink, trusted
from evmill.inputs.events.event_files import EventFile
from evmill.inputs.events.source import EventOptions
from evmill.inputs.frames.frame_files import FrameOptions, FrameReader, list_frames
from evmill.simulation.rigs import Scenario, SimulatedRig
from evmill.simulation.sensor import EventSensor, SensorModel
from support.shared import real


def verdicts_of(events, size, settings=None):
    span = int(events.t[0]), int(events.t[-1]) + 1
    hot = find_hot_pixels(representations.counts(events, size).sum(axis=0), span[1] - span[0], 10)
    cleaner = Cleaner(size, hot, settings or FilterSettings())
    return np.concatenate([cleaner.judge(events.between(*block), *block) for block in blocks(*span, BLOCK_US)])


@dataclass
class Recording:
    events: Events
    size: tuple
    frames: list
    t_us: np.ndarray
    event_H_frame: np.ndarray
    frame_bend: Callable = np.asarray
    """Undistorted frame pixels to raw ones."""
    event_unbend: Callable = np.asarray
    """Raw event pixels to undistorted ones."""
    scenario: Scenario | None = None

    @property
    def frame_size(self):
        return self.frames[0].shape[1::-1]

    def cleaned(self):
        return replace(self, events=self.events[verdicts_of(self.events, self.size) == 0])

    def events_before(self, t_us):
        return np.searchsorted(self.events.t, t_us)

    def evidence(self, count=40):
        covered = np.flatnonzero((self.t_us >= self.events.t[0]) & (self.t_us <= self.events.t[-1]))
        pairs = covered[choose_pairs(self.t_us[covered], self.events_before, count)]
        changes = list(log_changes((self.frames[i] for i in np.unique(pairs)), pairs))

        def event_sum(start, end):
            return representations.signed_sum(self.events.between(start, end), self.size)

        def prompt_sum(start, end):
            return lag.prompt_sum(
                self.events.between(start - lag.MARGIN_US, end + lag.MARGIN_US), self.size, start, end
            )

        return Evidence(changes, self.t_us[pairs], self.frame_size, self.size, event_sum, prompt_sum)

    def cluster_candidates(self, evidence):
        """The paper's method, at the instants that the calibration step takes."""
        instants = []
        for t_us in evidence.subset(12).spans_us[:, 1].tolist():
            last = int(np.searchsorted(self.t_us, t_us))
            frames = [grey(shrink(frame, FRAME_SIDE)) for frame in self.frames[max(last - 11, 0) : last + 1]]
            if len(frames) >= 3:
                fired = representations.counts(self.events.between(t_us - 5000, t_us), self.size).any(axis=0)
                instants.append(clusters.Instant(fired, clusters.frame_edges(frames)))
        return clusters.candidates(instants, self.frame_size, partial(match_scores, evidence))

    def view_error_px(self, calibration):
        """Averaged over all that both cameras see."""
        return float(np.nanmean(self.errors_px(calibration, pixel_grid(self.size, 4))))

    def offsets_to_try(self):
        pairs = np.arange(len(self.frames) - 1)[:, None] + [0, 1]
        activities = np.array([frame_activity(change) for change in log_changes(self.frames, pairs, 240)])
        likely = likely_offsets(self.t_us, activities, self.events_before, self.events.t[[0, -1]], (-2e6, 2e6))
        return offsets_to_try(likely, 0, 1e6)

    def errors_px(self, calibration, points):
        """How far a calibration, or a homography, puts the frame from raw event pixels. NaN outside the frame."""
        if not isinstance(calibration, Calibration):
            calibration = Calibration(Camera(self.frame_size), Camera(self.size), calibration)
        source = self.frame_bend(map_points(np.linalg.inv(self.event_H_frame), self.event_unbend(points)))
        errors = np.linalg.norm(calibration.grid_to_event(calibration.frame_to_grid(source)) - points, axis=-1)
        return np.where(inside(source, self.frame_size), np.nan_to_num(errors, nan=100), np.nan)

    def calibration(self, result):
        """What a result of `calibrate` makes of this recording's two cameras."""
        return result.applied_to(Calibration(Camera(self.frame_size), Camera(self.size)))

    def error_px(self, calibration):
        """Averaged where events fall, within the frame camera's view."""
        some = self.events[:: len(self.events) // 20000 + 1]
        return float(np.nanmean(self.errors_px(calibration, np.column_stack([some.x, some.y]).astype(float))))

    def bent(self, k1):
        """With a lens on the frames that no polynomial of OpenCV's matches exactly: its inverse is one.

        A positive `k1` is a barrel. The focal length is half of the diagonal.
        """
        lens = Camera.nominal(self.frame_size, (k1, 0, 0, 0))
        source = lens.distort(pixel_grid(self.frame_size)).astype(np.float32)
        frames = [cv2.remap(frame, source, None, cv2.INTER_CUBIC) for frame in self.frames]
        return replace(self, frames=frames, frame_bend=partial(_bend_inside, lens))

    def save(self, folder, **settings):
        import yaml

        (folder / "frames").mkdir(parents=True)
        np.save(folder / "events.npy", self.events.records())
        for index, frame in enumerate(self.frames):
            cv2.imwrite(str(folder / "frames" / f"{index}.jpg"), frame)
        np.savetxt(folder / "frames.txt", self.t_us, fmt="%d")
        events = {"size": list(self.size), "time_unit": "us"}
        (folder / "sequence.yaml").write_text(yaml.safe_dump({"events": events} | settings))
        return folder


def _bend_inside(lens, pixels):
    return np.where(inside(pixels, lens.size)[..., None], lens.undistort(pixels), np.nan)


def simulated(**scenario):
    rig = SimulatedRig(Scenario(**scenario))
    events = Events.join([part for _, part, _ in rig.events()])
    frames = list(rig.frames())
    truth = rig.calibration
    mapping = truth.event_H_frame, truth.frame_camera.distort, truth.event_camera.undistort
    return Recording(events, rig.scenario.event_size, frames, rig.frame_times_us, *mapping, rig.scenario)


def random_rig(seed, event_size=(346, 260), **more):
    """Scale 0.25 to 1, roll up to 10 degrees, partial overlap, wind, and every third rig at night."""
    rng = np.random.default_rng(seed)
    scale = rng.uniform(0.25, 1)
    width = round(event_size[0] / scale * rng.uniform(0.85, 1.3) / 2) * 2
    turn_deg = (rng.uniform(-5, 5), rng.uniform(-7, 7), rng.uniform(-10, 10))
    scenario = {"seconds": 3, "seed": seed, "scenery_seed": seed, "night": seed % 3 == 2, "wind_m": 0.12}
    scenario |= {"event_size": event_size, "frame_size": (width, width * 5 // 8), "scale": scale, "turn_deg": turn_deg}
    return simulated(**scenario | more)


def trial_rig(seed):
    """A small, short rig with lenses on none, one or both cameras. Every fourth sees little: light traffic, no wind."""
    rng = np.random.default_rng([seed, 1])
    k1s = rng.uniform(-0.25, 0.25, 2) * (rng.random(2) < [0.7, 0.4])
    frame_lens, event_lens = ((k1, k1**2 * rng.uniform(0.8, 1.2)) for k1 in k1s.tolist())
    scene = {"seconds": 1.0, "quiet": True, "wind_m": 0.0} if seed % 4 == 3 else {"seconds": 1.6}
    return random_rig(seed, (200, 150), frame_lens=frame_lens, event_lens=event_lens, step_us=10_000, **scene)


def worst_error_px(recording, calibration):
    """Over the mask that a calibration gives."""
    mask = FrameWarp(calibration).seen & trusted(calibration)
    points = calibration.grid_to_event(pixel_grid(calibration.grid_size)[mask][::3])
    return float(np.nanmax(recording.errors_px(calibration, points)))


def known_homography(frame_size, event_size, scale, roll_deg=4.0):
    tilt = np.array([[1, 0, 0], [0, 1, 0], [3e-5, -4e-5, 1]])
    return tilt @ similarity(scale, roll_deg, centre(frame_size), centre(event_size) + np.array([7, -5]))


def video_frames(name, first, count):
    video = cv2.VideoCapture(str(real(name)))
    frames = [video.read()[1] for _ in range(first + count)][first:]
    return frames, np.rint(np.arange(count) * 1e6 / video.get(cv2.CAP_PROP_FPS)).astype(np.int64)


def from_video(name="video-counting/input_video.mp4", first=0, count=150, size=(346, 260), scale=0.62):
    """Events simulated from a real video, as seen through a known homography."""
    frames, t_us = video_frames(name, first, count)
    event_H_frame = known_homography(frames[0].shape[1::-1], size, scale)
    sensor, parts = EventSensor(size, SensorModel(), 0), []
    for frame, t in zip(frames, t_us.tolist(), strict=True):
        light = cv2.GaussianBlur(cv2.cvtColor(frame, cv2.COLOR_BGR2GRAY).astype(np.float32) / 255, (0, 0), 0.4 / scale)
        parts.append(sensor.see(t, cv2.warpPerspective(light, event_H_frame, size))[0])
    return Recording(Events.join(parts), size, frames, t_us, event_H_frame)


def warped_davis(name, frame_size=(640, 480)):
    """A real DAVIS recording whose frames are warped, as if a second camera had taken them."""
    path = real(name)
    options = FrameOptions(path.with_name("images.txt")) if path.suffix == ".txt" else FrameOptions()
    source = path.with_name("images") if path.suffix == ".txt" else path
    listed = list_frames(source, options, Notes())
    frames = list(FrameReader(source, options, listed).read(listed.frame))
    size = frames[0].shape[1::-1]
    event_H_frame = known_homography(frame_size, size, 0.92 * size[0] / frame_size[0])
    flags = cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP
    frames = [cv2.warpPerspective(frame, event_H_frame, frame_size, flags=flags) for frame in frames]
    return Recording(Events.join(list(EventFile(path, EventOptions()))), size, frames, listed.t_us, event_H_frame)
