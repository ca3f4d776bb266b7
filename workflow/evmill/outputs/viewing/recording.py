"""A sequence's streams as Rerun's entities. The timeline `time` counts from its first sample."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import rerun as rr
import rerun.blueprint as layout

from evmill.arrays import Array
from evmill.dataset.sequence import Sample, Sequence
from evmill.inputs.frames.images import sparse_png, suffix_of
from evmill.outputs.colours import flow_colours
from evmill.outputs.viewing.scene import Scene

_MOVING, _STANDING, _IGNORED = (46, 230, 107), (255, 167, 38), (150, 150, 150)
_POSITIVE, _NEGATIVE = (255, 70, 70), (70, 130, 255)
_MOST_EVENTS = 20_000
"""Of those since the sample before; more are thinned evenly."""
_EVENTS_SPAN_US = 100_000

Entities = Iterator[tuple[str, Any]]


def write_recording(sequence: Sequence, rows: range, path: Path, progress: Callable[[int, int], None]) -> list[str]:
    """Returns warnings."""
    scene = Scene(sequence) if {"depth", "poses"} <= sequence.folders.keys() else None
    views = {"camera": sequence} if sequence.right is None else {"camera": sequence, "right": sequence.right}
    t_us = sequence.frames["t_us"].to_numpy()
    start_us, end_us = int(t_us[rows[0]]), int(t_us[rows[-1]])
    stream = rr.RecordingStream(f"evmill {sequence.name}")
    stream.save(path)
    try:
        stream.send_blueprint(_blueprint(views, scene))

        def log(at_us: int, entities: Entities) -> None:
            stream.set_time("time", duration=np.timedelta64(at_us - int(t_us[0]), "us"))
            for name, entity in entities:
                stream.log(name, entity)

        for name, entity in scene.fixed() if scene else ():
            stream.log(name, entity, static=True)
        for name, view in views.items():
            store = view.event_store() if "events" in view.folders else None
            for row in np.flatnonzero(view.frames["t_us"].between(start_us, end_us)).tolist():
                sample = view[row]
                log(sample.t_us, _of_sample(name, sample, store))
                if view is sequence:
                    log(sample.t_us, _of_labels(sample))
                    log(sample.t_us, scene.at(row) if scene else iter(()))
                    progress(row - rows[0] + 1, len(rows))
        for at_us, entities in scene.sweeps(rows) if scene else ():
            log(at_us, entities)
        _send_imu(stream, sequence, start_us, end_us, int(t_us[0]))
        stream.flush()
    finally:
        stream.disconnect()
    return scene.warnings if scene else []


def _of_sample(name: str, sample: Sample, store: Any) -> Entities:
    view = sample.sequence
    triplets = view.image_table("triplets")
    for entity, column in (("frame", "rgb"), ("event_image", "event_image")):
        if column in triplets.columns:
            yield f"{name}/{entity}", _encoded(triplets.cell(sample.index, column))
    yield f"{name}/boxes", _boxes(sample)
    if (tracks := sample.instances) is not None:
        yield f"{name}/instances", rr.SegmentationImage(np.where(tracks < 0, 0, tracks % 65535 + 1).astype(np.uint16))
    if store is not None:
        before_us = view[sample.index - 1].t_us if sample.index else store.start_us
        start_us = max(before_us, sample.t_us - _EVENTS_SPAN_US)
        events = store.window(start_us, sample.t_us)
        shown = events[:: len(events) // _MOST_EVENTS + 1]
        # Rerun's pixels have their corner on integers.
        places = view.calibration.event_to_grid(np.column_stack([shown.x, shown.y]).astype(np.float64)) + 0.5
        is_seen = np.isfinite(places).all(axis=1)
        colours = np.where(shown.p[is_seen, None] > 0, _POSITIVE, _NEGATIVE).astype(np.uint8)
        yield f"{name}/events", rr.Points2D(places[is_seen], colors=colours, radii=0.5)
        if sample.t_us > start_us:
            yield f"plots/{name}/events_per_s", rr.Scalars(len(events) / (sample.t_us - start_us) * 1e6)
    if "depth" in view.folders and (data := view.image_table("depth").cell(sample.index, "depth")):
        yield f"{name}/depth", rr.EncodedDepthImage(data, media_type="image/png", meter=256)
    if "flow" in view.folders:
        yield f"{name}/flow", _flow(sample.flow_px)


def _of_labels(sample: Sample) -> Entities:
    words = [f"frame {sample.frame}", *sample.flags]
    yield "sample", rr.TextDocument(", ".join(words if sample.labelled else [*words, "unlabelled"]))


def _boxes(sample: Sample) -> Any:
    boxes, ignored = sample.boxes, sample.sequence.ignored
    ignored = ignored[ignored["frame"] == sample.frame]
    places = np.concatenate([table[["x", "y", "w", "h"]].to_numpy(np.float32) for table in (boxes, ignored)])
    labels = [f"{box.label} {box.track_id}" for box in boxes.itertuples()] + ["ignored"] * len(ignored)
    colours = [_MOVING if moving else _STANDING for moving in boxes["moving"]] + [_IGNORED] * len(ignored)
    return rr.Boxes2D(mins=places[:, :2] + 0.5, sizes=places[:, 2:], labels=labels, colors=colours)


def _flow(flow_px: Array | None) -> Any:
    if flow_px is None:
        return rr.Clear(recursive=False)
    picture = np.where(np.isnan(flow_px[..., :1]), 0, flow_colours(flow_px)).astype(np.uint8)
    return _encoded(sparse_png(np.ascontiguousarray(picture[..., ::-1])))


def _encoded(data: bytes) -> Any:
    return rr.EncodedImage(contents=data, media_type="image/jpeg" if suffix_of(data) == ".jpg" else "image/png")


def _send_imu(stream: Any, sequence: Sequence, start_us: int, end_us: int, origin_us: int) -> None:
    if (table := sequence.imu) is None:
        return
    table = table[table["t_us"].between(start_us, end_us)]
    times = rr.TimeColumn("time", duration=(table["t_us"].to_numpy() - origin_us).astype("timedelta64[us]"))
    for name in table.select_dtypes("floating") if len(table) else ():
        values = rr.Scalars.columns(scalars=table[name].to_numpy(np.float64))
        stream.send_columns(f"imu/{rr.escape_entity_path_part(name)}", [times], values)


def _blueprint(views: dict[str, Sequence], scene: Scene | None) -> Any:
    panels = []
    for name, view in views.items():
        width, height = view.calibration.grid_size
        has = {"frame": bool(view.calibration.frame_camera), "event_image": bool(view.calibration.event_camera)}
        has |= {entity: entity in view.folders for entity in ("events", "instances", "depth", "flow")}
        for entity in (entity for entity, is_there in has.items() if is_there):
            title = entity.replace("_", " ") if name == "camera" else f"{name} {entity.replace('_', ' ')}"
            panels.append(
                layout.Spatial2DView(
                    name=title,
                    origin=name,
                    contents=[f"/{name}/{entity}", f"/{name}/boxes"],
                    visual_bounds=layout.VisualBounds2D(x_range=[0, width], y_range=[0, height]),
                )
            )
    if scene:
        panels.append(layout.Spatial3DView(name="LiDAR and poses", origin="world"))
    below = [layout.TextDocumentView(name="sample", origin="sample")]
    if "events" in views["camera"].folders:
        below.append(layout.TimeSeriesView(name="events a second", origin="plots"))
    if views["camera"].imu is not None:
        below.append(layout.TimeSeriesView(name="IMU", origin="imu"))
    rows = layout.Vertical(layout.Grid(*panels), layout.Horizontal(*below), row_shares=[5, 1])
    return layout.Blueprint(rows, layout.TimePanel(timeline="time", state="collapsed"), collapse_panels=True)
