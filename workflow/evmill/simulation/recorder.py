"""Writes what a simulated rig records, in real file formats, and apart from that the truth."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from evmill.arrays import Array, Events, trigger_table
from evmill.calibration.rectify import rectify
from evmill.inputs.boxes.box_files import EDGE
from evmill.inputs.calibration.calibration_file import write_calibration
from evmill.inputs.events.prophesee.raw_writer import RawWriter
from evmill.inputs.frames import images
from evmill.inputs.lidar import dense_maps
from evmill.inputs.lidar.pose_files import tum_text
from evmill.json_files import dump_json
from evmill.simulation import imu, lidar
from evmill.simulation.dense_truth import depth_and_flow, grid_view
from evmill.simulation.rigs import ROAD_USERS, SimulatedRig

_EVENT_CLOCK_START_US = 15_000_000  # EVT3's 24-bit time wraps 1.8 s later
_FRAME_CLOCKS = {"shared": (0, 0.0), "trigger": (1_700_000_000_000_000, 40.0), "estimate": (-137_000, 0.0)}
"""For each way to synchronise: how far the frame clock is ahead, and how many ppm faster it runs."""
_LIDAR_LEAD_US = 500_000
"""The LiDAR runs this long before and after the cameras, so that every frame has sweeps on both sides."""


class Recorder:
    def __init__(
        self, rig: SimulatedRig, sync: str, encoding: str, stereo: bool, progress: Callable[[float], None]
    ) -> None:
        self._rig, self._sync, self._encoding, self._progress = rig, sync, encoding, progress
        self._sides = ["", "_right"][: 1 + stereo]
        self._calibration = replace(rig.calibration, frame_T_lidar=lidar.FRAME_T_LIDAR if rig.scenario.drives else None)
        if stereo:
            self._calibration = replace(self._calibration, right=rig.calibration, right_T_left=rig.right_T_left)

    def write_recording(self, folder: Path, with_calibration: bool) -> None:
        rig = self._rig
        for side, suffix in enumerate(self._sides):
            (folder / f"frames{suffix}").mkdir(parents=True)
            for index, frame in enumerate(rig.frames(side)):
                (folder / f"frames{suffix}" / f"{index:06d}.jpg").write_bytes(images.encode(frame, "jpeg", 92))
                self._progress((side + 0.35 * index / len(rig.frame_times_us)) / len(self._sides))
            self._write_events(folder / f"events{suffix}.raw", side)
        rows = "".join(f"{t_us},{rig.exposure_us}\n" for t_us in self._on_frame_clock(rig.frame_times_us))
        (folder / "frames.csv").write_text(f"t_us,exposure_us\n{rows}")
        if rig.scenario.drives:
            self._write_lidar(folder)
        if with_calibration:
            write_calibration(folder / "calibration.yaml", self._calibration)

    def write_truth(self, folder: Path) -> None:
        """The calibration and, on the left grid, COCO boxes around visible pixels and a drive's depth and flow."""
        rig, times_us = self._rig, self._rig.frame_times_us.tolist()
        calibration = rectify(self._calibration) if self._calibration.right else self._calibration
        folder.mkdir(parents=True)
        offset_us = times_us[0] + _EVENT_CLOCK_START_US - int(self._on_frame_clock(rig.frame_times_us)[0])
        frame_T_imu = imu.FRAME_T_IMU if rig.scenario.imu else None
        write_calibration(
            folder / "calibration.yaml", replace(calibration, time_offset_us=offset_us, frame_T_imu=frame_T_imu)
        )
        annotations = [
            {"image_id": frame, "category_id": ROAD_USERS.index(label) + 1, "bbox": [x + EDGE, y + EDGE, w, h]}
            | {"track_id": body, "moving": bool(moving)}
            for frame, t_us in enumerate(times_us)
            for body, label, x, y, w, h, moving in rig.true_boxes(t_us, grid_view(rig, calibration, t_us))
        ]
        content = {
            "images": [{"id": frame, "frame": frame} for frame in range(len(times_us))],
            "categories": [{"id": number, "name": name} for number, name in enumerate(ROAD_USERS, 1)],
            "annotations": annotations,
        }
        (folder / "boxes.json").write_text(dump_json(content, None))
        for frame, t_us in enumerate(times_us if rig.scenario.drives else []):
            depth_m, flow_px, moving = depth_and_flow(
                rig, calibration, t_us, times_us[min(frame + 1, len(times_us) - 1)]
            )
            maps = {
                "depth": dense_maps.encode_depth(depth_m),
                "moving": images.sparse_png(moving.astype(np.uint8) * 255),
            }
            if frame + 1 < len(times_us):
                maps["flow"] = dense_maps.encode_flow(flow_px, dense_maps.KITTI_FLOW_SCALE)
            for name, data in maps.items():
                (folder / name).mkdir(exist_ok=True)
                (folder / name / f"{frame:06d}.png").write_bytes(data)

    def _on_frame_clock(self, true_us: Array) -> Array:
        ahead_us, drift_ppm = _FRAME_CLOCKS[self._sync]
        return true_us + _EVENT_CLOCK_START_US + ahead_us + np.rint(true_us * drift_ppm * 1e-6).astype(np.int64)

    def _write_events(self, path: Path, side: int) -> None:
        """With `sync: trigger`, the frame camera's exposure signal is wired to the trigger input."""
        rig = self._rig
        edges_us = (rig.frame_times_us[:, None] + np.array([-1, 1]) * rig.exposure_us // 2).ravel()
        triggers = trigger_table(edges_us + _EVENT_CLOCK_START_US, 0, np.arange(len(edges_us)) % 2 == 0)
        triggers = triggers if self._sync == "trigger" else triggers[:0]
        with path.open("wb") as file:
            writer = RawWriter(file, self._encoding, rig.scenario.event_size)
            for end_us, events, _ in rig.events(side):
                due = triggers["t_us"] < end_us + _EVENT_CLOCK_START_US
                writer.write(Events(events.t + _EVENT_CLOCK_START_US, events.x, events.y, events.p), triggers[due])
                triggers = triggers[~due]
                self._progress((side + 0.35 + 0.6 * end_us / (rig.scenario.seconds * 1e6)) / len(self._sides))

    def _write_lidar(self, folder: Path) -> None:
        """It faces forward at the first frame, as a LiDAR that triggers its cameras does."""
        rig = self._rig
        first_us = int(rig.frame_times_us[0]) - lidar.SWEEP_US // 2 - _LIDAR_LEAD_US
        starts_us = np.arange(first_us, rig.frame_times_us[-1] + _LIDAR_LEAD_US, lidar.SWEEP_US)
        (folder / "lidar").mkdir()
        for index, start_us in enumerate(starts_us.tolist()):
            points = lidar.sweep(rig, start_us)[0]
            header = "VERSION 0.7\nFIELDS x y z intensity time\nSIZE 4 4 4 4 4\nTYPE F F F F F\nCOUNT 1 1 1 1 1\n"
            header += f"WIDTH {len(points)}\nHEIGHT 1\nVIEWPOINT 0 0 0 1 0 0 0\nPOINTS {len(points)}\nDATA binary\n"
            (folder / "lidar" / f"{index:06d}.pcd").write_bytes(header.encode() + points.tobytes())
        (folder / "lidar.txt").write_text("".join(f"{t_us}\n" for t_us in self._on_frame_clock(starts_us)))
        last_us = int(starts_us[-1]) + lidar.SWEEP_US
        if rig.scenario.poses:
            times_us = np.arange(first_us, last_us + 1, 20_000)
            poses = np.array([lidar.world_T_lidar(rig, t_us) for t_us in times_us.tolist()])
            (folder / "poses.txt").write_text(tum_text(self._on_frame_clock(times_us), poses))
        if rig.scenario.imu:
            span_us = first_us - lidar.SWEEP_US, last_us + lidar.SWEEP_US
            stamps_us, values = imu.readings(rig.world_T_frame, *span_us, rig.scenario.seed)
            (folder / "imu.csv").write_text(imu.csv_text(self._on_frame_clock(stamps_us), values))
