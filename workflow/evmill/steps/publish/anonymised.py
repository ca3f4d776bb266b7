"""Blurs faces and plates. Finding them is a step of its own, so that a changed label reruns no network."""

import shutil
from collections.abc import Iterable
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Self

import cv2
import numpy as np

from evmill.anonymising.faces import NEEDS_EXTRA, FaceFinder
from evmill.anonymising.regions import KINDS, Region, blur
from evmill.arrays import Array
from evmill.artifacts.alignment import Samples
from evmill.artifacts.images import GridFrames, Triplets
from evmill.artifacts.labels import Found
from evmill.artifacts.publishing import Anonymised, AnonymisedEvents, Sensitive
from evmill.artifacts.sensors import FilteredEvents, Verdicts
from evmill.config.fields import Anchor
from evmill.engine.settings import Movable, StepSettings
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.errors import EvmillError
from evmill.events.windows import anchored
from evmill.geometry.boxes import covered_by
from evmill.geometry.warp import EventWarp
from evmill.inputs.frames import images
from evmill.inputs.frames.event_png import event_png
from evmill.labels.detectors.yolo import Network
from evmill.steps.pictures import Drawer, event_drawers
from evmill.steps.publish.sightings import FACE, PLATE, RegionSettings, Sightings
from evmill.steps.scopes import View
from evmill.threads import in_threads

_NETWORK_SIDES_PX = 640, 1920


class FindSettings(StepSettings):
    face_confidence: float
    face_weights: Movable[list[Path]]
    plate_weights: Movable[list[Path]]
    box_weights: Movable[list[Path]]
    device: str

    @classmethod
    def of(cls, view: View) -> Self | None:
        if not view.params.anonymise.enabled or view.cameras.frames is None:
            return None
        if find_spec("deface") is None:
            raise EvmillError(NEEDS_EXTRA)
        params, weights = view.params, view.dataset.weights
        return cls(
            face_confidence=params.anonymise.face_confidence,
            face_weights=weights["anonymise.face_weights"] if params.anonymise.face_weights else [],
            plate_weights=weights["anonymise.plate_weights"] if params.anonymise.plate_weights else [],
            box_weights=weights["labels.weights"] if params.labels.detector == "yolo" else [],
            device=params.labels.device,
        )

    @property
    def runs_network(self) -> bool:
        return True


@step(View, version=3)
def sensitive(frames: GridFrames, samples: Samples, settings: FindSettings, out: Sensitive, task: Task) -> None:
    """The detectors look at the pictures at their full size, since a miss costs more here than in the labels."""
    numbers = samples.table.read()["frame"]
    side_px = int(np.clip(-(-max(samples.calibration.read().grid_size) // 32) * 32, *_NETWORK_SIDES_PX))
    faces = FaceFinder(settings.face_confidence, next(iter(settings.face_weights), None))
    plates, objects = (
        Network(weights[0], ("detect", "segment"), task.threads, settings.device, side_px) if weights else None
        for weights in (settings.plate_weights, settings.box_weights)
    )

    def find(data: bytes) -> Found:
        picture = _decoded(data, cv2.IMREAD_COLOR)
        boxes = faces(picture)
        found = [(boxes, np.ones(len(boxes)), [FACE] * len(boxes))]
        if plates:
            boxes, scores, _ = next(plates.detect([picture], 1))
            found.append((boxes, scores, [PLATE] * len(boxes)))
        if objects:
            found.append(next(objects.detect([picture], 1)))
        all_boxes, all_scores, names = zip(*found, strict=True)
        return np.concatenate(all_boxes), np.concatenate(all_scores), [name for own in names for name in own]

    out.write(numbers, task.counting(map(find, frames.table.cells("rgb")), len(numbers)))


class BlurSettings(RegionSettings):
    window_ms: float
    anchor: Anchor
    rgb_weight: float
    image_format: str
    jpeg_quality: int
    has_detector: bool

    @classmethod
    def of(cls, view: View) -> Self | None:
        labels = view.params.labels
        by_frames = labels.detector not in ("motion", "none")
        return cls.of_view(view, has_detector=by_frames if view.cameras.frames else labels.event_detector == "yolo")


@step(View, version=3)
def anonymised(
    triplets: Triplets,
    sightings: Sightings,
    events: AnonymisedEvents | None,
    verdicts: Verdicts | None,
    settings: BlurSettings,
    out: Anonymised,
    task: Task,
) -> None:
    t_us = sightings.samples.table.read()["t_us"].tolist()
    columns, count = triplets.table.columns, len(t_us)
    rows = (dict(zip(columns, cells, strict=True)) for cells in zip(*map(triplets.table.cells, columns), strict=True))
    drawers: Iterable[Drawer | None] = [None] * count
    if events and verdicts:
        windows_us = (anchored(own_us, round(settings.window_ms * 1000), settings.anchor) for own_us in t_us)
        warp = EventWarp(sightings.samples.calibration.read())
        drawers = event_drawers(FilteredEvents(events, verdicts).open(), windows_us, warp)
    works = zip(rows, sightings.regions(settings), drawers, strict=True)
    made = in_threads(lambda work: (*_blurred(*work, settings), work[1]), works, task.threads)
    shares, listed = [], []
    with out.images.writer(count, columns) as writer:
        for row, share, own in task.counting(made, count):
            writer.add(*row.values())
            shares.append(share)
            entries = [(row["frame"], KINDS.index(region.kind), region.is_held, *region.box) for region in own]
            listed.append(np.array(entries, np.float64).reshape(-1, 7))
    for file in (triplets.mask, triplets.exposure):
        shutil.copyfile(file.path, out.folder / file.name)
    _write_regions(np.concatenate(listed), out)
    blurred = {"blurred_samples": int(np.count_nonzero(shares)), "blurred_share": round(float(np.mean(shares)), 5)}
    out.info.write({"regions": sum(map(len, listed)), "events": events is not None, **blurred})
    if not settings.has_detector:
        task.notes.unchecked(
            "No detector looks for people and vehicles, so heads and plates are blurred only where the face model or "
            "a label finds them. Set `labels: {weights: ...}` in params.yaml before you publish."
        )
    if unknown := sorted(
        {name for name in sightings.labels.boxes.read()["label"] if name.lower() not in settings.kinds}
    ):
        task.notes.remark(
            f"Nothing is blurred in the boxes of {', '.join(unknown)}. If they hold faces or plates, list them under "
            "`anonymise.people`, `vehicles` or `either`."
        )


def _blurred(
    row: dict[str, Any], regions: list[Region], draw_events: Drawer | None, settings: BlurSettings
) -> tuple[dict[str, Any], float]:
    """Gives a row of the triplets, and the blurred share of its picture. What does not change keeps its bytes."""
    files = {"event_image": event_png(draw_events())} if draw_events else {}
    if not regions and files.items() <= row.items():
        return row, 0.0
    row = row | files
    pictures = {"rgb": blur(_decoded(row["rgb"]), regions)} if "rgb" in row else {}
    if "fused" in row:
        events = _decoded(row["event_image"], cv2.IMREAD_COLOR)
        pictures["fused"] = cv2.addWeighted(events, 1 - settings.rgb_weight, pictures["rgb"], settings.rgb_weight, 0)
    height, width = (pictures["rgb"] if pictures else _decoded(row["event_image"])).shape[:2]
    covered = covered_by(np.array([region.box for region in regions]), (width, height))
    if not regions:
        pictures.pop("rgb", None)
    quality = settings.jpeg_quality
    files = {name: images.encode(picture, settings.image_format, quality) for name, picture in pictures.items()}
    return row | files, float(covered.mean())


def _write_regions(listed: Array, out: Anonymised) -> None:
    """Writes rows of frame, place in KINDS, whether it is held, and box."""
    frames, kinds, held = listed[:, :3].astype(np.int64).T
    boxes = dict(zip("xywh", listed[:, 3:].round(1).T, strict=True))
    out.regions.write({"frame": frames, "kind": np.array(KINDS, object)[kinds], **boxes, "held": held > 0})


def _decoded(data: bytes, flags: int = cv2.IMREAD_UNCHANGED) -> Array:
    return cv2.imdecode(np.frombuffer(data, np.uint8), flags)
