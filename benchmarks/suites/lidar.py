"""Depth, flow, poses and calibration on simulated drives and real sweeps, and the time a frame takes.

Settings were chosen on the simulated seeds 0 to 2, which are not used here.
"""

import json
from itertools import pairwise

import numpy as np

from evmill.artifacts.storage.tables import ImageTable
from evmill.geometry.camera import Camera
from evmill.geometry.transforms import rigid, rotation_angle_deg
from evmill.geometry.warp import grey
from evmill.inputs.lidar.dense_maps import decode_depth, read_depth
from evmill.lidar.depth import ClassifiedSweep, DepthRules, label_depth
from evmill.lidar.flow import label_flow
from evmill.lidar.imu.alignment import Turns, align
from evmill.lidar.imu.camera_turns import camera_turn
from evmill.lidar.imu.readings import Imu
from evmill.lidar.objects.kinds import DOUBTFUL, GROUND, MOVING, STILL, PointKinds
from evmill.lidar.objects.movers import find_movers
from evmill.lidar.poses.mounting import find_mounting
from evmill.lidar.poses.path import adjust_path, odometry
from evmill.simulation import imu
from evmill.simulation.rigs import Scenario, SimulatedRig
from measuring import scratch, table
from support import driving
from support.driving import against_truth, simulated
from support.project import Project
from support.shared import real
from timing import cpu_seconds

PLAIN = {"labels": {"detector": "none"}, "event_images": {"windows_ms": []}, "exports": []}
DRIVE = {"scene": "drive", "seconds": 0.8, "seed": 4, "frame_hz": 10, "frame_size": [640, 400], "step_ms": 20}
DRIVES = {
    "smooth": DRIVE | {"poses": False},
    "rough": DRIVE | {"seconds": 1.2, "seed": 12, "frame_hz": 25, "poses": False, "imu": True, "road": "rough"},
}


def run():
    _speed()
    with scratch() as folder:
        drives(folder)
        night(folder)
    poses()
    camera_and_imu()
    patterns()
    table(["Argoverse 2", "Value"], list(driving.av2_moving_points().items()))


def drives(folder):
    project = Project.create(folder / "day", simulate=DRIVES, **PLAIN)
    project.run("evmill", "add", real("lidar-kitti-raw"), "--name", "kitti")
    project.run("evmill", "stage", "build")
    scores = [against_truth(project, name) for name in DRIVES]
    table(["Own poses", *DRIVES], [(key, *(f"{found[key]:.4f}" for found in scores)) for key in scores[0]])
    found = json.loads((project.built / "imu_calibration/rough/info.json").read_text())
    if found["source"]:
        found["degrees off"] = rotation_angle_deg(np.array(found["frame_R_imu"]) @ imu.FRAME_T_IMU[:3, :3].T)
        found["µs off"] = found["offset_us"] + imu.LATE_US
    table(["Camera and IMU", "Value"], [(key, str(value)) for key, value in found.items()])
    kitti = project.open().sequence("kitti")
    found = kitti.info("depth")["held_out"] | kitti.info("depth")["moving"] | kitti.info("flow")["against_images"]
    table(["KITTI", "Value"], [(key, str(value)) for key, value in found.items()])


def night(folder):
    ride = DRIVE | {"stereo": True, "time": "night", "step_ms": 10, "seconds": 0.4, "frame_hz": 25}
    project, rows, unfiltered = Project.create(folder / "night", simulate={"ride": ride}, **PLAIN), [], None
    truth = project.built / "simulate" / "ride" / "truth" / "depth"
    for reference, mode in (("none", "never"), ("stereo", "never"), ("stereo", "always")):
        project.set(lidar={"reference": reference, "night_fusion": mode})
        project.run("evmill", "stage", "build")
        sequence = project.open().sequence("ride")
        true_m = np.array([read_depth(truth / f"{sample.frame:06d}.png") for sample in sequence])
        right = (np.abs(np.array([sample.depth_m for sample in sequence]) / true_m - 1) <= 0.05).sum()
        if unfiltered is None:
            unfiltered = right
            continue
        maps = ImageTable(project.built / "reference_depth" / "ride" / "reference.parquet")
        errors = np.abs(np.array([decode_depth(data) for data in maps.cells("depth")]) / true_m - 1)[true_m < 30]
        rows.append((mode, f"{(errors <= 0.2).mean():.1%}", f"{right / unfiltered:.1%}"))
    table(["Night fusion", "Stereo right within 20%, to 30 m", "True labels kept"], rows)


def poses():
    rows = []
    for seed, rough in ((13, False), (13, True), (14, True)):
        scene = simulated(seed, 10, rough=rough)
        alone = adjust_path(scene.drive, odometry(scene.drive))
        mounted = scene.imu, find_mounting(scene.drive, scene.imu, None)
        aided = adjust_path(scene.drive, odometry(scene.drive, mounted), mounted)
        errors_m = [(scene.error_m(course.path), course.errors_m.mean()) for course in (alone, aided)]
        rows.append(("rough" if rough else "smooth", *(1000 * np.ravel(errors_m))))
    table(["Road", "LiDAR alone, mm", "reported", "With the IMU, mm", "reported"], rows)


def camera_and_imu():
    """From four seconds of frames at 25 Hz, without the LiDAR."""
    rows = []
    for seed, rough in ((16, True), (17, True), (18, True), (16, False)):
        rig = SimulatedRig(Scenario(4, seed, seed, drives=True, rough=rough, frame_size=(640, 400)))
        camera, t_us, everywhere = rig.calibration.frame_camera, rig.frame_times_us, np.ones((400, 640), bool)
        seen = [camera_turn(*pair, camera, everywhere) for pair in pairwise(map(grey, rig.frames()))]
        firsts = np.flatnonzero([turn is not None for turn in seen])
        turns = Turns(t_us[firsts], t_us[firsts + 1], np.array([seen[first] for first in firsts]))
        stamps_us, values = imu.readings(rig.world_T_frame, -300_000, 4_300_000, seed)
        found = align(turns, Imu(stamps_us, values[:, :3], values[:, 3:]))
        off_deg = rotation_angle_deg(found.sensor_T_imu @ np.linalg.inv(imu.FRAME_T_IMU))
        offsets_us = found.offset_us + imu.LATE_US, found.offset_error_us
        rows.append(("rough" if rough else "smooth", off_deg, float(np.degrees(found.rotation_error_rad)), *offsets_us))
    table(["Road", "Degrees off", "reported", "µs off", "reported"], rows)


def patterns():
    rows = []
    for name in driving.PATTERNS:
        scene = simulated(15, 5, name)
        own, moves = scene.scan(2), scene.speeds[2] != 0
        found = find_movers(own, [scene.scan(index) for index in (0, 1, 3, 4)])
        true_m_s, is_followed = np.outer(scene.speeds[2], own.sweep.world_T_sweep[1, :3]), found.kinds == MOVING
        shares = (found.kinds >= DOUBTFUL)[moves], is_followed[moves], (found.kinds >= DOUBTFUL)[~moves]
        error_m_s = np.linalg.norm(found.velocities_m_s - true_m_s, axis=1)[is_followed].mean()
        rows.append((name, *(f"{share.mean():.1%}" for share in shares), error_m_s))
    table(["Beams x columns", "Moving points marked", "followed", "Still points marked", "Error, m/s"], rows)


def _speed():
    """All 11 times 60,000 points lie in front of the camera, which is the worst case."""
    rng, size, K = np.random.default_rng(0), (1200, 624), np.array([[900.0, 0, 600], [0, 900, 312], [0, 0, 1]])
    clouds, next_T_camera = [], rigid(np.eye(3), (0, 0, -0.5))
    for index in range(11):
        up, across = (angles.ravel() for angles in np.mgrid[-0.3:0.3:32j, -0.7:0.7:1875j])
        z = np.minimum(np.minimum(1.7 / np.maximum(up, 1e-3), 7 / np.abs(across + 1e-9)), rng.normal(60, 0.02, len(up)))
        points, kinds = np.column_stack([across * z, up * z, z]), np.where(up * z > 1.6, GROUND, STILL)
        movers = PointKinds(kinds.astype(np.uint8), np.zeros(points.shape, np.float32), np.zeros(len(z), np.float32))
        columns = points.astype(np.float32), np.zeros(len(z), np.int32), movers, (0.01 * z).astype(np.float32)
        clouds.append(ClassifiedSweep(100_000 * (index - 5), rigid(np.eye(3), (0, 0, index - 5)), *columns, 0.0035))

    camera = Camera(size, K)

    def ours():
        result = label_depth(clouds, 0, camera, np.eye(4), DepthRules())
        return label_flow(result, camera, next_T_camera, 0.1, result.front_m)

    own_s, plain_s = cpu_seconds(ours), cpu_seconds(lambda: _plain(clouds, K, size, next_T_camera))
    rows = [("evmill, with its filters", 1000 * own_s, 1.0), ("NumPy, without", 1000 * plain_s, plain_s / own_s)]
    table(["Depth and flow of a frame", "CPU ms", "Ratio"], rows)


def _plain(clouds, K, size, next_T_camera):
    points = np.concatenate([c.points @ c.world_T_sweep[:3, :3].T + c.world_T_sweep[:3, 3] for c in clouds])
    u, v, z = K @ points[points[:, 2] > 0.5].T
    x, y = np.rint(u / z).astype(int), np.rint(v / z).astype(int)
    seen, depth_m = (x >= 0) & (x < size[0]) & (y >= 0) & (y < size[1]), np.full(size[::-1], np.inf)
    np.minimum.at(depth_m, (y[seen], x[seen]), z[seen])
    y, x = np.nonzero(np.isfinite(depth_m))
    rays = np.linalg.inv(K) @ np.stack([x, y, np.ones(len(x))])
    u, v, z = K @ (next_T_camera[:3, :3] @ (rays * depth_m[y, x]) + next_T_camera[:3, 3:])
    flow_px = np.full((*size[::-1], 2), np.nan)
    flow_px[y, x] = np.column_stack([u / z - x, v / z - y])
    return flow_px
