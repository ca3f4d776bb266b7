import shutil

import cv2
import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper, numpy_helper

from evmill.errors import EvmillError
from evmill.geometry.boxes import iou
from evmill.geometry.warp import shrink
from evmill.labels.detectors.huggingface import HuggingFaceDetector
from evmill.labels.detectors.motion import MOTION_SIDE, MotionDetector
from evmill.labels.detectors.onnx_file import OnnxDetector
from evmill.labels.detectors.scales import Scale, choose_scale, detect_at, tile_places
from evmill.labels.detectors.yolo import UltralyticsNetwork
from evmill.labels.offline.candidates import Footage
from evmill.labels.policy import Timeline, label_detections
from evmill.labels.table import BOX, box_table, join, named
from evmill.project.weights import find_weights
from support import clips
from support.labelling import policy_of
from support.shared import real


class SquareFinder:
    """Finds white squares that are at least 12 px wide in its input."""

    names, sides = {0: "square"}, (640, 960, 1280)

    def detect(self, images, batch, side=None):
        for image in images:
            extents = cv2.connectedComponentsWithStats(image[..., 0])[2][1:, :4].astype(float)
            boxes = extents[extents[:, 2] * (side or 640) / max(image.shape) >= 12] - [0.5, 0.5, 0, 0]
            yield boxes, np.full(len(boxes), 0.9), ["square"] * len(boxes)


@pytest.mark.parametrize(("side", "expected"), [(90, Scale(640)), (55, Scale(960)), (22, Scale(1280, 2))])
def test_the_scale_goes_as_fine_as_the_objects_need_and_finds_each_once(side, expected):
    squares = [[x, 1000, side, side] for x in range(100, 3700, 130)] + [[1500, 100, 800, 800]]
    image = np.zeros((2160, 3840, 3), np.uint8)
    for square in squares:
        cv2.rectangle(image, square, (255, 255, 255), -1)
    assert choose_scale(SquareFinder(), [image], None, None) == (expected, True)
    assert sorted((next(detect_at(SquareFinder(), [image], expected, 8))[0] + [0.5, 0.5, 0, 0]).tolist()) == sorted(
        squares
    )
    assert choose_scale(SquareFinder(), [image], 320, None) == (Scale(320), True)


@pytest.mark.parametrize("square", [[300, 760, 370, 370], [300, 700, 700, 700]])
def test_the_part_of_an_object_that_a_tile_shows_is_no_object(square):
    class Tight(SquareFinder):
        def detect(self, *arguments):
            return ((boxes + np.array([8, 8, -16, -16]), *rest) for boxes, *rest in super().detect(*arguments))

    image = cv2.rectangle(np.zeros((2160, 3840, 3), np.uint8), square, (255, 255, 255), -1)
    boxes = next(detect_at(Tight(), [image], Scale(1280, 4), 8))[0]
    assert (boxes - [7.5, 7.5, -16, -16]).tolist() == [square]


def test_tiles_cover_the_frame_and_overlap():
    assert [place.tolist() for place in tile_places((1800, 900), 2)] == [[0, 0, 1000, 900], [800, 0, 1800, 900]]


def constant_model(path, outputs, names=None):
    nodes = [
        helper.make_node("Constant", [], [name], value=numpy_helper.from_array(np.float32(values)))
        for name, values in outputs.items()
    ]
    image = helper.make_tensor_value_info("images", TensorProto.FLOAT, [1, 3, 64, 64])
    given = [
        helper.make_tensor_value_info(name, TensorProto.FLOAT, np.shape(values)) for name, values in outputs.items()
    ]
    model = helper.make_model(
        helper.make_graph(nodes, "constant", [image], given), opset_imports=[helper.make_opsetid("", 13)], ir_version=8
    )
    helper.set_model_props(model, {"names": str(names)} if names else {})
    onnx.save(model, path)
    return path


@pytest.mark.parametrize(
    "outputs",
    [
        {"output0": np.pad([[[20], [32], [8], [16], [0.1], [0.8]]], ((0, 0), (0, 0), (0, 20)))},
        {"output0": [[[20, 32, 8, 16, 1, 0.1, 0.8], [20, 32, 8, 17, 0.5, 0.1, 0.8]]]},
        {"output0": [[[16, 24, 24, 40, 0.8, 1]]]},
        {"boxes": [[16, 24, 24, 40]], "labels": [1], "scores": [0.8]},
        {"logits": np.log([[[0.1, 0.8, 0.1]]]), "pred_boxes": [[[40 / 128, 0.5, 16 / 128, 0.5]]]},
    ],
    ids=["YOLOv8", "YOLOv5", "suppressed", "torchvision", "DETR"],
)
def test_each_onnx_layout_gives_the_box_in_the_frames_pixels(outputs, tmp_path):
    """The frame of 128x64 is halved, and lies 16 rows down in the square input."""
    detector = OnnxDetector(constant_model(tmp_path / "m.onnx", outputs, {0: "car", 1: "bus"}), 1)
    boxes, scores, names = next(detector.detect([np.zeros((64, 128, 3), np.uint8)], 1))
    assert (boxes.tolist(), scores.tolist(), names) == (
        [pytest.approx([31.5, 15.5, 16, 32])],
        [pytest.approx(0.8)],
        ["bus"],
    )


def test_an_onnx_file_that_cannot_be_understood_is_refused(tmp_path):
    path = constant_model(tmp_path / "m.onnx", {"output0": np.zeros((1, 9, 50))})
    with pytest.raises(EvmillError, match="does not name its classes"):
        OnnxDetector(path, 1)
    with pytest.raises(EvmillError, match="no known layout for 2 classes"):
        next(OnnxDetector(path, 1, names=["car", "bus"]).detect([np.zeros((64, 64, 3), np.uint8)], 1))
    path.write_bytes(b"not a model")
    with pytest.raises(EvmillError, match="cannot be loaded"):
        OnnxDetector(path, 1)


@pytest.mark.long
def test_an_onnx_export_finds_what_ultralytics_finds(here, monkeypatch):
    """In 32 bits they agree to the last box. In 16 bits, where the processor has that, the sure boxes stay."""
    frame = cv2.imread(str(clips.frame_files("TUD-Campus")[0]))
    weights = shutil.copy(real("weights/yolov8n-coco.pt"), here / "net.pt")
    fastest = next(UltralyticsNetwork(weights, ("detect",), 1).detect([frame], 1))
    monkeypatch.setattr("torch.cpu._is_avx512_bf16_supported", lambda: False)
    network = UltralyticsNetwork(weights, ("detect",), 1)
    theirs = next(network.detect([frame], 1))
    exported = network._model.export(format="onnx", dynamic=True, simplify=False)
    ours = next(OnnxDetector(here / exported, 1).detect([frame], 1))
    assert ours[2] == theirs[2]
    assert np.abs(ours[0] - theirs[0]).max() < 0.1
    assert iou(ours[0][ours[1] > 0.6], fastest[0]).max(axis=1).min() > 0.95


@pytest.mark.long
def test_detr_is_fetched_once_and_finds_real_people(here):
    folder = find_weights("labels.model", "facebook/detr-resnet-50", may_fetch=True).parent
    assert find_weights("labels.model", "facebook/detr-resnet-50", may_fetch=False).parent == folder
    frame = cv2.imread(str(clips.frame_files("TUD-Stadtmitte")[0]))
    boxes, scores, names = next(HuggingFaceDetector(folder, 1).detect([frame], 1))
    people = boxes[(np.array(names) == "person") & (scores > 0.9)]
    truth = clips.true_boxes("TUD-Stadtmitte").query("frame == 0")[BOX].to_numpy()
    assert (iou(truth, people).max(axis=1) > 0.5).sum() >= 6


def street(paint):
    ground = cv2.resize(np.random.default_rng(0).integers(130, 160, (12, 16, 3), np.uint8), (240, 160))
    return [paint(ground.copy(), frame) for frame in range(40)]


def test_motion_keeps_what_stops_and_leaves_no_ghost_where_it_stood():
    def paint(image, frame):
        cv2.rectangle(image, (10 + 8 * min(frame, 10), 30, 40, 20), (20, 20, 160), -1)
        return cv2.rectangle(image, (10 + 12 * max(frame - 28, 0), 100, 40, 20), (160, 20, 20), -1)

    detector = MotionDetector()
    frames = street(paint)
    found = list(detector.detect(frames))
    assert sorted(found[38].tolist()) == [[89.5, 29.5, 40, 20], [129.5, 99.5, 40, 20]]
    assert [9.5, 99.5, 40, 20] in found[15].tolist()
    assert len(list(detector.detect(frames[-1:] * 30))[20]) == 2, "a later stretch in which nothing moves"


def test_motion_parts_people_who_touch_and_leaves_out_their_shadow():
    def paint(image, frame):
        x = 10 + 4 * frame
        image[110:120, x : x + 60] = image[110:120, x : x + 60] * 0.7
        cv2.rectangle(image, (x + 10, 80, 12, 4), (30, 30, 30), -1)
        for left in (x, x + 19):
            cv2.rectangle(image, (left, 60, 14, 50), (30, 30, 30), -1)
        return image

    boxes = sorted(list(MotionDetector().detect(street(paint)))[20].tolist())
    assert boxes == [pytest.approx([89.5, 59.5, 14, 50], abs=4), pytest.approx([108.5, 59.5, 14, 50], abs=4)]


def test_without_weights_most_real_pedestrians_are_labelled():
    frames = [shrink(cv2.imread(str(file)), MOTION_SIDE) for file in clips.frame_files("PETS09-S2L1")]
    timeline = Timeline(np.arange(100), np.arange(100) * 142_857, np.ones(100, bool))
    parts = [
        box_table(frame=[frame] * len(boxes), t_us=timeline.t_us[frame], label="object", **named(BOX, boxes))
        for frame, boxes in enumerate(MotionDetector().detect(frames))
    ]
    boxes = label_detections(join(parts), timeline, policy_of(), Footage(lambda _: frames))[0]
    boxes[BOX] *= 768 / MOTION_SIDE
    assert clips.clip_scores(clips.true_boxes("PETS09-S2L1"), boxes)["f1"] > 0.75
