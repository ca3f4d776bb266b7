"""CoSEC: frames, events, depth and flow on one grid. Its flow encoding is not published, so flow is KITTI's."""

from pathlib import Path

from evmill.exports.raw_events import run_events, span_us
from evmill.exports.view import Run, View, recoded, write
from evmill.formats.lidar import dense_maps
from evmill.storage.event_store import EventWriter, new_file
from evmill.storage.json_files import dump_json

NEEDS = ("frame_camera",)


def write_sequence(view: View, out: Path) -> None:
    calibration, tags = view.sequence.calibration, view.sequence.tags
    groups = ["".join(c for c in tags.get(tag, "") if c.isalnum()).capitalize() or "Other" for tag in ("time", "area")]
    for run in view.runs(needs_labels=False):
        folder = out.joinpath(run.split.capitalize(), *groups, run.name)
        for number, data in enumerate(view.images(run.frames, "rgb")):
            write(folder / f"img_co_{view.side}" / f"{number:06d}.png", recoded(data, ".png"))
        if calibration.event_camera:
            with new_file(folder / f"events_co_{view.side}.h5") as file:
                # CoSEC's readers index ms_to_idx by time itself, so each run's clock starts near 0.
                writer = EventWriter(file, "/", span_us(run)[0])
                for events in run_events(view, run, on_grid=True):
                    writer.append(events)
                writer.finish(view.size)
                del file["t_offset"]
        if view.side == "left":
            _write_left(view, run, folder)


def _write_left(view: View, run: Run, folder: Path) -> None:
    calibration, times_us = view.sequence.calibration, (run.frames["t_us"] - span_us(run)[0]).tolist()
    write(folder / "timestamps.txt", "".join(f"{t_us}\n" for t_us in times_us))
    if pinhole := calibration.grid_pinhole():
        camera = {"K": pinhole[0], "resolution": view.size[::-1]}
        sides = "LR" if calibration.rectification else "L"
        write(folder / "intrinsics.json", dump_json({f"Co_Rect_{side}": camera for side in sides}))
    if calibration.rectification:
        write(folder / "extrinsics.json", dump_json({"baseline_m": calibration.rectification.baseline_m}))
    if "depth" not in view.sequence.folders:
        return
    spans = []
    for number, row in enumerate(run.frames.index):
        write(folder / "depth_co" / f"{number:06d}.png", view.sequence.image_table("depth").cell(row, "depth"))
        if number + 1 < len(times_us) and (flow_px := view.sequence[row].flow_px) is not None:
            write(
                folder / "flow_co" / f"{number:06d}.png", dense_maps.encode_flow(flow_px, dense_maps.KITTI_FLOW_SCALE)
            )
            spans.append(f"{times_us[number]}, {times_us[number + 1]}\n")
    write(folder / "timestamps_flow.txt", "".join(spans))
