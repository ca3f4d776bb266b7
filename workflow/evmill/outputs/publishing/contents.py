"""What a published copy takes from a view, whatever its layout. Whatever is withheld is left out here."""

import io
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from evmill.artifacts.storage.tables import ImageCells
from evmill.dataset.published import DESCRIPTION
from evmill.dataset.sequence import Sequence
from evmill.inputs.calibration.calibration_file import write_calibration
from evmill.json_files import FORMAT_VERSION, dump_json
from evmill.outputs.plain_text import as_csv
from evmill.outputs.withholding import is_hidden, public_summary, without_verdicts

TRIPLET = ("rgb", "event_image", "fused")
_LABEL_KINDS = ("depth", "flow")


@dataclass(frozen=True)
class Audience:
    """Whom a publication is for: everybody, or the organiser who scores the withheld splits."""

    withheld: Collection[str] = ()
    is_organiser: bool = False


@dataclass(frozen=True)
class Column:
    """One encoded file for each row of a series. An empty one stands for none."""

    kind: str
    """The archive that it goes to."""
    table: ImageCells
    source: str
    """The step and the table that it comes from, as in `depth/depth`."""
    stored_as: str

    @property
    def is_array(self) -> bool:
        return self.stored_as == "array"


@dataclass(frozen=True)
class Series:
    """A view's samples, or its event windows of one length."""

    name: str
    """Empty for the samples."""
    frames: pd.DataFrame
    """With their `split`, which is missing for those in none. The index is the row in the columns' tables."""
    boxes: pd.DataFrame
    ignored: pd.DataFrame
    columns: dict[str, Column]
    hidden: frozenset[int] = frozenset()
    """The rows whose labels are withheld."""

    def cells(self, name: str, rows: list[int]) -> Iterator[bytes]:
        column = self.columns[name]
        hidden = self.hidden if column.kind in _LABEL_KINDS else ()
        cells = column.table.cells(column.stored_as, [row for row in rows if row not in hidden])
        return (b"" if row in hidden else next(cells) for row in rows)

    def shown(self, table: pd.DataFrame) -> pd.DataFrame:
        """Gives those rows of a table of labels whose frames are published with labels."""
        return table[table["frame"].isin(self.frames["frame"].drop(list(self.hidden), errors="ignore"))]

    def only(self, is_kept: pd.Series) -> "Series":
        kept = replace(self, frames=self.frames[is_kept])
        return replace(kept, boxes=kept.shown(self.boxes), ignored=kept.shown(self.ignored))


@dataclass(frozen=True)
class PublishedFile:
    kind: str
    name: str
    content: bytes | Path


def sides(sequence: Sequence) -> dict[str, Sequence]:
    """Gives a sequence's views, by the folder that each goes to."""
    return {"": sequence} if sequence.right is None else {"": sequence, "right": sequence.right}


def series_of(view: Sequence, audience: Audience) -> list[Series]:
    """Gives a view's samples, and then its windows of each length."""
    samples = Series("", view.frames.assign(split=view.splits), view.boxes, view.ignored, _sample_columns(view))
    if audience.is_organiser:
        labels = {name: column for name, column in samples.columns.items() if column.kind in _LABEL_KINDS}
        return [replace(samples, columns=labels).only(view.splits.isin(audience.withheld))]
    found, splits = [samples], samples.frames.set_index("frame")["split"]
    for length in _tables_of(view, "event_images"):
        windows, name = view.windows(float(length.removesuffix("ms"))), f"windows_{length}"
        frames = windows.frames.assign(split=windows.frames["sample"].map(splits))
        column = Column(name, windows.stored, f"event_images/{length}", "image")
        found.append(Series(name, frames, windows.boxes, windows.ignored, {"event_image": column}))
    return [_withholding(series, audience.withheld) for series in found] if audience.withheld else found


def files_of(view: Sequence, series: list[Series], audience: Audience, scratch: Path) -> Iterator[PublishedFile]:
    """Gives all but the series' images, and last the description by which evmill opens them."""
    files = [*_tables(series), *_label_files(view, series[0], scratch)]
    if not audience.is_organiser:
        files += [*_event_files(view), *_motion_files(view, series[0])]
    yield from files
    yield PublishedFile("labels", DESCRIPTION, dump_json(_description(view, series, files, audience)).encode())


def representations_of(view: Sequence) -> dict[str, Column]:
    """A name that a sample has already gets a prefix."""
    columns, taken = {}, {*TRIPLET, "depth", "moving", "flow", "backward_flow", "boxes", "ignored", "sequence", "tags"}
    for name in _tables_of(view, "representations"):
        table = view.image_table("representations", name)
        own = f"representation_{name}" if name in taken or name in view.frames else name
        columns[own] = Column("representations", table, f"representations/{name}", table.columns[-1])
    return columns


def as_parquet(table: pd.DataFrame) -> bytes:
    data = io.BytesIO()
    table.to_parquet(data, index=False, compression="zstd")
    return data.getvalue()


def _withholding(series: Series, withheld: Collection[str]) -> Series:
    hidden = is_hidden(series.frames["split"], withheld)
    columns = {name: own for name, own in series.columns.items() if own.kind not in _LABEL_KINDS or not hidden.all()}
    frames = without_verdicts(series.frames, hidden)
    public = replace(series, frames=frames, columns=columns, hidden=frozenset(frames.index[hidden]))
    return replace(public, boxes=public.shown(series.boxes), ignored=public.shown(series.ignored))


def _tables(series: list[Series]) -> Iterator[PublishedFile]:
    for own in series:
        tables = {"windows" if own.name else "samples": own.frames, "boxes": own.boxes, "ignored": own.ignored}
        for name, table in tables.items():
            yield PublishedFile(own.name or "labels", Path(own.name, f"{name}.parquet").as_posix(), as_parquet(table))


def _label_files(view: Sequence, samples: Series, scratch: Path) -> Iterator[PublishedFile]:
    write_calibration(scratch / "calibration.yaml", view.calibration)
    yield PublishedFile("labels", "calibration.yaml", (scratch / "calibration.yaml").read_bytes())
    yield PublishedFile("labels", "mask.png", view.file("triplets", "mask.png"))
    if "anonymised" in view.folders:
        yield PublishedFile("labels", "blurred.csv", as_csv(samples.shown(view.table("anonymised", "regions"))))
    for name, step, table in (("boxes_3d", "depth", view.boxes_3d), ("masks", "instances", view.masks)):
        if step in view.folders:
            yield PublishedFile("labels", f"{name}.parquet", as_parquet(samples.shown(table)))
    if "depth" in samples.columns:
        yield PublishedFile("depth", "camera.json", dump_json({"K": view.info("depth")["K"]}).encode())
        yield PublishedFile("depth", "cameras.csv", as_csv(samples.shown(view.table("depth", "cameras"))))


def _event_files(view: Sequence) -> Iterator[PublishedFile]:
    if "events" not in view.folders:
        return
    yield PublishedFile("events", "events.h5", view.file("events", "events.h5"))
    yield PublishedFile("events", "verdicts.h5", view.file("filter", "verdicts.h5"))
    if "triggers" in _tables_of(view, "events"):
        triggers, kept_us = view.table("events", "triggers"), view.info("events").get("kept_us", (-np.inf, np.inf))
        yield PublishedFile("events", "triggers.csv", as_csv(triggers[triggers["t_us"].between(*kept_us, "left")]))


def _motion_files(view: Sequence, samples: Series) -> Iterator[PublishedFile]:
    """The sensors that both sides share go with the left one. Sweeps, poses and GNSS would give depth and flow away."""
    if "@" in view.name:
        return
    for name in _tables_of(view, "tables"):
        if name == "imu" or not samples.hidden:
            yield PublishedFile("motion", f"{name}.csv", as_csv(view.table("tables", name)))
    if "poses" in view.folders and not samples.hidden:
        yield PublishedFile("motion", "poses.txt", view.file("poses", "poses.txt"))
    if "sweeps" in view.folders and not samples.hidden:
        yield PublishedFile("lidar", "sweeps.h5", view.file("sweeps", "sweeps.h5"))


def _description(
    view: Sequence, series: list[Series], files: list[PublishedFile], audience: Audience
) -> dict[str, Any]:
    images: dict[str, dict[str, Any]] = {}
    for own in series:
        for name, column in own.columns.items():
            table = images.setdefault(column.source, {"series": own.name, "kind": column.kind, "columns": {}})
            table["columns"][column.stored_as] = name
    labels = view.info("labels")
    return {
        "format_version": FORMAT_VERSION,
        "files": {file.name: file.kind for file in files},
        "images": images,
        "labels": {key: labels[key] for key in ("classes", "seen_by") if key in labels},
        "summary": public_summary(view, () if audience.is_organiser else audience.withheld),
    }


def _sample_columns(view: Sequence) -> dict[str, Column]:
    triplets = view.image_table("triplets")
    names = [name for name in TRIPLET if name in triplets.columns]
    columns = {name: Column("images", triplets, "triplets/triplets", name) for name in names}
    dense = {"depth": ("depth", "depth"), "moving": ("depth", "moving")}
    dense |= {"flow": ("flow", "forward"), "backward_flow": ("flow", "backward")}
    for name, (step, stored_as) in dense.items():
        if step in view.folders:
            columns[name] = Column(step, view.image_table(step), f"{step}/{step}", stored_as)
    return columns | representations_of(view)


def _tables_of(view: Sequence, step: str) -> list[str]:
    return [name.removesuffix(".parquet") for name in view.file_names(step) if name.endswith(".parquet")]
