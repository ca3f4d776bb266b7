"""DSEC with detections. Events, boxes and the `distorted` images are in the event sensor's raw pixels, as in DSEC.

DSEC-Detection's loader looks for val in train/, and takes each split's folders from a list. val/ has them too.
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
from evmill.outputs.exports.index import Index, Summary
from evmill.outputs.exports.raw_events import (
    RegionEraser,
    class_numbers,
    labelled_sensor_area,
    rectify_map,
    write_box_records,
    write_dsec_events,
)
from evmill.outputs.exports.view import ExportView, Run, link, recoded, write
from evmill.outputs.plain_text import as_lines

_TRACKS = "object_detections/left/tracks.npy"
_AS_EXPORTED = "as_exported.yaml"


def write_sequence(view: ExportView, out: Path) -> Summary:
    runs, folders = view.stereo_runs(), []
    has_train = any(run.split == "train" for run in runs)
    for run in runs:
        is_shared = run.split == "val" and has_train and run.name == view.name
        place = f"{'test' if run.split == 'test' else 'train'}/{run.name}{'@val' if is_shared else ''}"
        _write_sensors(view, run, out / place)
        listed = _write_left(view, run, out / place) if view.side == "left" else None
        places = [place]
        if run.split == "val":
            places.append(f"val/{run.name}")
            shutil.copytree(out / place, out / places[1], copy_function=lambda old, new: link(Path(old), Path(new)))
        folders.append({"places": places, "split": run.split, "listed": listed})
    write_calibration(out / _AS_EXPORTED, _as_exported(view.sequence.calibration))
    return {"folders": folders, "classes": class_numbers(view.sequence.classes, "dsec")[0]}


def write_index(index: Index, out: Path) -> None:
    write(out / "classes.txt", as_lines(class_numbers(index.classes, "dsec")[0]))
    lists: dict[str, list[str]] = {split: [] for split in SPLITS}
    for name, summary in index.summaries.items():
        if name.endswith("@right"):
            continue
        calibration = read_calibration(index.folders[name] / _AS_EXPORTED)
        if f"{name}@right" in index.summaries:
            calibration = replace(calibration, right=read_calibration(index.folders[f"{name}@right"] / _AS_EXPORTED))
        for folder in summary["folders"]:
            if folder["listed"]:
                lists[folder["split"]].append(folder["listed"])
            for place in folder["places"]:
                _describe(out / place, calibration, summary["classes"])
    write_mapping(out / "train_val_test_split.yaml", lists, "The `split_config` of DSECDet.", inline=False)


def _write_sensors(view: ExportView, run: Run, folder: Path) -> None:
    write_dsec_events(view, run, folder / "events" / view.side)
    if view.sequence.calibration.frame_camera:
        for number, data in zip(run.frames["number"], view.stored_images(run.frames, "rgb"), strict=True):
            write(folder / "images" / view.side / "rectified" / f"{number:06d}.png", recoded(data, ".png"))


def _write_left(view: ExportView, run: Run, folder: Path) -> str | None:
    """Returns the name of the folder that the loader is to open, if there is one."""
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
    erase = RegionEraser(view, run)
    if len(labelled) == len(run.frames) and not erase.is_needed:
        _write_distorted(view, labelled, folder, folder / "images" / "left" / "rectified")
        return folder.name
    # The loader takes all that has no box for background, so it gets a folder without what is unlabelled or ignored.
    apart = folder.with_name(f"{folder.name}@labelled")
    if erase.is_needed:
        write_dsec_events(view, run, apart / "events" / "left", erase)
    else:
        link(folder / "events" / "left" / "events.h5", apart / "events" / "left" / "events.h5")
    write(apart / "images" / "timestamps.txt", as_lines(labelled["t_us"]))
    _write_detections(view, run, apart)
    _write_distorted(view, labelled, apart, folder / "images" / "left" / "rectified")
    return apart.name


def _write_detections(view: ExportView, run: Run, folder: Path) -> None:
    write_box_records(view, run, "dsec", folder / _TRACKS)
    write((folder / _TRACKS).with_name("timestamps.txt"), as_lines(run.frames["t_us"][run.frames["labelled"]]))
    if (area := labelled_sensor_area(view)) is not None:
        write((folder / _TRACKS).with_name("mask.png"), mask_png(area))
        view.notes.omitted(
            f"{1 - area.mean():.0%} of the event sensor has no labels. To train a detector on the events, "
            "apply the mask.png beside tracks.npy."
        )


def _write_distorted(view: ExportView, frames: pd.DataFrame, folder: Path, rectified: Path) -> None:
    """Without frames, the event images stand in, since the loader opens an image for each sample."""
    calibration = view.sequence.calibration
    column = "rgb" if calibration.frame_camera else "event_image"
    places = None if calibration.grid_is_raw else rectify_map(view)
    files = zip(view.images(frames, column), view.stored_images(frames, column), frames["number"], strict=True)
    for data, stored, number in files:
        target = folder / "images" / "left" / "distorted" / f"{number:06d}.png"
        if places is not None:
            write(target, images.encode(cv2.remap(images.decode(data), places, None, cv2.INTER_LINEAR)))
        elif column == "rgb" and data == stored:
            link(rectified / target.name, target)
        else:
            write(target, recoded(data, ".png"))


def _write_dense(view: ExportView, run: Run, folder: Path) -> None:
    rectification, times_us = view.sequence.calibration.rectification, run.frames["t_us"].tolist()
    spans: dict[str, list[str]] = {"forward": [], "backward": []}
    for number, row in enumerate(run.frames.index):
        sample = view.sequence[row]
        if rectification and sample.depth_m is not None:
            disparity_px = rectification.K[0, 0] * rectification.baseline_m / sample.depth_m
            write(folder / "disparity" / "event" / f"{number:06d}.png", dense_maps.encode_depth(disparity_px))
        for direction, other, flow_px in (
            ("forward", number + 1, sample.flow_px),
            ("backward", number - 1, sample.backward_flow_px),
        ):
            if flow_px is not None and 0 <= other < len(times_us):
                data = dense_maps.encode_flow(flow_px, dense_maps.DSEC_FLOW_SCALE)
                write(folder / "flow" / direction / f"{number:06d}.png", data)
                spans[direction].append(f"{sample.t_us}, {times_us[other]}")
    for direction, lines in spans.items():
        write(
            folder / "flow" / f"{direction}_timestamps.txt", as_lines(["# from_timestamp_us, to_timestamp_us", *lines])
        )
    if rectification:
        write(folder / "disparity" / "timestamps.txt", as_lines(times_us))
    else:
        view.notes.remark("DSEC keeps depth as disparity, which needs a stereo rig, so this export has none.")


def _as_exported(calibration: Calibration) -> Calibration:
    """Of the exported files, whose frames are on the grid already."""
    if calibration.frame_camera is None:
        return Calibration(event_camera=calibration.event_camera)
    base_H_grid = np.linalg.inv(calibration.grid_H_base)
    frames = Camera(calibration.grid_size)
    events = calibration.event_camera
    if calibration.keeps_lens and events:  # both pictures have the same lens, so it need not be told
        events = Camera(events.size)
    return Calibration(frames, events, base_H_grid)


def _describe(folder: Path, calibration: Calibration, classes: list[str]) -> None:
    """With a sequence.yaml, `evmill add` takes the folder as it is, whatever its sensor and classes."""
    write_calibration(folder / "calibration" / _AS_EXPORTED, calibration)
    content: dict[str, Any] = {"events": {"size": list(calibration.base_camera.size)}}
    if calibration.right:
        content["right"] = {"events": {"size": list(calibration.right.base_camera.size)}}
    content["calibration"] = {"path": f"calibration/{_AS_EXPORTED}"}
    if (folder / _TRACKS).exists():
        content["labels"] = {"path": _TRACKS, "classes": classes}
    write_mapping(folder / "sequence.yaml", content)
