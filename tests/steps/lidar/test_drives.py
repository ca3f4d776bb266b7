"""Depth and flow inside a build, against the simulator's truth, and the faults that LiDAR input has."""

import json
import shutil

import cv2
import numpy as np
import pytest
import yaml
from onnx import helper

from support.driving import against_truth, save_onnx
from support.project import Project

pytestmark = pytest.mark.filterwarnings("ignore::evmill.EvmillWarning")
PLAIN = {"labels": {"detector": "none"}, "event_images": {"windows_ms": []}}


@pytest.fixture(scope="module")
def drive(tmp_path_factory):
    scene = {
        "scene": "drive",
        "stereo": True,
        "seconds": 0.35,
        "seed": 2,
        "frame_hz": 10,
        "frame_size": [640, 400],
        "step_ms": 20,
    }
    exports = ["dsec", "cosec"]
    project = Project.create(
        tmp_path_factory.mktemp("drive") / "project",
        simulate={"ride": scene},
        exports=exports,
        lidar={"reference": "stereo"},
        **PLAIN,
    )
    project.build("evmill", "stage", "build")
    return project


def test_labels_against_the_truth(drive):
    scores = against_truth(drive, "ride")
    assert scores["within_5_percent"] >= 0.995
    assert scores["density_gain"] >= 3
    assert scores["flow_error_px"] <= 0.3
    assert scores["still_flow_error_px"] <= 0.1
    assert scores["moving_within_1_px"] > 0.5
    assert scores["moving_with_still_flow"] < 0.01
    assert drive.open().sequence("ride").info("depth")["removed"]["reference"] > 0


def test_the_right_view_is_rectified_and_labelled_too(drive):
    left = drive.open().sequence("ride")
    rectification, (rows, columns) = left.calibration.rectification, np.nonzero(left[1].depth_m > 0)
    depths_m = left[1].depth_m[rows, columns]
    there = np.rint(columns - rectification.K[0, 0] * rectification.baseline_m / depths_m).astype(int)
    seen = there >= 0
    assert np.nanmedian(np.abs(left.right[1].depth_m[rows[seen], there[seen]] / depths_m[seen] - 1)) < 0.01
    assert (
        np.median(
            np.abs(left.right[1].rgb[rows[seen], there[seen]].astype(int) - left[1].rgb[rows[seen], columns[seen]])
        )
        <= 3
    )


def test_backward_flow_undoes_forward_flow(drive):
    first, second = drive.open().sequence("ride")[0], drive.open().sequence("ride")[1]
    rows, columns = np.nonzero(~np.isnan(first.flow_px[..., 0]) & ~first.occluded)
    x, y = np.rint(first.flow_px[rows, columns] + np.column_stack([columns, rows])).astype(int).T
    assert np.nanmedian(np.abs(second.backward_flow_px[y, x] + first.flow_px[rows, columns])) < 0.1
    assert first.backward_flow_px is None


def test_evaluate_and_the_dense_exports(drive):
    for kind, key, limit in (("depth", "mae_20m", 0.1), ("flow", "epe", 0.3)):
        drive.run("evmill", "evaluate", kind, "data/build/simulate", ".", "--json")
        assert 0 < json.loads(drive.stdout)[key] < limit
    sample, exports = drive.open().sequence("ride")[0], drive.built / "exports"
    labelled, rectification = ~np.isnan(sample.flow_px[..., 0]), sample.sequence.calibration.rectification

    def stored(path):
        return cv2.imread(str(exports / path / "000000.png"), cv2.IMREAD_UNCHANGED)[labelled].astype(float)

    assert np.allclose(stored("cosec/Train/Day/Other/ride/depth_co") / 256, sample.depth_m[labelled])
    assert np.allclose((stored("cosec/Train/Day/Other/ride/flow_co")[:, :0:-1] - 32768) / 64, sample.flow_px[labelled])
    assert np.allclose((stored("dsec/train/ride/flow/forward")[:, :0:-1] - 32768) / 128, sample.flow_px[labelled])
    disparity_px = rectification.K[0, 0] * rectification.baseline_m / sample.depth_m[labelled]
    assert np.allclose(stored("dsec/train/ride/disparity/event") / 256, disparity_px, atol=0.003)
    assert (exports / "cosec/Train/Day/Other/ride/events_co_right.h5").exists()


def copy_drive(drive, folder, sweeps=range(3, 11), **lidar):
    """Frames and LiDAR alone, with the sweeps as arrays."""
    from pypcd4 import PointCloud

    source = drive.built / "simulate" / "ride" / "recording"
    shutil.copytree(source, folder, ignore=shutil.ignore_patterns("*.raw", "*_right", "*.pcd"))
    for index in sweeps:
        np.save(
            folder / "lidar" / f"{index}.npy",
            PointCloud.from_path(source / "lidar" / f"{index:06d}.pcd").pc_data[::2].copy(),
        )
    np.savetxt(folder / "lidar.txt", np.loadtxt(source / "lidar.txt")[list(sweeps)], fmt="%d")
    stated = yaml.safe_load((source / "calibration.yaml").read_text())
    (folder / "calibration.yaml").write_text(
        yaml.safe_dump({key: stated[key] for key in ("frame_camera", "frame_T_lidar")})
    )
    (folder / "sequence.yaml").write_text(yaml.safe_dump({"lidar": lidar}))
    return stated


def edit_sweeps(folder, edit):
    for path in (folder / "lidar").iterdir():
        points = np.load(path)
        edit(points)
        np.save(path, points)


def set_extrinsic(folder, stated, change):
    (folder / "calibration.yaml").write_text(
        yaml.safe_dump(
            {
                "frame_camera": stated["frame_camera"],
                "frame_T_lidar": change(np.array(stated["frame_T_lidar"])).tolist(),
            }
        )
    )


@pytest.fixture(scope="module")
def faulty(drive, tmp_path_factory):
    project = Project.create(tmp_path_factory.mktemp("faults") / "project", exports=[], **PLAIN)
    raw = project.raw
    set_extrinsic(raw / "inverted", copy_drive(drive, raw / "inverted", range(5, 8)), np.linalg.inv)
    copy_drive(drive, raw / "millimetres", range(5, 7))
    edit_sweeps(
        raw / "millimetres", lambda points: [np.multiply(points[axis], 1000, out=points[axis]) for axis in "xyz"]
    )
    copy_drive(drive, raw / "wrong-poses", range(5, 8))
    poses = np.loadtxt(raw / "wrong-poses" / "poses.txt")
    np.savetxt(raw / "wrong-poses" / "poses.txt", poses * [1, 100, 100, 100, 1, 1, 1, 1])
    copy_drive(drive, raw / "shaky-poses", range(4, 10))
    poses = np.loadtxt(raw / "shaky-poses" / "poses.txt")
    poses[:, 1] += 0.06 * np.sin(np.arange(len(poses)) / 2)
    np.savetxt(raw / "shaky-poses" / "poses.txt", poses, fmt="%.8f")
    copy_drive(drive, raw / "gaps", [2, 3, 4, 5, 6, 8, 9, 10])
    edit_sweeps(raw / "gaps", lambda points: points["x"][::50].fill(np.nan))
    (raw / "gaps" / "poses.txt").unlink()
    project.build(ok=False)
    return project


@pytest.mark.parametrize(
    ("name", "message"),
    [("inverted", "is it inverted?"), ("millimetres", "metres_per_unit"), ("wrong-poses", "do not line up")],
)
def test_faults_that_would_give_wrong_labels_stop_the_sequence(faulty, name, message):
    assert message in faulty.open().missing[name]


def test_nan_points_and_a_missing_sweep_are_counted_and_odometry_bridges_them(drive, faulty):
    info = json.loads((faulty.built / "sweeps" / "gaps" / "info.json").read_text())
    assert (info["missing_sweeps"], info["invalid_points"] > 4000) == (1, True)
    ours, true = (
        np.loadtxt(path) for path in (faulty.built / "poses/gaps/poses.txt", drive.built / "poses/ride/poses.txt")
    )
    true_m = np.diff([np.interp(ours[[0, -2], 0], true[:, 0], true[:, axis]) for axis in (1, 2, 3)])
    assert np.linalg.norm(ours[-2, 1:4] - ours[0, 1:4]) == pytest.approx(np.linalg.norm(true_m), rel=0.005)


def test_poses_that_the_sweeps_show_to_be_off_are_adjusted_and_exact_ones_kept(drive, faulty):
    kept, mended = drive.open().sequence("ride").info("poses"), faulty.open().sequence("shaky-poses").info("poses")
    assert (kept["source"], kept["poor_sweeps"], mended["source"]) == ("file", 0, "file, adjusted")
    assert "cm off, so they were adjusted" in " ".join(faulty.printed.split())
    assert faulty.open().sequence("shaky-poses").info("flow")["against_images"]["disagreement_px"] < 0.4


def onnx_model(path):
    """Its depth is the image's brightness: a reference that knows nothing."""
    save_onnx(path, [helper.make_node("ReduceMean", ["in"], ["out"], axes=[1])], {"in": [1, 3, 64, 96]}, ["out"])


@pytest.mark.long
def test_refinement_and_each_source_of_reference(drive, project):
    from evmill.geometry.transforms import rigid, rotation_angle_deg
    from evmill.labels.detectors.yolo import quiet_ultralytics
    from evmill.simulation.rigs import turn

    stated = copy_drive(drive, project.raw / "a")
    set_extrinsic(project.raw / "a", stated, lambda true: rigid(turn(1.2, -1.4, 0.8)) @ true)
    onnx_model(project.root / "depth.onnx")
    project.set(exports=[], lidar={"refine": True, "reference_weights": "depth.onnx"}, **PLAIN)
    project.build("evmill", "stage", "build")
    assert (
        rotation_angle_deg(
            project.open().sequence("a").calibration.frame_T_lidar @ np.linalg.inv(stated["frame_T_lidar"])
        )
        < 0.3
    )
    assert "The reference depth rejects over 40%" in project.printed
    quiet_ultralytics().YOLO("yolo26n-depth.yaml").save(project.root / "depth.pt")
    project.set(lidar={"reference_weights": "depth.pt"})
    assert "reference_depth/a" in project.build("evmill", "stage", "build")
    (project.raw / "a" / "maps").mkdir()
    project.set(lidar={"reference_weights": None})
    project.build("evmill", "stage", "build")
    for sample in project.open().sequence("a"):
        depth_m = sample.depth_m.copy()
        depth_m[:, :100] *= 3
        np.save(project.raw / "a" / "maps" / f"{sample.frame:06d}.npy", 0.1 * depth_m)
    project.describe("a", lidar={"reference_depth": "maps"})
    project.build("evmill", "stage", "build")
    has_label = ~np.isnan(project.open().sequence("a")[1].depth_m)
    assert (has_label[:, :100].any(), has_label[:, 100:].mean() > 0.03) == (False, True)
