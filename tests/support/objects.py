"""Measures of moving flags, 3D boxes and masks, against other people's truth and the simulator's."""

import json
import shutil
from functools import cache
from importlib.util import find_spec

import cv2
import numpy as np
import pandas as pd
import yaml
from scipy.spatial.transform import Rotation

from evmill.geometry.boxes import iou, overlaps
from evmill.geometry.transforms import move_points
from evmill.labels.table import BOX, box_table, named, rows_by_frame
from evmill.labels.tracking.trackers import assign
from evmill.simulation.render import Painter
from evmill.simulation.rigs import Scenario, SimulatedRig
from support.driving import save_dgp
from support.shared import need, real

FOOTPRINT = ["x_m", "z_m", "length_m", "width_m", "yaw_rad"]
PLAIN = {"exports": [], "event_images": {"windows_ms": []}, "splits": {"fractions": {"train": 1}}}


@cache
def sam():
    """Gives the folder of SAM 2's smallest model, which is downloaded once for the machine."""
    need(find_spec("transformers"), "the `huggingface` extra")
    from huggingface_hub import snapshot_download

    try:
        return snapshot_download("facebook/sam2.1-hiera-tiny", allow_patterns=["*.json", "*.safetensors"])
    except OSError:
        need(False, "facebook/sam2.1-hiera-tiny from Hugging Face")


def drive(seed):
    return {"scene": "drive", "seed": seed, "frame_hz": 10, "step_ms": 20}


def footprint_iou(first, second):
    """From above, of two rows of `FOOTPRINT`."""
    shapes = [((x, z), (length, width), -np.degrees(yaw)) for x, z, length, width, yaw in (first, second)]
    points = cv2.rotatedRectangleIntersection(*shapes)[1]
    shared = 0 if points is None else cv2.contourArea(cv2.convexHull(points))
    return shared / (first[2] * first[3] + second[2] * second[3] - shared)


def cuboid_scores(truth, sequence):
    """Gives the share of objects within 40 m whose box has an IoU of 0.5, and the share of given boxes that miss it."""
    truth = truth[np.hypot(truth["x_m"], truth["z_m"]) <= 40].reset_index(drop=True)
    boxes, given = sequence.boxes, sequence.boxes_3d.set_index(["frame", "track_id"])
    rows = matching_rows(truth, boxes)
    ious = np.full(len(truth), np.nan)
    for row in np.flatnonzero(rows >= 0):
        if (key := tuple(boxes.loc[rows[row], ["frame", "track_id"]])) in given.index:
            ious[row] = footprint_iou(truth.loc[row, FOOTPRINT].tolist(), given.loc[key, FOOTPRINT].tolist())
    scores = {"objects": len(truth), "right": (ious >= 0.5).mean()}
    return scores | {"missing": (ious < 0.5).sum() / max(np.isfinite(ious).sum(), 1)}, truth.assign(iou=ious)


def matching_rows(truth, boxes):
    """For each true box, the row of the one with an IoU of 0.5, or -1."""
    found, rows_of = np.full(len(truth), -1), rows_by_frame(boxes)
    theirs, ours = truth[BOX].to_numpy(), boxes[BOX].to_numpy()
    for frame, rows in rows_by_frame(truth).items():
        others = rows_of.get(frame, np.empty(0, int))
        for row, column in assign(iou(theirs[rows], ours[others]), 0.5):
            found[rows[row]] = others[column]
    return found


def save_labels(folder, boxes, count):
    names = sorted(set(boxes["label"]))
    annotations = [
        {"image_id": box.frame, "category_id": names.index(box.label), "track_id": box.track_id}
        | {"bbox": [box.x + 0.5, box.y + 0.5, box.w, box.h]}
        for box in boxes.itertuples()
    ]
    content = {"images": [{"id": frame, "frame": frame} for frame in range(count)], "annotations": annotations}
    content["categories"] = [{"id": number, "name": name} for number, name in enumerate(names)]
    (folder / "labels.json").write_text(json.dumps(content))


def save_kitti_tracking(folder, source):
    """Sequence 0000 with its true 2D boxes and blank frames. It gives the true cars and vans."""
    names = ["frame", "track_id", "label", "cut", "hidden", "alpha", "x", "y", "right", "bottom", "height_m", "width_m"]
    truth = pd.read_csv(source / "0000.txt", sep=" ", names=[*names, "length_m", "x_m", "y_m", "z_m", "yaw_rad"])
    truth = truth[truth["label"] != "DontCare"].assign(w=truth["right"] - truth["x"], h=truth["bottom"] - truth["y"])
    truth["x_m"] += 0.06  # KITTI's boxes are in camera 0, and its frames from camera 2
    truth["label"] = truth["label"].map({"Car": "car", "Van": "car", "Cyclist": "bicycle", "Pedestrian": "pedestrian"})
    shutil.copytree(source / "data", folder / "lidar")
    shutil.copyfile(source / "calib.txt", folder / "calib.txt")
    (folder / "frames").mkdir()
    for frame in range(154):
        cv2.imwrite(str(folder / f"frames/{frame:06d}.png"), np.full((375, 1242), 100, np.uint8))
    save_labels(folder, truth, 154)
    timed = {"rate_hz": 10}
    settings = {"frames": timed, "lidar": timed, "calibration": "calib.txt", "labels": "labels.json"}
    (folder / "sequence.yaml").write_text(yaml.safe_dump(settings))
    return truth[truth["label"] == "car"]


def save_dgp_scene(folder):
    """It gives the true cars, trucks and buses that have a 2D box."""
    save_dgp(folder)
    scene, rows = real("lidar-dgp/scene_01"), []
    frame_T_lidar = np.array(yaml.safe_load((folder / "calibration.yaml").read_text())["frame_T_lidar"])
    files = (sorted((scene / name).iterdir()) for name in ("bounding_box_2d/CAMERA_01", "bounding_box_3d/LIDAR"))
    for frame, pair in enumerate(zip(*files, strict=True)):
        flat, solid = (
            {own["instance_id"]: own for own in json.loads(file.read_text())["annotations"]} for file in pair
        )
        for number in sorted(flat.keys() & solid.keys()):
            box, pose = solid[number]["box"], solid[number]["box"]["pose"]
            if solid[number]["class_id"] in (1, 2, 3):
                x, _, z = move_points(frame_T_lidar, np.array([[pose["translation"][axis] for axis in "xyz"]]))[0]
                turn = Rotation.from_quat([pose["rotation"][f"q{axis}"] for axis in "xyzw"])
                heading = frame_T_lidar[:3, :3] @ turn.apply([1, 0, 0])
                footprint = x, z, box["length"], box["width"], np.arctan2(-heading[2], heading[0])
                rows.append((frame, number, *(flat[number]["box"][key] for key in "xywh"), *footprint))
    return pd.DataFrame(rows, columns=["frame", "track_id", *BOX, *FOOTPRINT]).assign(label="car")


def cdnet_truth(clip):
    """Boxes around the connected parts of the masks. Those that are small or not labelled are `ignored`."""
    parts = []
    for frame, file in enumerate(sorted(real(f"{clip}/groundtruth").iterdir())):
        mask = cv2.imread(str(file), cv2.IMREAD_GRAYSCALE)
        stats = cv2.connectedComponentsWithStats(np.uint8(mask == 255))[2][1:].astype(float)
        places = named(BOX, stats[:, :4] - [0.5, 0.5, 0, 0])
        parts.append(
            box_table(frame=[frame] * len(stats), label=np.where(stats[:, 3] < 12, "ignored", "car"), **places)
        )
    return pd.concat(parts, ignore_index=True)


def cdnet_f1(truth, boxes):
    """A true part that holds two labels is two vehicles that touch, and is neither right nor wrong."""
    truth, rows_of, is_neutral = truth.copy(), rows_by_frame(boxes), np.zeros(len(boxes), bool)
    ours = boxes[BOX].to_numpy()
    for box in truth.itertuples():
        rows, own = rows_of.get(box.frame, np.empty(0, int)), np.array([[box.x, box.y, box.w, box.h]])
        shared = overlaps(own, ours[rows])[0]
        inside = rows[shared > 0.6 * ours[rows, 2:].prod(axis=1)]
        if box.label == "ignored":
            is_neutral[rows[(shared > 0.6 * box.w * box.h) & (ours[rows, 3] < 24)]] = True
        elif len(inside) > 1:
            truth.loc[box.Index, "label"], is_neutral[inside] = "ignored", True
    found = matching_rows(truth[truth["label"] == "car"].reset_index(drop=True), boxes)
    is_neutral[found[found >= 0]] = False
    return 2 * (found >= 0).sum() / (len(found) + (~is_neutral).sum())


def cdnet_mask_iou(clip, sequence):
    """Pooled over the pixels that are surely vehicle or surely not."""
    shared = either = 0
    for sample, file in zip(sequence, sorted(real(f"{clip}/groundtruth").iterdir()), strict=True):
        mask, found = cv2.imread(str(file), cv2.IMREAD_GRAYSCALE), sample.instances >= 0
        shared += (found & (mask == 255)).sum()
        either += ((found & (mask <= 50)) | (mask == 255)).sum()
    return shared / either


def simulated_truth(project, name):
    content = json.loads((project.built / "simulate" / name / "truth" / "boxes.json").read_text())
    rows = pd.DataFrame(content["annotations"])
    labels = rows["category_id"].map({entry["id"]: entry["name"] for entry in content["categories"]})
    places = named(BOX, np.array(rows["bbox"].tolist()) - [0.5, 0.5, 0, 0])
    return box_table(frame=rows["image_id"], track_id=rows["track_id"], label=labels, moving=rows["moving"], **places)


def with_true_boxes(project, name, target, **settings):
    """Copies a simulated recording to data/raw, with its true boxes as labels that do not say what moves."""
    folder, truth = project.raw / target, simulated_truth(project, name)
    shutil.copytree(project.built / "simulate" / name / "recording", folder)
    truth = truth[(truth["w"] * truth["h"]).groupby(truth["track_id"]).transform("median") >= 150]
    save_labels(folder, truth, len(list((folder / "frames").iterdir())))
    settings["labels"] = {"path": "labels.json", "view": "grid"}
    (folder / "sequence.yaml").write_text(yaml.safe_dump(settings))
    return truth.reset_index(drop=True)


def moving_share_right(truth, sequence):
    rows = matching_rows(truth, sequence.boxes)
    return (sequence.boxes["moving"].to_numpy()[rows[rows >= 0]] == truth["moving"][rows >= 0]).mean()


def event_track_scores(simulation, truth, sequence):
    """Of the events on an object in the true picture of their instant: the share with its track, and the other way."""
    rig = SimulatedRig(Scenario.of(simulation))
    rows, boxes = matching_rows(truth, sequence.boxes), sequence.boxes
    track_of = dict(zip(truth["track_id"][rows >= 0], boxes["track_id"].to_numpy()[rows[rows >= 0]], strict=True))
    offset_us, pairs = sequence[0].t_us - rig.frame_times_us[sequence[0].frame], []
    for t_us in range(sequence[0].t_us, sequence[-1].t_us, 53_000):
        true_us = t_us - offset_us
        owners = Painter(rig.street).truth(rig.view(true_us, True), true_us / 1e6)[1]
        events = sequence.events(t_us - 2500, t_us + 2500, tracks=True)
        pairs.append([[track_of.get(owner, -1) for owner in owners[events["y"], events["x"]]], events["track_id"]])
    wanted, given = np.hstack(pairs)
    return (given == wanted)[wanted >= 0].mean(), (given == wanted)[given >= 0].mean()
