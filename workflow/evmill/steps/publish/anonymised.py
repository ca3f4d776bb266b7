"""Writes a view's triplets again, with faces and plates blurred."""

import shutil
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Self

import cv2
import numpy as np

from evmill.anonymising.regions import KINDS, Region, blur
from evmill.arrays import Array
from evmill.artifacts.alignment import Samples
from evmill.artifacts.images import Triplets
from evmill.artifacts.publishing import Anonymised, AnonymisedEvents
from evmill.artifacts.sensors import FilteredEvents, Verdicts
from evmill.config.fields import Anchor
from evmill.engine.steps import step
from evmill.engine.task import Task
from evmill.events.windows import anchored
from evmill.geometry.boxes import covered_by
from evmill.geometry.warp import EventWarp
from evmill.inputs.frames import images
from evmill.inputs.frames.event_png import event_png
from evmill.steps.pictures import Drawer, event_drawers
from evmill.steps.publish.sightings import RegionSettings, Sightings
from evmill.steps.scopes import View
from evmill.threads import in_threads

_REGION_DTYPE = np.dtype([("frame", np.int64), ("kind", np.int8), ("held", bool), ("box", np.float64, 4)], align=True)
"""The compact form in which the regions of a whole view are gathered. `kind` is a position in `KINDS`."""


class BlurSettings(RegionSettings):
    """The settings of the regions, and those of the triplets, by which the pictures are made again."""

    window_ms: float
    anchor: Anchor
    rgb_weight: float
    image_format: str
    jpeg_quality: int
    has_detector: bool
    """It is True if a network looks for people and vehicles."""

    @classmethod
    def of(cls, view: View) -> Self | None:
        labels = view.params.labels
        if view.cameras.frames:
            return cls.of_view(view, has_detector=labels.detector not in ("motion", "none"))
        return cls.of_view(view, has_detector=labels.event_detector == "yolo")


@dataclass(frozen=True)
class _BlurredSample:
    """One sample after blurring."""

    row: dict[str, Any]
    """Its row of the triplets' table, with the pictures encoded."""
    regions: list[Region]
    blurred_share: float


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
    """Blurs each sample's frame and its blend. If the events are anonymised too, their image is drawn again."""
    count = len(sightings.samples.table.read()["t_us"])
    drawers: Iterable[Drawer | None] = [None] * count
    if events and verdicts:
        drawers = _event_drawers(FilteredEvents(events, verdicts), sightings.samples, settings)
    originals = zip(_rows(triplets), sightings.regions(settings), drawers, strict=True)
    samples = in_threads(lambda original: _blurred(*original, settings), originals, task.threads)

    blurred_shares = []
    region_records = []
    with out.images.writer(count, triplets.table.columns) as writer:
        for sample in task.counting(samples, count):
            writer.add(*sample.row.values())
            blurred_shares.append(sample.blurred_share)
            region_records.append(_region_records(sample))

    for file in (triplets.mask, triplets.exposure):
        shutil.copyfile(file.path, out.folder / file.name)
    regions = np.concatenate(region_records)
    _write_regions(regions, out)
    out.info.write(
        {
            "regions": len(regions),
            "events": events is not None,
            "blurred_samples": int(np.count_nonzero(blurred_shares)),
            "blurred_share": round(float(np.mean(blurred_shares)), 5),
        }
    )
    _note_what_is_not_blurred(sightings, settings, task)


def _rows(triplets: Triplets) -> Iterator[dict[str, Any]]:
    """Reads the triplets' table row by row."""
    columns = triplets.table.columns
    cells_by_column = [triplets.table.cells(column) for column in columns]
    for cells in zip(*cells_by_column, strict=True):
        yield dict(zip(columns, cells, strict=True))


def _event_drawers(events: FilteredEvents, samples: Samples, settings: BlurSettings) -> Iterable[Drawer]:
    """Gives for each sample a function that draws its event image."""
    window_us = round(settings.window_ms * 1000)
    times_us = samples.table.read()["t_us"].tolist()
    windows_us = (anchored(t_us, window_us, settings.anchor) for t_us in times_us)
    return event_drawers(events.open(), windows_us, EventWarp(samples.calibration.read()))


def _blurred(
    row: dict[str, Any], regions: list[Region], draw_events: Drawer | None, settings: BlurSettings
) -> _BlurredSample:
    """Blurs one row of the triplets. A picture that does not change keeps its bytes."""
    event_image = event_png(draw_events()) if draw_events else None
    has_new_events = event_image is not None and event_image != row.get("event_image")
    if not regions and not has_new_events:
        return _BlurredSample(row, regions, 0.0)

    row = dict(row)
    if has_new_events:
        row["event_image"] = event_image

    if "rgb" in row:
        rgb = blur(_decoded(row["rgb"]), regions)
        height, width = rgb.shape[:2]
        if regions:
            row["rgb"] = images.encode(rgb, settings.image_format, settings.jpeg_quality)
        if "fused" in row:
            events = _decoded(row["event_image"], cv2.IMREAD_COLOR)
            fused = cv2.addWeighted(events, 1 - settings.rgb_weight, rgb, settings.rgb_weight, 0)
            row["fused"] = images.encode(fused, settings.image_format, settings.jpeg_quality)
    else:
        height, width = _decoded(row["event_image"]).shape[:2]

    is_blurred = covered_by(np.array([region.box for region in regions]), (width, height))
    return _BlurredSample(row, regions, float(is_blurred.mean()))


def _decoded(data: bytes, flags: int = cv2.IMREAD_UNCHANGED) -> Array:
    return cv2.imdecode(np.frombuffer(data, np.uint8), flags)


def _region_records(sample: _BlurredSample) -> Array:
    """Gives a sample's regions as an array of `_REGION_DTYPE`."""
    records = []
    for region in sample.regions:
        records.append((sample.row["frame"], KINDS.index(region.kind), region.is_held, region.box))
    return np.array(records, _REGION_DTYPE)


def _write_regions(records: Array, out: Anonymised) -> None:
    """Writes the table of what was blurred, from an array of `_REGION_DTYPE`."""
    kinds = np.array(KINDS, object)[records["kind"]]
    x, y, w, h = records["box"].round(1).T
    out.regions.write(
        {"frame": records["frame"], "kind": kinds, "x": x, "y": y, "w": w, "h": h, "held": records["held"]}
    )


def _note_what_is_not_blurred(sightings: Sightings, settings: BlurSettings, task: Task) -> None:
    """Tells the user if no detector looked for people and vehicles, and which classes are left as they are."""
    if not settings.has_detector:
        task.notes.unchecked(
            "No detector looks for people and vehicles, so heads and plates are blurred only where the face model or "
            "a label finds them. Set `labels: {weights: ...}` in params.yaml before you publish."
        )
    classes = set(sightings.labels.boxes.read()["label"])
    unknown = sorted(name for name in classes if name.lower() not in settings.kinds)
    if unknown:
        task.notes.remark(
            f"Nothing is blurred in the boxes of {', '.join(unknown)}. If they hold faces or plates, list them under "
            "`anonymise.people`, `vehicles` or `either`."
        )
