"""Measures of the LiDAR steps, on simulated drives and on real sweeps."""

import json
import shutil

import cv2
import numpy as np
import pandas as pd
import yaml
from scipy.spatial.transform import Rotation

from evmill.formats.lidar import dense_maps
from evmill.formats.lidar.clouds import read_cloud
from evmill.geometry.camera import Camera
from evmill.geometry.rig import Calibration
from evmill.geometry.trajectory import Trajectory
from evmill.geometry.transforms import move_points, rigid, rotation_angle_deg
from evmill.geometry.warp import FrameWarp
from evmill.lidar.cloud import deskew
from evmill.lidar.movers import MOVING, Scan, classify
from evmill.lidar.refine import refine_rotation
from evmill.simulation import lidar
from evmill.simulation.rigs import Scenario, SimulatedRig, turn
from support.shared import real


def against_truth(project, name, truth=None):
    """Pooled over a simulated sequence's samples."""
    sequence, truth = project.open().sequence(name), truth or project.built / "simulate" / name / "truth"
    good, errors_px, moving_pixels, flowing = [], [], 0, 0
    for sample in sequence:
        file, labelled = f"{sample.frame:06d}.png", ~np.isnan(sample.depth_m)
        good.append((np.abs(sample.depth_m / dense_maps.read_depth(truth / "depth" / file) - 1) <= 0.05)[labelled])
        if sample.flow_px is not None:
            moving, has_flow = cv2.imread(str(truth / "moving" / file), 0) > 0, ~np.isnan(sample.flow_px[..., 0])
            error_px = np.linalg.norm(sample.flow_px - dense_maps.read_flow(truth / "flow" / file, 64), axis=-1)
            errors_px.append(error_px[~np.isnan(error_px)])
            moving_pixels, flowing = moving_pixels + moving.sum(), flowing + (moving & has_flow).sum()
    info = sequence.info("depth")
    return {
        "within_5_percent": float(np.concatenate(good).mean()),
        "density_gain": info["density"] / info["single_sweep_density"],
        "flow_error_px": float(np.concatenate(errors_px).mean()),
        "moving_with_flow": float(flowing / moving_pixels),
    }


def simulated_views(seed, count=3):
    """Still points in the true camera frame, their intensities and the grey frame; and K."""
    rig = SimulatedRig(Scenario(0.25 * count, seed, seed, drives=True, frame_hz=4, frame_size=(640, 400)))
    views = []
    for t_us, frame in zip(rig.frame_times_us.tolist(), rig.frames(), strict=True):
        times_us = t_us + np.arange(-60_000, 60_001, 10_000)
        path = Trajectory(times_us, np.array([lidar.world_T_lidar(rig, t) for t in times_us]))
        points, moves = lidar.sweep(rig, t_us - 50_000)
        sweep = deskew(
            t_us,
            np.column_stack([points[axis] for axis in "xyz"]),
            (points["time"] * 1e6 - 50_000).astype(np.int32),
            path,
        )
        views.append(
            (
                move_points(lidar.FRAME_T_LIDAR, sweep.points[~moves]),
                points["intensity"][~moves],
                cv2.cvtColor(frame, cv2.COLOR_BGR2GRAY),
            )
        )
    return views, rig.calibration.frame_camera.K


def opencalib_views():
    folder = real("lidar-opencalib/cam")
    lens, placing = (
        next(iter(json.loads((folder / name).read_text()).values()))["param"]
        for name in ("center_camera-intrinsic.json", "top_center_lidar-to-center_camera-extrinsic.json")
    )
    image, sweep = cv2.imread(str(folder / "0.png"), 0), read_cloud(folder / "0.pcd")
    camera = Camera(image.shape[::-1], np.array(lens["cam_K"]["data"]), "radtan", tuple(lens["cam_dist"]["data"][0]))
    points = move_points(np.array(placing["sensor_calib"]["data"]), sweep.points)
    return [(points, sweep.intensity, FrameWarp(Calibration(camera))(image))], camera.K


def refined_after(views, K, error_deg, seed=0):
    """Turns the points about a random axis and refines. Returns the angle that is left, and the refinement."""
    axis = np.random.default_rng(seed).normal(size=3)
    error = rigid(turn(*axis / np.linalg.norm(axis) * error_deg))
    result = refine_rotation([(move_points(error, points), *rest) for points, *rest in views], K)
    return rotation_angle_deg(result.turn @ error), result


def av2_moving_points():
    """Precision and recall against the dataset's dynamic flags, from its two sweeps 0.1 s apart."""
    folder = real("lidar-av2")
    poses = pd.read_feather(folder / "city_SE3_egovehicle.feather").set_index("timestamp_ns")
    ego_T_lidar, scans = (
        _pose(
            pd.read_feather(folder / "calibration/egovehicle_SE3_sensor.feather")
            .set_index("sensor_name")
            .loc["up_lidar"]
        ),
        [],
    )
    for file in sorted((folder / "sensors/lidar").iterdir()):
        points = move_points(np.linalg.inv(ego_T_lidar), pd.read_feather(file)[["x", "y", "z"]].to_numpy(np.float64))
        path = Trajectory(np.array([0]), (_pose(poses.loc[int(file.stem)]) @ ego_T_lidar)[None])
        scans.append(Scan(deskew(0, points.astype(np.float32), np.zeros(len(points), np.int32), path)))
    found, dynamic = (
        classify(scans[0], scans[1:]) == MOVING,
        pd.read_feather(folder / "flow_labels.feather")["dynamic"].to_numpy(),
    )
    return {"precision": (found & dynamic).sum() / found.sum(), "recall": (found & dynamic).sum() / dynamic.sum()}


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
