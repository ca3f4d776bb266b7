"""The detector's input size is chosen once for a named rig, on real frames with YOLOv8n."""

import json

import cv2
import numpy as np
import pytest

from support import clips
from support.project import Project
from support.shared import real


def save_frames(project, name, frames, rig):
    (project.raw / name / "frames").mkdir(parents=True)
    for number, frame in enumerate(frames):
        cv2.imwrite(str(project.raw / name / "frames" / f"{number:06d}.jpg"), frame)
    project.describe(name, rig=rig, frames={"rate_hz": 7})


def input_size(project, name):
    stamp = json.loads(next((project.built / "detections" / name).glob("*.done")).read_text())
    return int(stamp["remarks"][0].partition("image_size: ")[2].partition("`")[0])


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    """`far` has people of about 25 pixels, whom 640 pixels of input miss."""
    weights = str(real("weights/yolov8n-coco.pt"))
    root = tmp_path_factory.mktemp("scale") / "project"
    project = Project.create(root, labels={"weights": weights, "tiles": 1}, exports=[])
    empty = [np.full((720, 1280, 3), 90 + number, np.uint8) for number in range(3)]
    far = [frame.copy() for frame in empty]
    for frame, file in zip(far, clips.frame_files("PETS09-S2L1")[::30], strict=False):
        frame[200:440, 400:720] = cv2.resize(cv2.imread(str(file)), (320, 240), interpolation=cv2.INTER_AREA)

    save_frames(project, "a-far", far, rig="mast")
    save_frames(project, "b-empty", empty, rig="mast")
    save_frames(project, "c-empty", empty, rig="pole")
    save_frames(project, "d-far", far, rig="pole")
    project.build()
    return project


def test_a_sequence_takes_the_size_of_its_rigs_first(project):
    assert input_size(project, "a-far") > 640
    assert input_size(project, "b-empty") == input_size(project, "a-far")


def test_a_first_sequence_without_objects_leaves_the_choice_to_each(project):
    assert input_size(project, "c-empty") == 640
    assert input_size(project, "d-far") == input_size(project, "a-far")


def test_a_new_sequence_of_the_rig_reruns_no_other_detector(project):
    save_frames(project, "0-new", [np.full((720, 1280, 3), 60, np.uint8)] * 2, rig="mast")
    ran = project.build()
    assert {folder for folder in ran if folder.startswith("detect")} == {"detections/0-new"}
