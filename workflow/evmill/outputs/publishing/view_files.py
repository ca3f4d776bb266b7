"""Gives the files of a view that every layout publishes as they are: tables, calibration, events and motion."""

import io
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from evmill.dataset.published import DESCRIPTION
from evmill.dataset.sequence import Sequence
from evmill.inputs.calibration.calibration_file import write_calibration
from evmill.json_files import FORMAT_VERSION, dump_json
from evmill.outputs.plain_text import as_csv
from evmill.outputs.publishing.series import Audience, Series, table_names
from evmill.outputs.view_names import is_right
from evmill.outputs.withholding import public_summary


@dataclass(frozen=True)
class PublishedFile:
    """Holds one file of a publication, as its bytes or as the path to copy them from."""

    kind: str
    """The kind of archive that the file goes to."""
    name: str
    """The file's path in its view's folder."""
    content: bytes | Path


def files_of(view: Sequence, all_series: list[Series], audience: Audience, scratch: Path) -> Iterator[PublishedFile]:
    """Gives all of a view's files but the series' columns, and last the description by which evmill opens them."""
    samples = all_series[0]
    files = [*_table_files(all_series), *_label_files(view, samples, scratch)]
    if not audience.is_organiser:
        files += _event_files(view)
        files += _motion_files(view, samples)
    yield from files

    description = _description(view, all_series, files, audience)
    yield PublishedFile("labels", DESCRIPTION, dump_json(description).encode())


def as_parquet(table: pd.DataFrame) -> bytes:
    """Gives a table as a Parquet file, without its index."""
    data = io.BytesIO()
    table.to_parquet(data, index=False, compression="zstd")
    return data.getvalue()


def _table_files(all_series: list[Series]) -> Iterator[PublishedFile]:
    """Gives each series' rows, boxes and regions to ignore."""
    for series in all_series:
        for name, table in series.tables.items():
            path = Path(series.name, f"{name}.parquet")
            yield PublishedFile(series.tables_kind, path.as_posix(), as_parquet(table))


def _label_files(view: Sequence, samples: Series, scratch: Path) -> Iterator[PublishedFile]:
    """Gives the calibration, the mask, and the further tables of labels without their withheld rows."""
    calibration_path = scratch / "calibration.yaml"
    write_calibration(calibration_path, view.calibration)
    yield PublishedFile("labels", "calibration.yaml", calibration_path.read_bytes())
    yield PublishedFile("labels", "mask.png", view.file("triplets", "mask.png"))

    if "anonymised" in view.folders:
        regions = samples.shown(view.table("anonymised", "regions"))
        yield PublishedFile("labels", "blurred.csv", as_csv(regions))
    if "depth" in view.folders:
        yield PublishedFile("labels", "boxes_3d.parquet", as_parquet(samples.shown(view.boxes_3d)))
    if "instances" in view.folders:
        yield PublishedFile("labels", "masks.parquet", as_parquet(samples.shown(view.masks)))
    if "depth" in samples.columns:
        camera = {"K": view.info("depth")["K"]}
        poses = samples.shown(view.table("depth", "cameras"))
        yield PublishedFile("depth", "camera.json", dump_json(camera).encode())
        yield PublishedFile("depth", "cameras.csv", as_csv(poses))


def _event_files(view: Sequence) -> Iterator[PublishedFile]:
    """Gives the events, the filters' verdicts on them, and the triggers in the time that was not trimmed."""
    if "events" not in view.folders:
        return
    yield PublishedFile("events", "events.h5", view.file("events", "events.h5"))
    yield PublishedFile("events", "verdicts.h5", view.file("filter", "verdicts.h5"))
    if "triggers" in table_names(view, "events"):
        triggers = view.table("events", "triggers")
        start_us, end_us = view.info("events").get("kept_us", (-np.inf, np.inf))
        is_kept = triggers["t_us"].between(start_us, end_us, inclusive="left")
        yield PublishedFile("events", "triggers.csv", as_csv(triggers[is_kept]))


def _motion_files(view: Sequence, samples: Series) -> Iterator[PublishedFile]:
    """Gives the IMU, GNSS, poses and sweeps. Both sides share these, so they go with the left one.

    Where labels are withheld only the IMU is given, since the others would give depth and flow away.
    """
    if is_right(view.name):
        return
    for name in table_names(view, "tables"):
        if name == "imu" or not samples.hidden:
            yield PublishedFile("motion", f"{name}.csv", as_csv(view.table("tables", name)))
    if samples.hidden:
        return
    if "poses" in view.folders:
        yield PublishedFile("motion", "poses.txt", view.file("poses", "poses.txt"))
    if "sweeps" in view.folders:
        yield PublishedFile("lidar", "sweeps.h5", view.file("sweeps", "sweeps.h5"))


def _description(
    view: Sequence, all_series: list[Series], files: list[PublishedFile], audience: Audience
) -> dict[str, Any]:
    """Tells where a view's files and stored columns went, and gives its classes and its figures."""
    images: dict[str, dict[str, Any]] = {}
    for series in all_series:
        for name, column in series.columns.items():
            table = images.setdefault(column.source, {"series": series.name, "kind": column.kind, "columns": {}})
            table["columns"][column.stored_as] = name

    labels = view.info("labels")
    return {
        "format_version": FORMAT_VERSION,
        "files": {file.name: file.kind for file in files},
        "images": images,
        "labels": {key: labels[key] for key in ("classes", "seen_by") if key in labels},
        "summary": public_summary(view, audience.hidden_splits),
    }
