"""Writes CoSEC's layout: frames, events, depth and flow on one grid.

CoSEC's readers index `ms_to_idx` by the time itself, so each run's clock starts near 0, on both sides alike. Its
encoding of flow is not published, so flow is KITTI's.
"""

from pathlib import Path
from typing import Any

from evmill.artifacts.storage.columns import new_file
from evmill.artifacts.storage.event_store import EventWriter
from evmill.config.yaml_file import write_mapping
from evmill.inputs.lidar import dense_maps
from evmill.json_files import dump_json
from evmill.outputs.exports.raw_events import run_events, span_us
from evmill.outputs.exports.view import ExportView, Run, recoded, write
from evmill.outputs.plain_text import as_lines


def write_sequence(view: ExportView, out: Path) -> None:
    """Writes one side's files of each run into `<Split>/<Time>/<Area>/<run>`, by the sequence's tags."""
    time = _tag_folder(view, "time")
    area = _tag_folder(view, "area")
    for run in view.stereo_runs():
        folder = out / run.split.capitalize() / time / area / run.name
        folder.mkdir(parents=True)

        _write_frames(view, run, folder / f"img_co_{view.side}")
        if view.sequence.calibration.event_camera:
            _write_events(view, run, folder / f"events_co_{view.side}.h5")
        if "depth" in view.sequence.folders:
            _write_dense(view, run, folder)
        if view.side == "left":
            write(folder / "timestamps.txt", as_lines(_times_us(run).values()))
            _write_calibration(view, folder)
            _write_tables(view, run, folder)


def _tag_folder(view: ExportView, tag: str) -> str:
    """Names a folder by the letters and digits of a tag's value, or `Other` if it has none."""
    letters = "".join(filter(str.isalnum, view.sequence.tags.get(tag, "")))
    return letters.capitalize() or "Other"


def _times_us(run: Run) -> dict[int, int]:
    """Gives the instant of each sample on the run's own clock, by its number."""
    start_us, _ = span_us(run)
    return dict(zip(run.frames["number"], run.frames["t_us"] - start_us, strict=True))


def _write_frames(view: ExportView, run: Run, folder: Path) -> None:
    for number, data in zip(run.frames["number"], view.stored_images(run.frames, "rgb"), strict=True):
        write(folder / f"{number:06d}.png", recoded(data, ".png"))


def _write_events(view: ExportView, run: Run, path: Path) -> None:
    """Writes a run's events in the grid's pixels, on the run's own clock."""
    start_us, _ = span_us(run)
    with new_file(path) as file:
        writer = EventWriter(file, "/", start_us)
        for events in run_events(view, run, on_grid=True):
            writer.append(events)
        writer.finish(view.size)
        del file["t_offset"]


def _write_calibration(view: ExportView, folder: Path) -> None:
    """Writes the grid's intrinsics if they are known, and a stereo rig's baseline."""
    calibration = view.sequence.calibration
    if grid_camera := calibration.grid_camera():
        camera, _ = grid_camera
        described: dict[str, Any] = {"K": camera.K, "resolution": view.size[::-1]}
        if camera.is_distorted:
            described["distortion_model"] = camera.model
            described["distortion_coeffs"] = camera.coefficients
        names = ["Co_Rect_L", "Co_Rect_R"] if calibration.rectification else ["Co_Rect_L"]
        write(folder / "intrinsics.json", dump_json(dict.fromkeys(names, described)))
    if calibration.rectification:
        write(folder / "extrinsics.json", dump_json({"baseline_m": calibration.rectification.baseline_m}))


def _write_tables(view: ExportView, run: Run, folder: Path) -> None:
    """Writes the run's IMU and GNSS. CoSEC names no file for them, so a sequence.yaml tells `evmill add` of them."""
    start_us, end_us = span_us(run)
    described = {}
    for name, table in (("imu", view.sequence.imu), ("gnss", view.sequence.gnss)):
        if table is None:
            continue
        rows = table[table["t_us"].between(start_us, end_us, inclusive="left")]
        if len(rows):
            write(folder / f"{name}.csv", rows.assign(t_us=rows["t_us"] - start_us).to_csv(index=False))
            described[name] = {"path": f"{name}.csv", "time_unit": "us", "clock": "events"}
    if described:
        write_mapping(folder / "sequence.yaml", described)


def _write_dense(view: ExportView, run: Run, folder: Path) -> None:
    """Writes each sample's depth, its flow to the run's next sample, and the times that each flow spans."""
    ending = "" if view.side == "left" else "_right"
    times_us = _times_us(run)
    spans = []
    for number, row in zip(run.frames["number"], run.frames.index, strict=True):
        name = f"{number:06d}.png"
        write(folder / f"depth_co{ending}" / name, view.sequence.image_table("depth").cell(row, "depth"))

        flow_px = view.sequence[row].flow_px if number + 1 in times_us else None
        if flow_px is not None:
            write(folder / f"flow_co{ending}" / name, dense_maps.encode_flow(flow_px, dense_maps.KITTI_FLOW_SCALE))
            spans.append(f"{times_us[number]}, {times_us[number + 1]}")
    write(folder / f"timestamps_flow{ending}.txt", as_lines(spans))
