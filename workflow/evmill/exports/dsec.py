"""DSEC with detections. Images are on the grid; events and boxes are in the sensor's raw pixels, as in DSEC."""

from pathlib import Path

import numpy as np

from evmill.dataset.reader import Dataset
from evmill.exports.raw_events import box_records, write_dsec_events
from evmill.exports.view import Choice, Run, View, recoded, write
from evmill.formats.calibration.calibration_file import write_calibration
from evmill.formats.lidar import dense_maps

NEEDS = ("event_camera",)


def write_sequence(view: View, out: Path) -> None:
    for run in view.runs(needs_labels=False):
        folder = out / run.split / run.name
        write_dsec_events(view, run, folder / "events" / view.side)
        if view.sequence.calibration.frame_camera:
            for number, data in enumerate(view.images(run.frames, "rgb")):
                write(folder / "images" / view.side / "rectified" / f"{number:06d}.png", recoded(data, ".png"))
        if view.side == "right":
            continue
        write(folder / "images" / "timestamps.txt", "".join(f"{t_us}\n" for t_us in run.frames["t_us"]))
        (folder / "calibration").mkdir()
        write_calibration(folder / "calibration" / "calibration.yaml", view.sequence.calibration)
        if len(labelled := run.frames[run.frames["labelled"]]):
            write(folder / "object_detections" / "left" / "timestamps.txt", "".join(f"{t}\n" for t in labelled["t_us"]))
            np.save(folder / "object_detections" / "left" / "tracks.npy", box_records(view, run))
        if "depth" in view.sequence.folders:
            _write_dense(view, run, folder)


def write_index(dataset: Dataset, choice: Choice, out: Path) -> None:
    write(out / "classes.txt", "".join(f"{name}\n" for name in dataset.classes))


def _write_dense(view: View, run: Run, folder: Path) -> None:
    samples, rectification = [view.sequence[row] for row in run.frames.index], view.sequence.calibration.rectification
    spans: dict[str, list[str]] = {"forward": [], "backward": []}
    for number, sample in enumerate(samples):
        sample = view.sequence[sample.index]  # a fresh one, whose decoded maps are let go
        if rectification and sample.depth_m is not None:
            disparity_px = rectification.K[0, 0] * rectification.baseline_m / sample.depth_m
            write(folder / "disparity" / "event" / f"{number:06d}.png", dense_maps.encode_depth(disparity_px))
        for direction, other, flow_px in (
            ("forward", number + 1, sample.flow_px),
            ("backward", number - 1, sample.backward_flow_px),
        ):
            if flow_px is not None and 0 <= other < len(samples):
                data = dense_maps.encode_flow(flow_px, dense_maps.DSEC_FLOW_SCALE)
                write(folder / "flow" / direction / f"{number:06d}.png", data)
                spans[direction].append(f"{sample.t_us}, {samples[other].t_us}\n")
    for direction, lines in spans.items():
        write(
            folder / "flow" / f"{direction}_timestamps.txt", "# from_timestamp_us, to_timestamp_us\n" + "".join(lines)
        )
    if rectification:
        write(folder / "disparity" / "timestamps.txt", "".join(f"{sample.t_us}\n" for sample in samples))
