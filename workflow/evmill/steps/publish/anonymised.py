"""Blurs faces and plates. Finding them is a step of its own, so that a changed label reruns no network."""

import shutil
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Self

import cv2
import numpy as np

from evmill.anonymising.faces import NEEDS_EXTRA, FaceFinder
from evmill.anonymising.regions import KINDS, Region, blur, regions_to_blur
from evmill.arrays import Array
from evmill.artifacts.alignment import Samples
from evmill.artifacts.images import GridFrames, Triplets
from evmill.artifacts.labels import Detections, Found, Labels
from evmill.artifacts.publishing import Anonymised, Sensitive
from evmill.engine.settings import Movable, StepSettings
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.errors import EvmillError
from evmill.geometry.boxes import map_boxes, pixel_slices
from evmill.inputs.frames import images
from evmill.labels.detectors.yolo import Network
from evmill.steps.scopes import View
from evmill.threads import in_threads

FACE, PLATE = "<face>", "<plate>"
"""Among the detector's own class names."""
_NETWORK_SIDES_PX = 640, 1920


def _applies(view: View) -> bool:
    return view.params.anonymise.enabled and view.cameras.frames is not None


class FindSettings(StepSettings):
    face_confidence: float
    face_weights: Movable[list[Path]]
    plate_weights: Movable[list[Path]]
    box_weights: Movable[list[Path]]
    device: str

    @classmethod
    def of(cls, view: View) -> Self | None:
        if not _applies(view):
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


@step(View, version=1)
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


class BlurSettings(StepSettings):
    kinds: dict[str, str]
    """What each class, by its name in lower case, is taken for."""
    box_confidence: float
    hold_ms: float
    rgb_weight: float
    image_format: str
    jpeg_quality: int
    has_detector: bool

    @classmethod
    def of(cls, view: View) -> Self | None:
        if not _applies(view):
            return None
        params, kinds = view.params, {FACE: "face", PLATE: "plate"}
        for kind in ("people", "vehicles", "either"):
            kinds |= dict.fromkeys(map(str.lower, getattr(params.anonymise, kind)), kind)
        for name, others in params.labels.classes.items():
            names = [word.lower() for word in (name, *others)]
            if known := [kinds[word] for word in names if word in kinds]:
                kinds = dict.fromkeys(names, known[0]) | kinds
        has_detector = params.labels.detector not in ("motion", "none")
        return cls.taking(params.anonymise, params.triplets, kinds=kinds, has_detector=has_detector)


@step(View, version=2)
def anonymised(
    triplets: Triplets,
    samples: Samples,
    found: Sensitive,
    labels: Labels,
    detections: Detections | None,
    settings: BlurSettings,
    out: Anonymised,
    task: Task,
) -> None:
    table, calibration = samples.table.read(), samples.calibration.read()
    labelled = labels.boxes.read()
    tables = [_confident(found.boxes.read(), settings), labelled | {"name": labelled["label"]}]
    if detections:
        in_frames = _confident(detections.boxes.read(), settings)
        on_grid = map_boxes(calibration.frame_to_grid, _boxes(in_frames))
        tables.append(in_frames | dict(zip("xywh", on_grid.T, strict=True)))
    by_kind = {kind: _by_sample(tables, kind, settings, table["frame"]) for kind in KINDS}
    regions = regions_to_blur(by_kind, table["t_us"], settings.hold_ms * 1000)
    columns, count = triplets.table.columns, len(table["frame"])
    rows = (dict(zip(columns, cells, strict=True)) for cells in zip(*map(triplets.table.cells, columns), strict=True))
    made = in_threads(lambda pair: (*_blurred(*pair, settings), pair[1]), zip(rows, regions, strict=True), task.threads)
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
    out.info.write({"regions": sum(map(len, listed)), **blurred})
    if not settings.has_detector:
        task.notes.warn(
            "No detector looks for people and vehicles, so heads and plates are blurred only where the face model or "
            "a label finds them. Set `labels: {weights: ...}` in params.yaml before you publish."
        )
    if unknown := sorted({name for name in labelled["label"] if name.lower() not in settings.kinds}):
        task.notes.remark(
            f"Nothing is blurred in the boxes of {', '.join(unknown)}. If they hold faces or plates, list them under "
            "`anonymise.people`, `vehicles` or `either`."
        )


def _boxes(table: dict[str, Array]) -> Array:
    return np.column_stack([table[name] for name in "xywh"]).astype(np.float64)


def _confident(table: dict[str, Array], settings: BlurSettings) -> dict[str, Array]:
    return {name: column[table["confidence"] >= settings.box_confidence] for name, column in table.items()}


def _by_sample(tables: list[dict[str, Array]], kind: str, settings: BlurSettings, frames: Array) -> list[Array]:
    """The boxes of one kind, from all tables."""
    boxes = np.concatenate([_boxes(table) for table in tables])
    own_frames = np.concatenate([table["frame"] for table in tables])
    is_kind = np.array([settings.kinds.get(name.lower()) == kind for table in tables for name in table["name"]], bool)
    rows = np.flatnonzero(is_kind & np.isin(own_frames, frames) & (boxes[:, 2:] > 0).all(axis=1))
    rows = rows[np.argsort(own_frames[rows], kind="stable")]
    return np.split(boxes[rows], np.searchsorted(own_frames[rows], frames[1:]))


def _blurred(row: dict[str, Any], regions: list[Region], settings: BlurSettings) -> tuple[dict[str, Any], float]:
    """A row of the triplets, and the blurred share of its frame. Without regions, it keeps its bytes."""
    if not regions:
        return row, 0.0
    pictures = {"rgb": blur(_decoded(row["rgb"]), regions)}
    if "fused" in row:
        events = _decoded(row["event_image"], cv2.IMREAD_COLOR)
        pictures["fused"] = cv2.addWeighted(events, 1 - settings.rgb_weight, pictures["rgb"], settings.rgb_weight, 0)
    covered = np.zeros(pictures["rgb"].shape[:2], bool)
    for region in regions:
        covered[pixel_slices(region.box)] = True
    quality = settings.jpeg_quality
    files = {name: images.encode(picture, settings.image_format, quality) for name, picture in pictures.items()}
    return row | files, float(covered.mean())


def _write_regions(listed: Array, out: Anonymised) -> None:
    """Rows of frame, place in KINDS, whether it is held, and box."""
    frames, kinds, held = listed[:, :3].astype(np.int64).T
    boxes = dict(zip("xywh", listed[:, 3:].round(1).T, strict=True))
    out.regions.write({"frame": frames, "kind": np.array(KINDS, object)[kinds], **boxes, "held": held > 0})


def _decoded(data: bytes, flags: int = cv2.IMREAD_UNCHANGED) -> Array:
    return cv2.imdecode(np.frombuffer(data, np.uint8), flags)
