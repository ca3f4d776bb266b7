"""What a published copy takes from a view, whatever its layout."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from evmill.artifacts.storage.tables import ImageTable
from evmill.dataset.sequence import Sequence
from evmill.inputs.calibration.calibration_file import write_calibration
from evmill.json_files import dump_json

TRIPLET = ("rgb", "event_image", "fused")


@dataclass(frozen=True)
class Column:
    """One encoded file for each row of a series. An empty one stands for none."""

    kind: str
    """The archive that it goes to."""
    table: ImageTable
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
    """With their `split`, which is missing for those in none."""
    boxes: pd.DataFrame
    ignored: pd.DataFrame
    columns: dict[str, Column]


@dataclass(frozen=True)
class File:
    kind: str
    name: str
    content: bytes | Path


def sides(sequence: Sequence) -> dict[str, Sequence]:
    """By the folder that each goes to."""
    return {"": sequence} if sequence.right is None else {"": sequence, "right": sequence.right}


def series_of(view: Sequence) -> Iterator[Series]:
    splits = view.table("splits", "splits").set_index("frame")["split"]
    frames = view.frames.assign(split=view.frames["frame"].map(splits))
    yield Series("", frames, view.boxes, view.ignored, _sample_columns(view))
    for length in _tables_of(view, "event_images"):
        windows = view.windows(float(length.removesuffix("ms")))
        frames = windows.frames.assign(split=windows.frames["sample"].map(splits))
        name = f"windows_{length}"
        yield Series(
            name, frames, windows.boxes, windows.ignored, {"event_image": Column(name, windows.stored, "image")}
        )


def files_of(view: Sequence, scratch: Path) -> Iterator[File]:
    """All that is no part of a series. The sensors that both sides share go with the left one."""
    write_calibration(scratch / "calibration.yaml", view.calibration)
    yield File("labels", "calibration.yaml", (scratch / "calibration.yaml").read_bytes())
    yield File("labels", "mask.png", view.file("triplets", "mask.png"))
    if "anonymised" in view.folders:
        yield File("labels", "blurred.csv", as_csv(view.table("anonymised", "regions")))
    for name, table in (("boxes_3d", view.boxes_3d), ("masks", view.masks)):
        if len(table):
            yield File("labels", f"{name}.csv", as_csv(table))
    if "events" in view.folders:
        yield File("events", "events.h5", view.file("events", "events.h5"))
        yield File("events", "verdicts.h5", view.file("filter", "verdicts.h5"))
        if "triggers" in _tables_of(view, "events"):
            yield File("events", "triggers.csv", as_csv(_triggers(view)))
    if "depth" in view.folders:
        yield File("depth", "camera.json", dump_json({"K": view.info("depth")["K"]}).encode())
        yield File("depth", "cameras.csv", as_csv(view.table("depth", "cameras")))
    if "@" in view.name:
        return
    for name in _tables_of(view, "tables"):
        yield File("motion", f"{name}.csv", as_csv(view.table("tables", name)))
    if "poses" in view.folders:
        yield File("motion", "poses.txt", view.file("poses", "poses.txt"))
    if "sweeps" in view.folders:
        yield File("lidar", "sweeps.h5", view.file("sweeps", "sweeps.h5"))


def representations_of(view: Sequence) -> dict[str, Column]:
    """A name that a sample has already gets a prefix."""
    columns, taken = {}, {*TRIPLET, "depth", "moving", "flow", "backward_flow", "boxes", "ignored", "sequence", "tags"}
    for name in _tables_of(view, "representations"):
        table = view.image_table("representations", name)
        own = f"representation_{name}" if name in taken or name in view.frames else name
        columns[own] = Column("representations", table, table.columns[-1])
    return columns


def as_csv(table: pd.DataFrame, header: bool = True) -> bytes:
    return str(table.to_csv(index=False, header=header, lineterminator="\n")).encode()


def _triggers(view: Sequence) -> pd.DataFrame:
    """Gives the trigger edges within the trim."""
    triggers = view.table("events", "triggers")
    return triggers[triggers["t_us"].between(*view.info("events").get("kept_us", (-(2**62), 2**62)), "left")]


def _sample_columns(view: Sequence) -> dict[str, Column]:
    triplets = view.image_table("triplets")
    columns = {name: Column("images", triplets, name) for name in TRIPLET if name in triplets.columns}
    if "depth" in view.folders:
        columns["depth"] = Column("depth", view.image_table("depth"), "depth")
        columns["moving"] = Column("depth", view.image_table("depth"), "moving")
    if "flow" in view.folders:
        columns["flow"] = Column("flow", view.image_table("flow"), "forward")
        columns["backward_flow"] = Column("flow", view.image_table("flow"), "backward")
    return columns | representations_of(view)


def _tables_of(view: Sequence, step: str) -> list[str]:
    return [name.removesuffix(".parquet") for name in view.file_names(step) if name.endswith(".parquet")]
