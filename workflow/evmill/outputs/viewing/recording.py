"""Writes a sequence's streams as a recording for Rerun. Its timeline `time` counts from the first sample."""

from pathlib import Path
from typing import Any

import numpy as np
import rerun as rr

from evmill.arrays import Array
from evmill.dataset.sample import Sample
from evmill.dataset.sequence import Sequence
from evmill.inputs.frames.images import sparse_png, suffix_of
from evmill.labels.table import BOX
from evmill.outputs.colours import flow_colours
from evmill.outputs.viewing.blueprint import LEFT, blueprint
from evmill.outputs.viewing.films import Progress
from evmill.outputs.viewing.scene import TO_RERUN_PX, Entities, Scene

_MOVING_COLOUR = (46, 230, 107)  # RGB
_STANDING_COLOUR = (255, 167, 38)  # RGB
_IGNORED_COLOUR = (150, 150, 150)  # RGB
_POSITIVE_COLOUR = (255, 70, 70)  # RGB
_NEGATIVE_COLOUR = (70, 130, 255)  # RGB

_MOST_EVENTS = 20_000
"""If a sample has more events, they are thinned evenly, to keep the recording small."""
_LONGEST_WINDOW_US = 100_000
"""A sample shows the events since the one before it, but no older ones than this, which would only smear."""
_DEPTH_STEPS_PER_M = 256
"""The scale of a stored depth PNG."""
_MOST_INSTANCE_IDS = 65_535
"""A mask's image has 16 bits, of which 0 is the background. Higher track ids start again at 1."""


class _RerunLog:
    """Logs what lies between two samples of a sequence, on a timeline that starts at its first sample."""

    def __init__(self, stream: Any, sequence: Sequence, rows: range) -> None:
        t_us = sequence.frames["t_us"].to_numpy()
        self._stream = stream
        self._origin_us = int(t_us[0])
        self._start_us = int(t_us[rows[0]])
        self._end_us = int(t_us[rows[-1]])

    def rows_of(self, view: Sequence) -> list[int]:
        """Lists a view's samples that are to be logged."""
        return np.flatnonzero(view.frames["t_us"].between(self._start_us, self._end_us)).tolist()

    def add(self, t_us: int, entities: Entities) -> None:
        """Logs entities at an instant of the event clock."""
        self._stream.set_time("time", duration=np.timedelta64(t_us - self._origin_us, "us"))
        for path, entity in entities:
            self._stream.log(path, entity)

    def add_static(self, entities: Entities) -> None:
        for path, entity in entities:
            self._stream.log(path, entity, static=True)

    def add_imu(self, sequence: Sequence) -> None:
        """Logs each of the IMU's columns of measurements as a plot."""
        imu = sequence.imu
        if imu is None:
            return
        imu = imu[imu["t_us"].between(self._start_us, self._end_us)]
        if not len(imu):
            return
        elapsed_us = imu["t_us"].to_numpy() - self._origin_us
        times = rr.TimeColumn("time", duration=elapsed_us.astype("timedelta64[us]"))
        for name in imu.select_dtypes("floating"):
            values = rr.Scalars.columns(scalars=imu[name].to_numpy(np.float64))
            self._stream.send_columns(f"imu/{rr.escape_entity_path_part(name)}", [times], values)


def write_recording(sequence: Sequence, rows: range, path: Path, progress: Progress) -> list[str]:
    """Writes these samples of a sequence with all of its streams into an .rrd file, and gives any warnings."""
    scene = Scene(sequence) if "depth" in sequence.folders and "poses" in sequence.folders else None
    views = {LEFT: sequence}
    if sequence.right is not None:
        views["right"] = sequence.right

    stream = rr.RecordingStream(f"evmill {sequence.name}")
    stream.save(path)
    try:
        stream.send_blueprint(blueprint(views, has_scene=scene is not None))
        log = _RerunLog(stream, sequence, rows)
        if scene:
            log.add_static(scene.static_entities())
        _log_left(log, sequence, scene, progress)
        if sequence.right is not None:
            _log_right(log, sequence.right)
        if scene:
            for t_us, entities in scene.sweeps(rows):
                log.add(t_us, entities)
        log.add_imu(sequence)
        stream.flush()
    finally:
        stream.disconnect()
    return scene.warnings if scene else []


def _log_left(log: _RerunLog, sequence: Sequence, scene: Scene | None, progress: Progress) -> None:
    """Logs the left view's samples, each with its line of text and its pose."""
    store = _event_store(sequence)
    rows = log.rows_of(sequence)
    for done, row in enumerate(rows, 1):
        sample = sequence[row]
        log.add(sample.t_us, _sample_entities(LEFT, sample, store))
        log.add(sample.t_us, _text_entities(sample))
        if scene:
            log.add(sample.t_us, scene.sample_entities(row))
        progress(done, len(rows))


def _log_right(log: _RerunLog, view: Sequence) -> None:
    store = _event_store(view)
    for row in log.rows_of(view):
        sample = view[row]
        log.add(sample.t_us, _sample_entities("right", sample, store))


def _event_store(view: Sequence) -> Any:
    return view.event_store() if "events" in view.folders else None


def _sample_entities(name: str, sample: Sample, store: Any) -> Entities:
    """Gives a sample's images, labels and events, as far as it has them, under the view's entity `name`."""
    view = sample.sequence
    triplets = view.image_table("triplets")
    for entity, column in (("frame", "rgb"), ("event_image", "event_image")):
        if column in triplets.columns:
            yield f"{name}/{entity}", _encoded(triplets.cell(sample.index, column))

    yield f"{name}/boxes", _boxes(sample)
    tracks = sample.instances
    if tracks is not None:
        ids = np.where(tracks < 0, 0, tracks % _MOST_INSTANCE_IDS + 1)
        yield f"{name}/instances", rr.SegmentationImage(ids.astype(np.uint16))

    if store is not None:
        yield from _event_entities(name, sample, store)
    depth_png = view.image_table("depth").cell(sample.index, "depth") if "depth" in view.folders else None
    if depth_png:
        yield f"{name}/depth", rr.EncodedDepthImage(depth_png, media_type="image/png", meter=_DEPTH_STEPS_PER_M)
    if "flow" in view.folders:
        yield f"{name}/flow", _flow(sample.flow_px)


def _event_entities(name: str, sample: Sample, store: Any) -> Entities:
    """Gives the events since the sample before as points on the grid, and their rate."""
    view = sample.sequence
    before_us = view[sample.index - 1].t_us if sample.index else store.start_us
    start_us = max(before_us, sample.t_us - _LONGEST_WINDOW_US)
    events = store.window(start_us, sample.t_us)

    stride = len(events) // _MOST_EVENTS + 1
    shown = events[::stride]
    sensor_px = np.column_stack([shown.x, shown.y]).astype(np.float64)
    grid_px = view.calibration.event_to_grid(sensor_px) + TO_RERUN_PX
    is_mapped = np.isfinite(grid_px).all(axis=1)
    is_positive = shown.p[is_mapped, None] > 0
    colours = np.where(is_positive, _POSITIVE_COLOUR, _NEGATIVE_COLOUR).astype(np.uint8)
    yield f"{name}/events", rr.Points2D(grid_px[is_mapped], colors=colours, radii=0.5)

    if sample.t_us > start_us:
        rate_hz = len(events) / (sample.t_us - start_us) * 1e6
        yield f"plots/{name}/events_per_s", rr.Scalars(rate_hz)


def _text_entities(sample: Sample) -> Entities:
    """Gives a line with a sample's frame and its flags."""
    words = [f"frame {sample.frame}", *sample.flags]
    if not sample.labelled:
        words.append("unlabelled")
    yield "sample", rr.TextDocument(", ".join(words))


def _boxes(sample: Sample) -> Any:
    """Gives a sample's boxes, followed by its regions to ignore."""
    boxes = sample.boxes
    ignored = sample.ignored
    labels = [f"{box.label} {box.track_id}" for box in boxes.itertuples()]
    labels += ["ignored"] * len(ignored)
    colours = [_MOVING_COLOUR if moving else _STANDING_COLOUR for moving in boxes["moving"]]
    colours += [_IGNORED_COLOUR] * len(ignored)

    xywh = np.concatenate([boxes[BOX].to_numpy(np.float32), ignored[BOX].to_numpy(np.float32)])
    return rr.Boxes2D(mins=xywh[:, :2] + TO_RERUN_PX, sizes=xywh[:, 2:], labels=labels, colors=colours)


def _flow(flow_px: Array | None) -> Any:
    """Gives flow as a picture that is black where there is no label. Without flow, it clears the picture before."""
    if flow_px is None:
        return rr.Clear(recursive=False)
    is_unlabelled = np.isnan(flow_px[..., :1])
    rgb = np.where(is_unlabelled, 0, flow_colours(flow_px)).astype(np.uint8)
    bgr = np.ascontiguousarray(rgb[..., ::-1])
    return _encoded(sparse_png(bgr))


def _encoded(data: bytes) -> Any:
    media_type = "image/jpeg" if suffix_of(data) == ".jpg" else "image/png"
    return rr.EncodedImage(contents=data, media_type=media_type)
