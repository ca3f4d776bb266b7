import cv2
import numpy as np
import pytest
from onnx import helper

from evmill.errors import EvmillError
from evmill.lidar.enhancer import OnnxEnhancer
from evmill.lidar.night import NightFusion
from evmill.lidar.reference import aligned, disagrees, stereo_depth
from support.driving import save_onnx


def test_stereo_depth_of_a_shifted_picture():
    left = cv2.GaussianBlur(np.random.default_rng(0).integers(0, 255, (60, 200), np.uint8), (0, 0), 1)
    assert np.nanmedian(stereo_depth(left, np.roll(left, -8, axis=1), 80)) == pytest.approx(10, rel=0.02)


def test_a_monocular_scale_is_aligned_before_it_judges():
    true_m = np.linspace(4, 60, 400, dtype=np.float32).reshape(20, 20)
    labels_m = true_m.copy()
    labels_m[3] *= 2
    assert np.unique(np.nonzero(disagrees(labels_m, aligned(0.3 * true_m**0.8, labels_m), 0.2))[0]).tolist() == [3]


def test_night_fusion_averages_noise_away_without_smearing_what_events_report():
    rng, scenes = (
        np.random.default_rng(0),
        [np.where(np.arange(60) < 10 + 4 * i, 50.0, 14) * np.ones((40, 1)) for i in range(8)],
    )
    fusion = NightFusion(lambda a, b: (np.log((scenes[b] + 6) / (scenes[a] + 6)) / 0.2).astype(np.float32))
    for i, scene in enumerate(scenes):
        noisy = (scene + rng.normal(0, 3, scene.shape)).clip(0).astype(np.uint8)
        fused = fusion(noisy, i, 0)
    assert np.abs(fused - scene).mean() < 0.8 * np.abs(noisy - scene).mean()


def test_an_enhancer_gets_rgb_from_0_to_1_at_any_size(tmp_path):
    inputs = {"events": [1, 5, "rows", "columns"], "image": [1, 3, "rows", "columns"]}
    save_onnx(tmp_path / "m.onnx", [helper.make_node("Sqrt", ["image"], ["out"])], inputs, ["out"])
    model = OnnxEnhancer(tmp_path / "m.onnx", 1)
    bright = model(np.full((50, 70, 3), (0, 16, 64), np.uint8), np.zeros((model.bins, 50, 70), np.float32))
    assert (model.bins, bright.shape, bright[49, 69].tolist()) == (5, (50, 70, 3), [0, 64, 128])


def test_an_e2vid_model_gets_standardised_voxels_and_its_own_state(tmp_path):
    nodes = [
        helper.make_node("ReduceMean", ["voxels"], ["step"], axes=[1]),
        helper.make_node("Add", ["step", "state"], ["next"]),
        helper.make_node("Identity", ["next"], ["out"]),
    ]
    save_onnx(tmp_path / "m.onnx", nodes, {"voxels": [1, 5, 32, 32], "state": [1, 1, 32, 32]}, ["out", "next"])
    model, voxels = OnnxEnhancer(tmp_path / "m.onnx", 1), np.zeros((5, 20, 30), np.float32)
    voxels[0, 4, 7], voxels[0, 9, 9] = 8, 2  # standardised: 1 and -1
    assert [model(np.zeros((20, 30, 3), np.uint8), voxels)[4, 7, 0] for _ in range(3)] == [51, 102, 153]


def test_a_state_of_unknown_size_is_refused_by_name(tmp_path):
    nodes = [helper.make_node("Identity", ["hidden"], [name]) for name in ("out", "next")]
    save_onnx(tmp_path / "m.onnx", nodes, {"voxels": [1, 5, 32, 32], "hidden": [1, 1, "h", "w"]}, ["out", "next"])
    with pytest.raises(EvmillError, match=r"states \(hidden\) must have fixed sizes"):
        OnnxEnhancer(tmp_path / "m.onnx", 1)


def test_a_stereo_reference_is_allowed_a_pixel_of_disparity():
    """Both are a quarter off, which is 4 px of disparity at 4 m, and 0.4 px at 40 m."""
    labels_m = np.array([4.0, 40.0])
    assert disagrees(labels_m, 1.25 * labels_m, 0.1, focal_baseline=80).tolist() == [True, False]
