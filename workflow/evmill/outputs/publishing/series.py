"""Gives a view's samples and event windows as they are published in any layout. Withheld labels are left out here."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import pandas as pd

from evmill.artifacts.storage.tables import ImageCells
from evmill.dataset.sequence import Sequence
from evmill.outputs.withholding import is_hidden, with_hidden_unlabelled

TRIPLET = ("rgb", "event_image", "fused")
_DENSE_COLUMNS = {
    "depth": ("depth", "depth"),
    "moving": ("depth", "moving"),
    "flow": ("flow", "forward"),
    "backward_flow": ("flow", "backward"),
}
"""The step and the stored column of each published column of depth or flow."""
_RESERVED_NAMES = {*TRIPLET, *_DENSE_COLUMNS, "boxes", "ignored", "sequence", "tags"}
"""The names that a published sample may have beside the columns of `Sequence.frames`."""


@dataclass(frozen=True)
class Audience:
    """Says whom a publication is for: everybody, or the organiser who scores the withheld splits."""

    withheld: Collection[str] = ()
    is_organiser: bool = False

    @property
    def hidden_splits(self) -> Collection[str]:
        """Gives the splits whose labels this audience must not see."""
        return () if self.is_organiser else self.withheld


@dataclass(frozen=True)
class FileColumn:
    """Points to one encoded file, such as an image, for each row of a series. An empty file stands for none."""

    kind: str
    """The kind of archive that the files go to."""
    table: ImageCells
    source: str
    """The step and the table that the files come from, as in `depth/depth`."""
    stored_as: str
    """The column's name in that table."""

    @property
    def is_array(self) -> bool:
        return self.stored_as == "array"

    @property
    def is_label(self) -> bool:
        return self.kind in ("depth", "flow")


@dataclass(frozen=True)
class Series:
    """Holds a view's samples, or its event windows of one length, with their labels and their files."""

    name: str
    """Empty for the samples, and otherwise a name such as `windows_30ms`."""
    frames: pd.DataFrame
    """One row each, indexed by its row in the columns' tables. `split` is missing for those in none."""
    boxes: pd.DataFrame
    ignored: pd.DataFrame
    columns: dict[str, FileColumn]
    hidden: frozenset[int] = frozenset()
    """The rows whose labels are withheld."""

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Gives the three tables, by the names of their files without a suffix."""
        return {"windows" if self.name else "samples": self.frames, "boxes": self.boxes, "ignored": self.ignored}

    @property
    def tables_kind(self) -> str:
        """Names the kind of archive that the tables go to."""
        return self.name or "labels"

    def cells(self, name: str, rows: list[int]) -> Iterator[bytes]:
        """Gives a column's files for these rows. A withheld label's file is empty."""
        column = self.columns[name]
        hidden = self.hidden if column.is_label else ()
        shown_cells = column.table.cells(column.stored_as, [row for row in rows if row not in hidden])
        return (b"" if row in hidden else next(shown_cells) for row in rows)

    def shown(self, labels: pd.DataFrame) -> pd.DataFrame:
        """Keeps those rows of a table of labels whose frames are published with labels."""
        shown_frames = self.frames["frame"].drop(list(self.hidden), errors="ignore")
        return labels[labels["frame"].isin(shown_frames)]

    def only(self, is_kept: pd.Series) -> "Series":
        """Keeps some of the rows, and their labels."""
        return _with_shown_labels(replace(self, frames=self.frames[is_kept]))


def sides(sequence: Sequence) -> dict[str, Sequence]:
    """Gives a sequence's views, by the subfolder that each goes to."""
    if sequence.right is None:
        return {"": sequence}
    return {"": sequence, "right": sequence.right}


def series_of(view: Sequence, audience: Audience) -> list[Series]:
    """Gives a view's samples, and then its windows of each length. The organiser gets the withheld labels alone."""
    frames = view.frames.assign(split=view.splits)
    samples = Series("", frames, view.boxes, view.ignored, _sample_columns(view))
    if audience.is_organiser:
        labels = {name: column for name, column in samples.columns.items() if column.is_label}
        return [replace(samples, columns=labels).only(view.splits.isin(audience.withheld))]

    split_of_sample = frames.set_index("frame")["split"]
    windows = [_window_series(view, length, split_of_sample) for length in table_names(view, "event_images")]
    if not audience.withheld:
        return [samples, *windows]
    return [_without_withheld(series, audience.withheld) for series in (samples, *windows)]


def representations_of(view: Sequence) -> dict[str, FileColumn]:
    """Gives a view's event representations by their published names. A name that a sample has already gets a prefix."""
    columns = {}
    for name in table_names(view, "representations"):
        table = view.image_table("representations", name)
        is_taken = name in _RESERVED_NAMES or name in view.frames
        published_name = f"representation_{name}" if is_taken else name
        columns[published_name] = FileColumn("representations", table, f"representations/{name}", table.columns[-1])
    return columns


def table_names(view: Sequence, step: str) -> list[str]:
    """Lists the Parquet files that a step made for a view, without their suffix."""
    return [name.removesuffix(".parquet") for name in view.file_names(step) if name.endswith(".parquet")]


def _sample_columns(view: Sequence) -> dict[str, FileColumn]:
    """Gives the columns of a view's images, depth, flow and representations, as far as it has them."""
    columns = {}
    triplets = view.image_table("triplets")
    for name in TRIPLET:
        if name in triplets.columns:
            columns[name] = FileColumn("images", triplets, "triplets/triplets", name)
    for name, (step, stored_as) in _DENSE_COLUMNS.items():
        if step in view.folders:
            columns[name] = FileColumn(step, view.image_table(step), f"{step}/{step}", stored_as)
    return columns | representations_of(view)


def _window_series(view: Sequence, length: str, split_of_sample: pd.Series) -> Series:
    """Gives a view's windows of one length, such as `30ms`. Each is in the split of its nearest sample."""
    windows = view.windows(float(length.removesuffix("ms")))
    name = f"windows_{length}"
    frames = windows.frames.assign(split=windows.frames["sample"].map(split_of_sample))
    column = FileColumn(name, windows.stored, f"event_images/{length}", "image")
    return Series(name, frames, windows.boxes, windows.ignored, {"event_image": column})


def _without_withheld(series: Series, withheld: Collection[str]) -> Series:
    """Hides the labels of the withheld splits. If that is all rows, the columns of depth and flow go altogether."""
    hidden = is_hidden(series.frames["split"], withheld)
    frames = with_hidden_unlabelled(series.frames, hidden)
    columns = series.columns
    if hidden.all():
        columns = {name: column for name, column in columns.items() if not column.is_label}
    return _with_shown_labels(replace(series, frames=frames, columns=columns, hidden=frozenset(frames.index[hidden])))


def _with_shown_labels(series: Series) -> Series:
    """Drops the boxes and the regions of rows that are gone or hidden."""
    return replace(series, boxes=series.shown(series.boxes), ignored=series.shown(series.ignored))
