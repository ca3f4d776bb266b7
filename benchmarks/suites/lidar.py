"""Each depth filter's effect on simulated drives, refinement, real sweeps, and the time a frame takes."""

import numpy as np

from evmill.formats.lidar.dense_maps import decode_depth, read_depth
from evmill.geometry.transforms import rigid
from evmill.lidar.depth import Cloud, DepthRules, label_depth
from evmill.lidar.flow import label_flow
from evmill.lidar.movers import GROUND, STILL
from evmill.storage.tables import ImageTable
from measuring import scratch, table
from support.driving import against_truth, av2_moving_points, opencalib_views, refined_after, simulated_views
from support.project import Project
from support.shared import real
from timing import cpu_seconds

PLAIN = {"labels": {"detector": "none"}, "event_images": {"windows_ms": []}, "exports": []}
DRIVE = {"scene": "drive", "stereo": True, "seconds": 0.8, "seed": 4, "frame_hz": 10, "frame_size": [640, 400]}
FILTERS = {
    "Plain accumulation": (False, False, "none"),
    "Without moving points": (True, False, "none"),
    "Without hidden points": (False, True, "none"),
    "Stereo reference alone (CoSEC)": (False, False, "stereo"),
    "Without either (default)": (True, True, "none"),
    "Default and stereo reference": (True, True, "stereo"),
}


def run():
    _speed()
    with scratch() as folder:
        _filters(Project.create(folder / "day", simulate={"ride": DRIVE}, **PLAIN))
        _night(Project.create(folder / "night", simulate={"ride": DRIVE | {"time": "night"}}, **PLAIN))
        simulated = [refined_after(*simulated_views(seed), 2, seed)[0] for seed in range(3)]
        table(["Refinement", "Degrees left"], [("Simulated, 2° off", _listed(simulated)), *_opencalib()])
        project = Project.create(folder / "kitti", **PLAIN)
        project.run("evmill", "add", real("lidar-kitti-raw"), "--name", "kitti")
        project.run("evmill", "stage", "build")
        kitti = project.open().sequence("kitti")
        found = {"KITTI": kitti.info("depth")["held_out"] | kitti.info("flow")["against_images"]}
        found["Argoverse 2 moving points"] = av2_moving_points()
        table(
            ["Real data", "Value"], [(f"{name}, {key}", value) for name in found for key, value in found[name].items()]
        )


def _filters(project):
    rows = []
    for name, choices in FILTERS.items():
        project.set(lidar=dict(zip(("drop_moving", "drop_hidden", "reference"), choices, strict=True)))
        project.run("evmill", "stage", "build")
        good, gain, error_px, flowing = against_truth(project, "ride").values()
        rows.append((name, f"{good:.2%}", gain, error_px, f"{flowing:.2%}"))
    table(["Filters", "Within 5%", "Times one sweep", "Flow error, px", "Moving pixels with flow"], rows)


def _night(project):
    rows, truth = [], project.built / "simulate" / "ride" / "truth" / "depth"
    for mode in ("never", "always"):
        project.set(lidar={"reference": "stereo", "night_fusion": mode})
        project.run("evmill", "stage", "build")
        maps = ImageTable(project.built / "reference_depth" / "ride" / "reference.parquet")
        true_m = np.array([read_depth(truth / f"{frame:06d}.png") for frame in maps.cells("frame")])
        errors = np.abs(np.array([decode_depth(data) for data in maps.cells("depth")]) / true_m - 1)[true_m < 30]
        good, gain, *_ = against_truth(project, "ride").values()
        rows.append((mode, f"{(errors <= 0.2).mean():.1%}", f"{good:.2%}", gain))
    table(["Night fusion", "Stereo right within 20%, to 30 m", "Labels within 5%", "Times one sweep"], rows)


def _opencalib():
    views = opencalib_views()
    for error_deg, seeds in ((0, 1), (2, 3)):
        yield f"OpenCalib, {error_deg}° off", _listed(refined_after(*views, error_deg, s)[0] for s in range(seeds))


def _listed(values):
    return ", ".join(f"{value:.2f}" for value in values)


def _speed():
    """All 11 times 60,000 points lie in front of the camera, which is the worst case."""
    rng, size, K = np.random.default_rng(0), (1200, 624), np.array([[900.0, 0, 600], [0, 900, 312], [0, 0, 1]])
    clouds, next_T_camera = [], rigid(np.eye(3), (0, 0, -0.5))
    for index in range(11):
        up, across = (angles.ravel() for angles in np.mgrid[-0.3:0.3:32j, -0.7:0.7:1875j])
        z = np.minimum(np.minimum(1.7 / np.maximum(up, 1e-3), 7 / np.abs(across + 1e-9)), rng.normal(60, 0.02, len(up)))
        points, kinds = np.column_stack([across * z, up * z, z]), np.where(up * z > 1.6, GROUND, STILL)
        columns = points.astype(np.float32), kinds.astype(np.uint8), (0.01 * z).astype(np.float32)
        pose = rigid(np.eye(3), (0, 0, index - 5))
        clouds.append(Cloud(100_000 * (index - 5), pose, *columns, np.zeros(len(z), np.int32)))

    def ours():
        result = label_depth(clouds, 0, K, np.eye(4), size, DepthRules())
        return label_flow(result.depth_m, result.moving, K, next_T_camera, result.front_m)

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
