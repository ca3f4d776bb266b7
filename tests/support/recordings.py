"""Recordings held in memory, with the mapping that is true for them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import cv2
import numpy as np

from evmill.arrays import Events
from evmill.calibration.clusters import matching
from evmill.calibration.evidence.event_sums import EventSums
from evmill.calibration.evidence.pairs import FRAME_SIDE, Evidence, choose_pairs, holes_around, log_changes
from evmill.calibration.fit.fitting import Alignment
from evmill.calibration.mapping import Mapping
from evmill.calibration.targetless import match_scores
from evmill.calibration.timing.activity import frame_activity, likely_offsets, offsets_to_try
from evmill.calibration.timing.check import check_timing
from evmill.calibration.timing.trials import Known
from evmill.errors import Notes
from evmill.events import representations
from evmill.events.cleaning import Cleaner, FilterSettings
from evmill.events.filters import find_hot_pixels
from evmill.events.flicker import BLOCK_US
from evmill.events.windows import blocks
from evmill.geometry.camera import Camera
from evmill.geometry.rig import Calibration
from evmill.geometry.transforms import centre, inside, map_points, pixel_grid, similarity
from evmill.geometry.warp import FrameWarp, Undistorter, grey, shrink, trusted
from evmill.inputs.events.event_files import EventFile
from evmill.inputs.events.source import EventOptions
from evmill.inputs.frames.frame_files import FrameOptions, list_frames
from evmill.inputs.frames.reader import FrameReader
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

    def evidence(self, count=40, rows=None):
        covered = np.flatnonzero((self.t_us >= self.events.t[0]) & (self.t_us <= self.events.t[-1]))
        covered = covered if rows is None else np.intersect1d(covered, rows)
        pairs = covered[choose_pairs(self.t_us[covered], self.events_before, count)]
        changes = list(log_changes((self.frames[i] for i in np.unique(pairs)), pairs))

        holes_us = holes_around(*self.events.t[[0, -1]])
        events = EventSums(self.events.between, Undistorter(Camera(self.size)))
        return Evidence(changes, self.t_us[pairs], Camera(self.frame_size), events, holes_us)

    def timing(self, **known):
        """What the check of the clock finds, starting from the true homography."""
        start = Alignment(Mapping.of(self.event_H_frame, self.frame_size, self.size))
        known = Known(**{"mapping": True} | known)
        return check_timing(self.t_us, partial(self.evidence, 12), self.evidence(12), start, known).timing

    def cluster_candidates(self, evidence):
        """The paper's method, at the instants that the calibration step takes."""
        instants = []
        for t_us in evidence.subset(12).spans_us[:, 1].tolist():
            last = int(np.searchsorted(self.t_us, t_us))
            frames = [grey(shrink(frame, FRAME_SIDE)) for frame in self.frames[max(last - 11, 0) : last + 1]]
            if len(frames) >= 3:
                fired = representations.counts(self.events.between(t_us - 5000, t_us), self.size).any(axis=0)
                instants.append(matching.Instant(fired, matching.frame_edges(frames)))
        return matching.candidates(instants, self.frame_size, partial(match_scores, evidence))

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
    options = FrameOptions(timestamps=path.with_name("images.txt")) if path.suffix == ".txt" else FrameOptions()
    source = path.with_name("images") if path.suffix == ".txt" else path
    listed = list_frames(source, options, Notes())
    frames = list(FrameReader(source, options, listed).read(listed.frame))
    size = frames[0].shape[1::-1]
    event_H_frame = known_homography(frame_size, size, 0.92 * size[0] / frame_size[0])
    flags = cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP
    frames = [cv2.warpPerspective(frame, event_H_frame, frame_size, flags=flags) for frame in frames]
    return Recording(Events.join(list(EventFile(path, EventOptions()))), size, frames, listed.t_us, event_H_frame)


def two_real_cameras(name):
    """A recording of HS-ERGB or BS-ERGB, whose publishers moved the events into the frames' pixels."""
    frames = [cv2.imread(str(path)) for path in sorted(real(name).glob("images/*.png"))]
    parts = [np.load(path) for path in sorted(real(name).glob("events/*.npz"))]
    if "timestamp" in parts[0]:
        t, x, y, p = (np.concatenate([part[key] for part in parts]) for key in ("timestamp", "x", "y", "polarity"))
        x, y = x.astype(np.int16) / 32, y.astype(np.int16) / 32
        t_us = np.array([part["timestamp"][0] for part in parts], np.int64)
    else:
        t, x, y, p = (np.concatenate([part[key].ravel() for part in parts]) for key in "txyp")
        t_us = np.loadtxt(real(name) / "images/timestamp.txt").astype(np.int64)
    size, places = frames[0].shape[1::-1], np.column_stack([x, y])
    kept = np.flatnonzero(inside(places, size))
    kept = kept[np.argsort(t[kept], kind="stable")]
    events = Events.of(t[kept], *np.floor(places[kept].T + 0.5), p[kept] > 0)
    return Recording(events, size, frames, t_us, np.eye(3))


def seen_otherwise(recording, frame_size=(1100, 900), scale=0.95):
    """With the frames of a recording on one pixel grid warped by a known homography."""
    event_H_frame = known_homography(frame_size, recording.size, scale)
    flags = cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP
    frames = [cv2.warpPerspective(frame, event_H_frame, frame_size, flags=flags) for frame in recording.frames]
    return replace(recording, frames=frames, event_H_frame=event_H_frame)


def panning(seed=0, readout_us=0, steady=False, size=(128, 96), frames=24):
    """A texture that passes at up to 300 px/s, on one pixel grid. `view(t_s)` is what a global shutter would show."""
    noise = cv2.GaussianBlur(np.random.default_rng(seed).normal(size=(300, 300 + 12 * frames)), (0, 0), 4)
    scene = (125 + 90 * np.tanh(noise / noise.std())).astype(np.float32)
    x, y = np.moveaxis(pixel_grid(size), -1, 0)

    def view(t_s):
        dx, dy = (300 * t_s - 50, 0) if steady else (60 * np.sin(5 * t_s), 40 * np.cos(3.3 * t_s))
        return cv2.remap(scene, np.float32(x + 80 + dx), np.float32(y + 80 + dy), cv2.INTER_LINEAR)

    t_us = 30_000 + 40_000 * np.arange(frames)
    sensor = EventSensor(size, SensorModel(), seed)
    events = Events.join([sensor.see(t, view(t / 1e6) / 255)[0] for t in range(0, t_us[-1] + 30_000, 2500)])
    delays_us = readout_us * (y / (size[1] - 1) - 0.5)
    pictures = [cv2.cvtColor(view((t + delays_us) / 1e6).astype(np.uint8), cv2.COLOR_GRAY2BGR) for t in t_us]
    recording = Recording(events, size, pictures, t_us, np.eye(3))
    return recording, view
