"""Writes what a simulated rig records, in real file formats, and apart from that the truth."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from evmill.arrays import Array, Events, trigger_table
from evmill.calibration.rectify import rectify
from evmill.geometry.rig import Calibration
from evmill.inputs.boxes.records import EDGE
from evmill.inputs.calibration.calibration_file import write_calibration
from evmill.inputs.events.prophesee.raw_writer import RawWriter
from evmill.inputs.frames import images
from evmill.inputs.lidar import dense_maps
from evmill.inputs.lidar.pose_files import tum_text
from evmill.json_files import dump_json
from evmill.simulation import imu, lidar
from evmill.simulation.dense_truth import depth_and_flow, grid_view
from evmill.simulation.rigs import ROAD_USERS, SimulatedRig


class _FrameClock(NamedTuple):
    """The offset and drift of the frame camera's clock against the event camera's."""

    ahead_us: int
    faster_ppm: float


_FRAME_CLOCKS = {
    "shared": _FrameClock(0, 0.0),
    "trigger": _FrameClock(1_700_000_000_000_000, 40.0),
    "estimate": _FrameClock(-137_000, 0.0),
}
"""The frame camera's clock for each way to synchronise. The LiDAR, the poses and the IMU are on it too."""
_EVENT_CLOCK_START_US = 15_000_000
"""The event camera's time at the start. EVT3's 24-bit time wraps 1.8 s later, so readers meet that."""
_LIDAR_LEAD_US = 500_000
"""The LiDAR runs this long before and after the cameras, so that every frame has sweeps on both sides."""
_POSE_PERIOD_US = 20_000
"""The time between the recorded poses: 50 Hz."""
_JPEG_QUALITY = 92
"""The quality of the frames' files, from 0 to 100."""
_FRAMES_PROGRESS = 0.35
"""The share of a side's progress that its frames stand for."""
_EVENTS_PROGRESS = 0.6
"""The share of a side's progress that its events stand for."""


class Recorder:
    """Writes one rig's files.

    `sync` is `shared`, `trigger` or `estimate`, and `encoding` is that of the events. `progress` is told the share of
    the recording that is done.
    """

    def __init__(
        self, rig: SimulatedRig, sync: str, encoding: str, stereo: bool, progress: Callable[[float], None]
    ) -> None:
        self._rig = rig
        self._sync = sync
        self._encoding = encoding
        self._progress = progress
        self._side_suffixes = ["", "_right"] if stereo else [""]
        frame_T_lidar = lidar.FRAME_T_LIDAR if rig.scenario.drives else None
        self._calibration = replace(rig.calibration, frame_T_lidar=frame_T_lidar)
        if stereo:
            self._calibration = replace(self._calibration, right=rig.calibration, right_T_left=rig.right_T_left)

    def write_recording(self, folder: Path, with_calibration: bool) -> None:
        """Writes the frames and events of each side, and a drive's other sensors, as a user's recording has them."""
        rig = self._rig
        for side, suffix in enumerate(self._side_suffixes):
            self._write_frames(folder / f"frames{suffix}", side)
            self._write_events(folder / f"events{suffix}.raw", side)
        rows = "".join(f"{t_us},{rig.exposure_us}\n" for t_us in self._on_frame_clock(rig.frame_times_us))
        (folder / "frames.csv").write_text(f"t_us,exposure_us\n{rows}")
        if rig.scenario.drives:
            self._write_drive(folder)
        if with_calibration:
            write_calibration(folder / "calibration.yaml", self._calibration)

    def write_truth(self, folder: Path) -> None:
        """Writes the exact calibration and, on the left grid, the road users' boxes and a drive's depth and flow."""
        rig = self._rig
        calibration = rectify(self._calibration) if self._calibration.right else self._calibration
        first_on_event_clock_us = int(rig.frame_times_us[0]) + _EVENT_CLOCK_START_US
        first_on_frame_clock_us = int(self._on_frame_clock(rig.frame_times_us)[0])
        complete = replace(
            calibration,
            time_offset_us=first_on_event_clock_us - first_on_frame_clock_us,
            frame_T_imu=imu.FRAME_T_IMU if rig.scenario.imu else None,
        )

        folder.mkdir(parents=True)
        write_calibration(folder / "calibration.yaml", complete)
        self._write_true_boxes(folder / "boxes.json", calibration)
        if rig.scenario.drives:
            self._write_true_maps(folder, calibration)

    def _on_frame_clock(self, true_us: Array) -> Array:
        """Converts true times to the frame camera's clock."""
        clock = _FRAME_CLOCKS[self._sync]
        drift_us = np.rint(true_us * clock.faster_ppm * 1e-6).astype(np.int64)
        return true_us + _EVENT_CLOCK_START_US + clock.ahead_us + drift_us

    def _tell_progress(self, side: int, share_of_side: float) -> None:
        self._progress((side + share_of_side) / len(self._side_suffixes))

    def _write_frames(self, folder: Path, side: int) -> None:
        folder.mkdir(parents=True)
        for index, frame in enumerate(self._rig.frames(side)):
            (folder / f"{index:06d}.jpg").write_bytes(images.encode(frame, "jpeg", _JPEG_QUALITY))
            self._tell_progress(side, _FRAMES_PROGRESS * index / len(self._rig.frame_times_us))

    def _write_events(self, path: Path, side: int) -> None:
        """Writes one side's events and triggers as a Prophesee .raw file."""
        scenario = self._rig.scenario
        pending = self._triggers()
        with path.open("wb") as file:
            writer = RawWriter(file, self._encoding, scenario.event_size)
            for end_us, events, _ in self._rig.events(side):
                on_event_clock = Events(events.t + _EVENT_CLOCK_START_US, events.x, events.y, events.p)
                is_due = pending["t_us"] < end_us + _EVENT_CLOCK_START_US
                writer.write(on_event_clock, pending[is_due])
                pending = pending[~is_due]
                self._tell_progress(side, _FRAMES_PROGRESS + _EVENTS_PROGRESS * end_us / (scenario.seconds * 1e6))

    def _triggers(self) -> Array:
        """Gives the edges at the trigger input. With `sync: trigger`, it is high while a frame is exposed."""
        if self._sync != "trigger":
            return trigger_table([], 0, [])
        start_and_end_us = np.array([-1, 1]) * self._rig.exposure_us // 2
        edges_us = (self._rig.frame_times_us[:, None] + start_and_end_us).ravel()
        is_rising = np.arange(len(edges_us)) % 2 == 0
        return trigger_table(edges_us + _EVENT_CLOCK_START_US, 0, is_rising)

    def _write_drive(self, folder: Path) -> None:
        """Writes the LiDAR's sweeps, and its poses and the IMU's readings where the scenario has them.

        The LiDAR faces forward at the first frame, as one that triggers its cameras does.
        """
        rig = self._rig
        first_us = int(rig.frame_times_us[0]) - lidar.SWEEP_US // 2 - _LIDAR_LEAD_US
        starts_us = np.arange(first_us, rig.frame_times_us[-1] + _LIDAR_LEAD_US, lidar.SWEEP_US)
        last_us = int(starts_us[-1]) + lidar.SWEEP_US
        (folder / "lidar").mkdir()
        for index, start_us in enumerate(starts_us.tolist()):
            points, _ = lidar.sweep(rig, start_us)
            (folder / "lidar" / f"{index:06d}.pcd").write_bytes(_pcd_bytes(points))
        (folder / "lidar.txt").write_text("".join(f"{t_us}\n" for t_us in self._on_frame_clock(starts_us)))

        if rig.scenario.poses:
            times_us = np.arange(first_us, last_us + 1, _POSE_PERIOD_US)
            poses = np.array([lidar.world_T_lidar(rig, t_us) for t_us in times_us.tolist()])
            (folder / "poses.txt").write_text(tum_text(self._on_frame_clock(times_us), poses))
        if rig.scenario.imu:
            stamps_us, values = imu.readings(
                rig.world_T_frame, first_us - lidar.SWEEP_US, last_us + lidar.SWEEP_US, rig.scenario.seed
            )
            (folder / "imu.csv").write_text(imu.csv_text(self._on_frame_clock(stamps_us), values))

    def _write_true_boxes(self, path: Path, calibration: Calibration) -> None:
        """Writes the boxes around the road users' visible pixels as COCO."""
        rig = self._rig
        frames = []
        annotations = []
        for frame, t_us in enumerate(rig.frame_times_us.tolist()):
            frames.append({"id": frame, "frame": frame})
            for box in rig.true_boxes(t_us, grid_view(rig, calibration, t_us)):
                annotation = {
                    "image_id": frame,
                    "category_id": ROAD_USERS.index(box.label) + 1,
                    "bbox": [box.x + EDGE, box.y + EDGE, box.width, box.height],
                    "track_id": box.body,
                    "moving": bool(box.moving),
                }
                annotations.append(annotation)
        categories = [{"id": number, "name": name} for number, name in enumerate(ROAD_USERS, 1)]
        path.write_text(dump_json({"images": frames, "categories": categories, "annotations": annotations}, None))

    def _write_true_maps(self, folder: Path, calibration: Calibration) -> None:
        """Writes each frame's depth, its mask of moving bodies, and its flow to the next frame, if there is one."""
        times_us = self._rig.frame_times_us.tolist()
        for frame, t_us in enumerate(times_us):
            has_next = frame + 1 < len(times_us)
            next_us = times_us[frame + 1] if has_next else t_us
            depth_m, flow_px, is_moving = depth_and_flow(self._rig, calibration, t_us, next_us)
            maps = {
                "depth": dense_maps.encode_depth(depth_m),
                "moving": images.sparse_png(is_moving.astype(np.uint8) * 255),
            }
            if has_next:
                maps["flow"] = dense_maps.encode_flow(flow_px, dense_maps.KITTI_FLOW_SCALE)
            for name, data in maps.items():
                (folder / name).mkdir(exist_ok=True)
                (folder / name / f"{frame:06d}.png").write_bytes(data)


def _pcd_bytes(points: Array) -> bytes:
    """Gives a sweep's binary PCD file."""
    header = (
        "VERSION 0.7\nFIELDS x y z intensity time\nSIZE 4 4 4 4 4\nTYPE F F F F F\nCOUNT 1 1 1 1 1\n"
        f"WIDTH {len(points)}\nHEIGHT 1\nVIEWPOINT 0 0 0 1 0 0 0\nPOINTS {len(points)}\nDATA binary\n"
    )
    return header.encode() + points.tobytes()
