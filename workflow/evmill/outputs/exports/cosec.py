"""CoSEC: frames, events, depth and flow on one grid. Its flow encoding is not published, so flow is KITTI's."""

from pathlib import Path
from typing import Any

from evmill.artifacts.storage.columns import new_file
from evmill.artifacts.storage.event_store import EventWriter
from evmill.config.yaml_file import write_mapping
from evmill.inputs.lidar import dense_maps
from evmill.json_files import dump_json
from evmill.outputs.exports.raw_events import run_events, span_us
from evmill.outputs.exports.view import ExportView, Run, recoded, write


def write_sequence(view: ExportView, out: Path) -> None:
    """CoSEC's readers index ms_to_idx by time itself, so each run's clock starts near 0, on both sides alike."""
    calibration, tags = view.sequence.calibration, view.sequence.tags
    groups = ["".join(c for c in tags.get(tag, "") if c.isalnum()).capitalize() or "Other" for tag in ("time", "area")]
    for run in view.stereo_runs():
        folder = out.joinpath(run.split.capitalize(), *groups, run.name)
        folder.mkdir(parents=True)
        for number, data in zip(run.frames["number"], view.stored_images(run.frames, "rgb"), strict=True):
            write(folder / f"img_co_{view.side}" / f"{number:06d}.png", recoded(data, ".png"))
        if calibration.event_camera:
            with new_file(folder / f"events_co_{view.side}.h5") as file:
                writer = EventWriter(file, "/", span_us(run)[0])
                for events in run_events(view, run, on_grid=True):
                    writer.append(events)
                writer.finish(view.size)
                del file["t_offset"]
        if "depth" in view.sequence.folders:
            _write_dense(view, run, folder)
        if view.side == "left":
            _write_shared(view, run, folder)


def _write_shared(view: ExportView, run: Run, folder: Path) -> None:
    calibration, start_us = view.sequence.calibration, span_us(run)[0]
    write(folder / "timestamps.txt", "".join(f"{t_us - start_us}\n" for t_us in run.frames["t_us"]))
    if placed := calibration.grid_camera():
        lens = placed[0]
        camera: dict[str, Any] = {"K": lens.K, "resolution": view.size[::-1]}
        if lens.is_distorted:
            camera |= {"distortion_model": lens.model, "distortion_coeffs": lens.coefficients}
        sides = "LR" if calibration.rectification else "L"
        write(folder / "intrinsics.json", dump_json({f"Co_Rect_{side}": camera for side in sides}))
    if calibration.rectification:
        write(folder / "extrinsics.json", dump_json({"baseline_m": calibration.rectification.baseline_m}))
    _write_tables(view, run, folder)


def _write_tables(view: ExportView, run: Run, folder: Path) -> None:
    """CoSEC's layout names no file for these, so a sequence.yaml tells `evmill add` of them."""
    (start_us, end_us), described = span_us(run), {}
    for name, table in (("imu", view.sequence.imu), ("gnss", view.sequence.gnss)):
        if table is not None and len(rows := table[(table["t_us"] >= start_us) & (table["t_us"] < end_us)]):
            write(folder / f"{name}.csv", rows.assign(t_us=rows["t_us"] - start_us).to_csv(index=False))
            described[name] = {"path": f"{name}.csv", "time_unit": "us", "clock": "events"}
    if described:
        write_mapping(folder / "sequence.yaml", described)


def _write_dense(view: ExportView, run: Run, folder: Path) -> None:
    ending = "" if view.side == "left" else "_right"
    times_us, spans = dict(zip(run.frames["number"], run.frames["t_us"] - span_us(run)[0], strict=True)), []
    for number, row in zip(run.frames["number"], run.frames.index, strict=True):
        name = f"{number:06d}.png"
        write(folder / f"depth_co{ending}" / name, view.sequence.image_table("depth").cell(row, "depth"))
        if number + 1 in times_us and (flow_px := view.sequence[row].flow_px) is not None:
            write(folder / f"flow_co{ending}" / name, dense_maps.encode_flow(flow_px, dense_maps.KITTI_FLOW_SCALE))
            spans.append(f"{times_us[number]}, {times_us[number + 1]}\n")
    write(folder / f"timestamps_flow{ending}.txt", "".join(spans))
