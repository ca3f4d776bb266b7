"""Measures of the LiDAR steps, on simulated drives and on real sweeps."""

import json
import shutil
from dataclasses import dataclass, replace
from functools import cache

import cv2
import numpy as np
import pandas as pd
import yaml
from scipy.spatial.transform import Rotation

from evmill.geometry.camera import Camera
from evmill.geometry.rig import Calibration
from evmill.geometry.trajectory import Trajectory
from evmill.geometry.transforms import move_points, rigid, rotation_angle_deg
from evmill.geometry.warp import FrameWarp
from evmill.inputs.lidar import dense_maps
from evmill.inputs.lidar.clouds import read_cloud
from evmill.lidar.cloud import RawSweep, Sweep, deskew
from evmill.lidar.imu.readings import Imu
from evmill.lidar.mounting.check import Tolerance, check_mounting
from evmill.lidar.mounting.cues import Viewpoints
from evmill.lidar.mounting.sightings import Sighting
from evmill.lidar.objects.kinds import DOUBTFUL, MOVING
from evmill.lidar.objects.movers import find_movers
from evmill.lidar.objects.scan import Scan
from evmill.lidar.poses.path import Drive, step_errors_m
from evmill.simulation import imu, lidar
from evmill.simulation.rigs import Scenario, SimulatedRig, turn
from support.shared import real

PATTERNS = {
    "16 x 512": lidar.Pattern(tuple(np.linspace(-15, 15, 16)), 512),
    "32 x 1800": lidar.VLP_32C,
    "64 x 2048": lidar.Pattern(tuple(np.linspace(-24, 3, 64)), 2048),
    "128 x 512": lidar.Pattern(tuple(np.linspace(-22.5, 22.5, 128)), 512),
    "non-repeating": lidar.Pattern(tuple(np.linspace(-20, 15, 24)), 1000, repeats=False),
}
LIDAR_T_IMU = np.linalg.inv(lidar.FRAME_T_LIDAR) @ imu.FRAME_T_IMU


@dataclass(frozen=True)
class Simulated:
    rig: SimulatedRig
    sweeps: list
    intensities: list
    speeds: list
    path: Trajectory
    imu: Imu

    @property
    def drive(self):
        return drive_of(self.sweeps)

    def scan(self, index):
        return Scan(deskew(*self.sweeps[index], self.path))

    def error_m(self, path):
        """The mean error of a path over 0.1 s, at 10 m."""
        starts_us = np.arange(self.sweeps[0].t_us + 50_000, self.sweeps[-1].t_us - 50_000, 10_000)
        return float(step_errors_m(path, self.path, starts_us, starts_us + 100_000).mean())


def drive_of(sweeps):
    ends_us = [[sweep.t_us + int(end(sweep.delay_us)) for sweep in sweeps] for end in (np.min, np.max)]
    return Drive(sweeps.__getitem__, *np.array(ends_us), lidar.SWEEP_US)


@cache
def simulated(seed, count, pattern="32 x 1800", rough=False):
    """Sweep i faces forward at frame i."""
    sizes = {"frame_size": (640, 400), "event_size": (320, 240), "scale": 0.55}
    rig = SimulatedRig(Scenario(count / 10, seed, seed, drives=True, frame_hz=10, rough=rough, **sizes))
    starts_us, sweeps = (rig.frame_times_us - 50_000).tolist(), []
    made = [lidar.sweep(rig, t_us, PATTERNS[pattern]) for t_us in starts_us]
    for t_us, (points, _) in zip(starts_us, made, strict=True):
        delay_us = (points["time"] * 1e6).astype(np.int32)
        sweeps.append(RawSweep(t_us, np.column_stack([points[axis] for axis in "xyz"]), delay_us))
    times_us = np.arange(-200_000, starts_us[-1] + 300_000, 5_000)
    path = Trajectory(times_us, np.array([lidar.world_T_lidar(rig, t_us) for t_us in times_us]))
    stamps_us, values = imu.readings(rig.world_T_frame, times_us[0], times_us[-1], seed)
    truth = [points["intensity"] for points, _ in made], [speeds for _, speeds in made]
    return Simulated(rig, sweeps, *truth, path, Imu(stamps_us, values[:, :3], values[:, 3:]))


def against_truth(project, name, truth=None):
    """Pooled over a simulated sequence's samples. Shares on moving objects are of their pixels with a depth label."""
    sequence, truth = project.open().sequence(name), truth or project.built / "simulate" / name / "truth"
    good, errors_px, moves, marked = [], [], [], []
    for sample in sequence:
        file, labelled = f"{sample.frame:06d}.png", ~np.isnan(sample.depth_m)
        good.append((np.abs(sample.depth_m / dense_maps.read_depth(truth / "depth" / file) - 1) <= 0.05)[labelled])
        if sample.flow_px is not None:
            error_px = np.linalg.norm(sample.flow_px - dense_maps.read_flow(truth / "flow" / file, 64), axis=-1)
            errors_px.append(error_px[labelled])
            moves.append(cv2.imread(str(truth / "moving" / file), 0)[labelled] > 0)
            mask = np.frombuffer(sequence.image_table("depth").cell(sample.index, "moving"), np.uint8)
            marked.append(cv2.imdecode(mask, cv2.IMREAD_GRAYSCALE)[labelled] > 0)
    info, (errors_px, moves, marked) = sequence.info("depth"), map(np.concatenate, (errors_px, moves, marked))
    return {
        "within_5_percent": float(np.concatenate(good).mean()),
        "density_gain": info["density"] / info["single_sweep_density"],
        "flow_error_px": float(np.nanmean(errors_px)),
        "still_flow_error_px": float(np.nanmean(errors_px[~moves])),
        "moving_within_1_px": float((errors_px[moves] <= 1).mean()),
        "moving_over_1_px": float((errors_px[moves] > 1).mean()),
        "moving_with_still_flow": float((~np.isnan(errors_px) & ~marked)[moves].mean()),
    }


def simulated_sightings(seed, count=4, late_us=0):
    """In the true camera frame, but for a time that is `late_us` late; and the camera."""
    scene, sightings = simulated(seed, count), []
    for index, frame in enumerate(scene.rig.frames()):
        t_us, sweep = scene.rig.frame_times_us[index] + late_us, deskew(*scene.sweeps[index], scene.path)
        now, soon = (np.linalg.inv(scene.rig.world_T_frame(t)) for t in (t_us, t_us + 1000))
        motion, still = now @ np.linalg.inv(soon), scene.speeds[index] == 0
        twist = 1000 * np.append(Rotation.from_matrix(motion[:3, :3]).as_rotvec(), motion[:3, 3])
        points, grey = (
            move_points(now @ sweep.world_T_sweep, sweep.points[still]),
            cv2.cvtColor(frame, cv2.COLOR_BGR2GRAY),
        )
        sightings.append(Sighting(points, scene.intensities[index][still], grey, None, twist))
    return sightings, scene.rig.calibration.frame_camera


def opencalib_sightings():
    folder = real("lidar-opencalib/cam")
    lens, placing = (
        next(iter(json.loads((folder / name).read_text()).values()))["param"]
        for name in ("center_camera-intrinsic.json", "top_center_lidar-to-center_camera-extrinsic.json")
    )
    image, sweep = cv2.imread(str(folder / "0.png"), 0), read_cloud(folder / "0.pcd")
    camera = Camera(image.shape[::-1], np.array(lens["cam_K"]["data"]), "radtan", tuple(lens["cam_dist"]["data"][0]))
    points = move_points(np.array(placing["sensor_calib"]["data"]), sweep.points)
    return [Sighting(points, sweep.intensity, FrameWarp(Calibration(camera))(image))], Camera(camera.size, camera.K)


def wrong_turn(error_deg, seed):
    axis = np.random.default_rng(seed).normal(size=3)
    return rigid(turn(*axis / np.linalg.norm(axis) * error_deg))


def checked_after(sightings, camera, error_deg, seed=0):
    """Turns the points about a random axis and checks them. Returns the angle that is left, and the finding."""
    error = wrong_turn(error_deg, seed)
    turned = [replace(seen, points=move_points(error, seen.points)) for seen in sightings]
    finding = check_mounting(turned, camera, Viewpoints(), Tolerance())
    mend = turn(*finding.turn_deg) if finding.end == "mended" else np.eye(3)
    return rotation_angle_deg(mend @ error[:3, :3]), finding


def av2_moving_points():
    """Against the dataset's dynamic flags and scene flow, from its two sweeps 0.1 s apart."""
    folder, sweeps = real("lidar-av2"), []
    poses = pd.read_feather(folder / "city_SE3_egovehicle.feather").set_index("timestamp_ns")
    sensors = pd.read_feather(folder / "calibration/egovehicle_SE3_sensor.feather").set_index("sensor_name")
    ego_T_lidar = _pose(sensors.loc["up_lidar"])
    for file in sorted((folder / "sensors/lidar").iterdir()):
        table = pd.read_feather(file)
        points = move_points(np.linalg.inv(ego_T_lidar), table[["x", "y", "z"]].to_numpy(np.float64)).astype(np.float32)
        pose, delay_us = _pose(poses.loc[int(file.stem)]) @ ego_T_lidar, table["offset_ns"].to_numpy() // 1000
        sweeps.append(Sweep(int(file.stem) // 1000, pose, points, np.zeros_like(points), delay_us))
    (first, second), labels = sweeps, pd.read_feather(folder / "flow_labels.feather")
    arrived = move_points(ego_T_lidar, first.points) + labels[["flow_tx_m", "flow_ty_m", "flow_tz_m"]].to_numpy()
    first_T_ego = np.linalg.inv(first.world_T_sweep) @ second.world_T_sweep @ np.linalg.inv(ego_T_lidar)
    found, dynamic = find_movers(Scan(first), [Scan(second)]), labels["dynamic"].to_numpy()
    carried = first.points + found.velocities_m_s * (second.t_us - first.t_us) / 1e6
    errors_m = np.linalg.norm(carried - move_points(first_T_ego, arrived), axis=1)
    scores = {"flow_error_m": errors_m[dynamic & (found.kinds == MOVING)].mean()}
    for name, chosen in (("followed", found.kinds == MOVING), ("marked", found.kinds >= DOUBTFUL)):
        scores |= {f"{name}_precision": dynamic[chosen].mean(), f"{name}_recall": chosen[dynamic].mean()}
    return scores


def save_onnx(path, nodes, inputs, outputs):
    """`inputs` maps names to shapes."""
    from onnx import TensorProto, helper, save

    given = [helper.make_tensor_value_info(name, TensorProto.FLOAT, shape) for name, shape in inputs.items()]
    made = [helper.make_tensor_value_info(name, TensorProto.FLOAT, None) for name in outputs]
    graph = helper.make_graph(nodes, "model", given, made)
    save(helper.make_model(graph, opset_imports=[helper.make_opsetid("", 13)], ir_version=8), path)


def _pose(row):
    return rigid(
        Rotation.from_quat([row["qx"], row["qy"], row["qz"], row["qw"]]).as_matrix(),
        (row["tx_m"], row["ty_m"], row["tz_m"]),
    )


def save_dgp(folder):
    """The DGP scene as a sequence, and the dataset's own boxes as COCO."""
    scene = real("lidar-dgp/scene_01")
    for name, source in (("frames", "rgb/CAMERA_01"), ("lidar", "point_cloud/LIDAR")):
        (folder / name).mkdir(parents=True)
        for file in (scene / source).iterdir():
            shutil.copyfile(file, folder / name / file.name)
        (folder / f"{name}.txt").write_text(
            "".join(f"{int(f.stem) // 10}\n" for f in sorted((scene / source).iterdir()))
        )
    stated = json.loads(next((scene / "calibration").iterdir()).read_text())
    place = stated["names"].index("CAMERA_01")
    lens, pose = stated["intrinsics"][place], stated["extrinsics"][place]
    lidar_T_frame = _pose(pose["rotation"] | {f"t{axis}_m": value for axis, value in pose["translation"].items()})
    camera = {"K": [[lens["fx"], 0, lens["cx"]], [0, lens["fy"], lens["cy"]], [0, 0, 1]]}
    (folder / "calibration.yaml").write_text(
        yaml.safe_dump({"frame_camera": camera, "frame_T_lidar": np.linalg.inv(lidar_T_frame).tolist()})
    )
    names = {0: "pedestrian", 1: "truck", 2: "car", 3: "bus", 4: "motorcycle", 8: "bicycle", 9: "trailer"}
    boxes = [
        {"image_id": frame, "category_id": entry["class_id"], "bbox": [entry["box"][key] for key in "xywh"]}
        for frame, file in enumerate(sorted((scene / "bounding_box_2d/CAMERA_01").iterdir()))
        for entry in json.loads(file.read_text())["annotations"]
        if entry["class_id"] in names
    ]
    categories = [{"id": number, "name": name} for number, name in names.items()]
    return {"images": [{"id": frame} for frame in range(3)], "categories": categories, "annotations": boxes}
