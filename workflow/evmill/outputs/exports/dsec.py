"""Writes DSEC's layout with detections.

Events, boxes and the `distorted` images are in the event sensor's raw pixels, as in DSEC. DSEC-Detection's loader
looks for val in train/, and takes each split's folders from a list. val/ has the same files again, as links.
"""

import shutil
from dataclasses import replace
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import pandas as pd

from evmill.config.yaml_file import write_mapping
from evmill.dataset.splits import SPLITS
from evmill.geometry.camera import Camera
from evmill.geometry.rig import Calibration
from evmill.inputs.calibration.calibration_file import read_calibration, write_calibration
from evmill.inputs.frames import images
from evmill.inputs.lidar import dense_maps
from evmill.outputs.exports.blanking import mask_png
from evmill.outputs.exports.box_records import class_numbers, write_box_records
from evmill.outputs.exports.index import ExportSummary, Index
from evmill.outputs.exports.raw_events import RegionEraser, labelled_sensor_area, rectify_map, write_dsec_events
from evmill.outputs.exports.view import ExportView, Run, link, recoded, write
from evmill.outputs.plain_text import as_lines
from evmill.outputs.view_names import RIGHT_SUFFIX, is_right

_TRACKS = "object_detections/left/tracks.npy"
_LEFT_EVENTS = "events/left"
_AS_EXPORTED = "as_exported.yaml"


def write_sequence(view: ExportView, out: Path) -> ExportSummary:
    """Writes one side's files into a folder for each run."""
    runs = view.stereo_runs()
    has_train = any(run.split == "train" for run in runs)
    folders = []
    for run in runs:
        place = _place_of(view, run, has_train)
        _write_sensors(view, run, out / place)
        listed = _write_left(view, run, out / place) if view.side == "left" else None

        places = [place]
        if run.split == "val":
            linked_place = f"val/{run.name}"
            _link_folder(out / place, out / linked_place)
            places.append(linked_place)
        folders.append({"places": places, "split": run.split, "listed": listed})

    write_calibration(out / _AS_EXPORTED, _as_exported(view.sequence.calibration))
    return {"folders": folders, "classes": class_numbers(view.sequence.classes, "dsec").names}


def write_index(index: Index, out: Path) -> None:
    """Writes the classes, the list of each split's folders, and into each folder a description of both sides."""
    write(out / "classes.txt", as_lines(class_numbers(index.classes, "dsec").names))
    lists: dict[str, list[str]] = {split: [] for split in SPLITS}
    for name, summary in index.summaries.items():
        if is_right(name):
            continue
        calibration = _calibration_of_both_sides(index, name)
        for folder in summary["folders"]:
            if folder["listed"]:
                lists[folder["split"]].append(folder["listed"])
            for place in folder["places"]:
                _describe(out / place, calibration, summary["classes"])
    write_mapping(out / "train_val_test_split.yaml", lists, "The `split_config` of DSECDet.", inline=False)


def _place_of(view: ExportView, run: Run, has_train: bool) -> str:
    """Gives a run's folder in the export. A val run lies in train/, so it may need a name apart from a train run's."""
    if run.split == "test":
        return f"test/{run.name}"
    if run.split == "val" and has_train and run.name == view.name:
        return f"train/{run.name}@val"
    return f"train/{run.name}"


def _link_folder(source: Path, target: Path) -> None:
    """Gives every file of a folder a second name in another."""
    shutil.copytree(source, target, copy_function=lambda old, new: link(Path(old), Path(new)))


def _write_sensors(view: ExportView, run: Run, folder: Path) -> None:
    """Writes one side's events, and its frames on the grid."""
    write_dsec_events(view, run, folder / "events" / view.side)
    if view.sequence.calibration.frame_camera:
        rectified = folder / "images" / view.side / "rectified"
        for number, data in zip(run.frames["number"], view.stored_images(run.frames, "rgb"), strict=True):
            write(rectified / f"{number:06d}.png", recoded(data, ".png"))


def _write_left(view: ExportView, run: Run, folder: Path) -> str | None:
    """Writes what only the left side has, and gives the name of the folder that the loader is to open, if any."""
    write(folder / "images" / "timestamps.txt", as_lines(run.frames["t_us"]))
    (folder / "calibration").mkdir()
    write_calibration(folder / "calibration" / "calibration.yaml", view.sequence.calibration)
    if "depth" in view.sequence.folders:
        _write_dense(view, run, folder)

    labelled = run.frames[run.frames["labelled"]]
    if not len(labelled):
        return None
    _write_detections(view, run, folder)
    if len(labelled) < 2:
        view.notes.drop(view.sequence.name, 1, "samples", "DSEC-Detection's loader needs two labelled ones in a run")
        return None

    # The loader takes all that has no box for background, so it gets a folder without what is unlabelled or ignored.
    erase = RegionEraser(view, run)
    loaded = folder
    if len(labelled) < len(run.frames) or erase.is_needed:
        loaded = _write_labelled_part(view, run, folder, erase)
    _write_distorted(view, labelled, loaded, folder / "images" / "left" / "rectified")
    return loaded.name


def _write_labelled_part(view: ExportView, run: Run, whole: Path, erase: RegionEraser) -> Path:
    """Writes the folder `<run>@labelled`, which lacks the unlabelled frames and the events in regions to ignore."""
    folder = whole.with_name(f"{whole.name}@labelled")
    if erase.is_needed:
        write_dsec_events(view, run, folder / _LEFT_EVENTS, erase)
    else:
        link(whole / _LEFT_EVENTS / "events.h5", folder / _LEFT_EVENTS / "events.h5")
    write(folder / "images" / "timestamps.txt", _labelled_times(run))
    _write_detections(view, run, folder)
    return folder


def _labelled_times(run: Run) -> str:
    """Lists the instants of a run's labelled frames in microseconds, one a line."""
    return as_lines(run.frames["t_us"][run.frames["labelled"]])


def _write_detections(view: ExportView, run: Run, folder: Path) -> None:
    """Writes the boxes, the labelled instants, and a mask of the labelled area if that is not the whole sensor."""
    tracks = folder / _TRACKS
    write_box_records(view, run, "dsec", tracks)
    write(tracks.with_name("timestamps.txt"), _labelled_times(run))

    area = labelled_sensor_area(view)
    if area is not None:
        write(tracks.with_name("mask.png"), mask_png(area))
        view.notes.omitted(
            f"{1 - area.mean():.0%} of the event sensor has no labels. To train a detector on the events, "
            "apply the mask.png beside tracks.npy."
        )


def _write_distorted(view: ExportView, frames: pd.DataFrame, folder: Path, rectified: Path) -> None:
    """Writes the frames in the event sensor's pixels, or links those in `rectified` where they are the same.

    Without a frame camera the event images stand in, since the loader opens an image for each sample.
    """
    calibration = view.sequence.calibration
    column = "rgb" if calibration.frame_camera else "event_image"
    sensor_to_grid = None if calibration.grid_is_raw else rectify_map(view)

    files = zip(view.images(frames, column), view.stored_images(frames, column), frames["number"], strict=True)
    for blanked, stored, number in files:
        target = folder / "images" / "left" / "distorted" / f"{number:06d}.png"
        if sensor_to_grid is not None:
            distorted = cv2.remap(images.decode(blanked), sensor_to_grid, None, cv2.INTER_LINEAR)
            write(target, images.encode(distorted))
        elif column == "rgb" and blanked == stored:
            link(rectified / target.name, target)
        else:
            write(target, recoded(blanked, ".png"))


def _write_dense(view: ExportView, run: Run, folder: Path) -> None:
    """Writes the flow in both directions within the run, and for a stereo rig the depth as disparity."""
    rectification = view.sequence.calibration.rectification
    times_us = run.frames["t_us"].tolist()
    spans: dict[str, list[str]] = {"forward": [], "backward": []}

    for number, row in enumerate(run.frames.index):
        sample = view.sequence[row]
        name = f"{number:06d}.png"
        if rectification and sample.depth_m is not None:
            disparity_px = rectification.K[0, 0] * rectification.baseline_m / sample.depth_m
            write(folder / "disparity" / "event" / name, dense_maps.encode_depth(disparity_px))

        flows = [("forward", sample.flow_px, number + 1), ("backward", sample.backward_flow_px, number - 1)]
        for direction, flow_px, destination in flows:
            if flow_px is not None and 0 <= destination < len(times_us):
                write(folder / "flow" / direction / name, dense_maps.encode_flow(flow_px, dense_maps.DSEC_FLOW_SCALE))
                spans[direction].append(f"{sample.t_us}, {times_us[destination]}")

    for direction, lines in spans.items():
        text = as_lines(["# from_timestamp_us, to_timestamp_us", *lines])
        write(folder / "flow" / f"{direction}_timestamps.txt", text)
    if rectification:
        write(folder / "disparity" / "timestamps.txt", as_lines(times_us))
    else:
        view.notes.remark("DSEC keeps depth as disparity, which needs a stereo rig, so this export has none.")


def _as_exported(calibration: Calibration) -> Calibration:
    """Gives the calibration of the exported files, whose frames are on the grid already."""
    event_camera = calibration.event_camera
    if calibration.frame_camera is None:
        return Calibration(event_camera=event_camera)
    if calibration.keeps_lens and event_camera:  # both pictures have the same lens, so it need not be told
        event_camera = Camera(event_camera.size)
    base_H_grid = np.linalg.inv(calibration.grid_H_base)
    return Calibration(Camera(calibration.grid_size), event_camera, base_H_grid)


def _calibration_of_both_sides(index: Index, name: str) -> Calibration:
    """Reads the calibration of a sequence's exported files, with that of its right side if it has one."""
    calibration = read_calibration(index.folders[name] / _AS_EXPORTED)
    right_name = name + RIGHT_SUFFIX
    if right_name not in index.summaries:
        return calibration
    return replace(calibration, right=read_calibration(index.folders[right_name] / _AS_EXPORTED))


def _describe(folder: Path, calibration: Calibration, classes: list[str]) -> None:
    """Writes a sequence.yaml, with which `evmill add` takes the folder as it is, whatever its sensor and classes."""
    write_calibration(folder / "calibration" / _AS_EXPORTED, calibration)
    content: dict[str, Any] = {"events": {"size": list(calibration.base_camera.size)}}
    if calibration.right:
        content["right"] = {"events": {"size": list(calibration.right.base_camera.size)}}
    content["calibration"] = {"path": f"calibration/{_AS_EXPORTED}"}
    if (folder / _TRACKS).exists():
        content["labels"] = {"path": _TRACKS, "classes": classes}
    write_mapping(folder / "sequence.yaml", content)
