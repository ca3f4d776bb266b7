"""Publishes a folder that `datasets.load_dataset` opens and that the Hugging Face Hub takes."""

import re
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import yaml

from evmill.dataset.published_files import ROWS
from evmill.dataset.reader import Dataset
from evmill.dataset.sequence import Sequence
from evmill.dataset.splits import SPLITS
from evmill.outputs.publishing.release import Release
from evmill.outputs.publishing.series import TRIPLET, Series, representations_of, series_of, sides
from evmill.outputs.publishing.shards import IMAGE, Shards, box_type
from evmill.outputs.publishing.tar_files import add_to_tar, new_tar
from evmill.outputs.publishing.view_files import as_parquet, files_of

MOST_IN_REPOSITORY = 100_000
"""The Hub's limit on the number of files in a repository."""
_MOST_IN_FOLDER = 10_000
"""The Hub's limit on the number of entries in a folder. More sequences than this are put into numbered groups."""
_MOST_RAW_FILES = 100
"""A raw recording of more files becomes one tar file, to keep within the Hub's limit."""
_DEFAULT_CONFIG = "default"
_HUB_LICENCES = re.compile(
    r"mit|apache-2\.0|bsd-[23]-clause|cc0-1\.0|cc-by(-nc)?(-sa|-nd)?-4\.0|cc-by(-nc)?(-sa)?-3\.0|odbl|odc-by|pddl|"
    r"cdla-(sharing-1|permissive-[12])\.0|(a|l)?gpl-3\.0|gpl-2\.0|mpl-2\.0|unlicense"
)
_SIZE_CLASSES = ("n<1K", "1K<n<10K", "10K<n<100K", "100K<n<1M", "1M<n<10M", "10M<n<100M", "100M<n<1B")
"""The Hub's classes for a number of samples of up to three digits, of four, of five and so on."""


class _HubWriter:
    """Writes views into shards and folders, and remembers what the card has to explain.

    Each side and each length of window is a configuration of its own, which is what `datasets` calls a subset.
    """

    def __init__(self, release: Release, out: Path) -> None:
        self._release = release
        self._out = out
        self._file_fields = _file_fields(release.dataset)
        self._tag_fields = _tag_fields(release.dataset)
        self._shards: dict[tuple[str, str], Shards] = {}
        self.names: set[str] = set()
        """The names of all columns and files that were written."""
        self.arrays: set[str] = set()
        """The names of the columns that hold arrays and not images."""

    def add_view(self, sequence: Sequence, side: str, view: Sequence, folder: Path) -> None:
        """Adds those of a view's rows that are in a split to the shards, and writes its other files into its folder."""
        audience = self._release.audience
        all_series = [series.only(series.frames["split"].notna()) for series in series_of(view, audience)]
        for series in all_series:
            self._add_series(sequence, side, series, folder / series.name)
        for file in files_of(view, all_series, audience, self._release.scratch):
            _put(file.content, folder / file.name)
            self.names.add(file.name)

    def close(self) -> None:
        for shards in self._shards.values():
            shards.close()

    def splits_by_config(self) -> dict[str, list[str]]:
        """Gives the splits that each configuration has rows in. The default configuration comes first."""
        configs = {config for config, _ in self._shards}
        splits = {}
        for config in sorted(configs, key=lambda config: (config != _DEFAULT_CONFIG, config)):
            splits[config] = [split for split in SPLITS if (config, split) in self._shards]
        return splits

    def _add_series(self, sequence: Sequence, side: str, series: Series, folder: Path) -> None:
        """Adds a series' rows to their splits' shards, and writes the table that tells where each row went."""
        config = "_".join(filter(None, (side, series.name))) or _DEFAULT_CONFIG
        places = []
        for split, frames in series.frames.groupby("split"):
            if (config, split) not in self._shards:
                self._shards[config, split] = Shards(self._out, config, split, self._schema(series))
            places.append(self._shards[config, split].add(series, list(frames.index), sequence.name, sequence.tags))
        if places:
            _put(as_parquet(pd.concat(places).sort_index()), folder / ROWS)

        self.names.update(series.columns)
        self.arrays.update(name for name, column in series.columns.items() if column.is_array)

    def _schema(self, series: Series) -> pa.Schema:
        """Gives the columns of the shards that a series goes to."""
        identity = [("sequence", pa.string()), ("frame", pa.int64()), ("t_us", pa.int64())]
        labels = [
            ("boxes", box_type(series.boxes)),
            ("labelled", pa.bool_()),
            ("flags", pa.list_(pa.string())),
            ("ignored", box_type(series.ignored)),
        ]
        if "withheld" in series.frames:
            labels.append(("withheld", pa.bool_()))

        if series.name:
            files = [pa.field("event_image", IMAGE)]
            details = [("sample", pa.int64())]
        else:
            files = self._file_fields
            details = [("reviewed", pa.bool_()), ("exposure_us", pa.int64()), ("gnss_t_us", pa.int64())]
        return pa.schema([*identity, *files, *labels, *details, *self._tag_fields])


def write_huggingface(release: Release, sequences: Iterable[Sequence], out: Path, with_raw: bool) -> None:
    """Writes the shards under data/, each sequence's other files under sequences/, and the card."""
    writer = _HubWriter(release, out)
    needs_groups = len(release.sequence_names) > _MOST_IN_FOLDER
    places = {}
    for number, sequence in enumerate(sequences):
        group = f"{number // _MOST_IN_FOLDER:03d}" if needs_groups else ""
        folder = out / "sequences" / group / sequence.name
        places[sequence.name] = {"folder": folder.relative_to(out).as_posix()}
        for side, view in sides(sequence).items():
            writer.add_view(sequence, side, view, folder / side)
        if with_raw:
            _put_raw(release, sequence, folder)
    writer.close()

    release.write_index(out, "huggingface", places)
    (out / "README.md").write_bytes(_card(release, writer, with_raw).encode())


def _put_raw(release: Release, sequence: Sequence, folder: Path) -> None:
    """Writes a sequence's raw recording as it is, or as one tar file if it has many files."""
    if len(release.raw_names(sequence)) <= _MOST_RAW_FILES:
        for name, path in release.raw_files(sequence):
            _put(path, folder / "raw" / name)
        return
    with new_tar(folder / "raw.tar") as archive:
        for name, path in release.raw_files(sequence):
            add_to_tar(archive, f"raw/{name}", path)


def _file_fields(dataset: Dataset) -> list[pa.Field]:
    """Gives every column of images or arrays that any view has, since all shards must have the same columns."""
    first_view_with: dict[str, Sequence] = {}
    for view in dataset.views():
        for step in view.folders:
            first_view_with.setdefault(step, view)

    types = dict.fromkeys(TRIPLET, IMAGE)
    if "depth" in first_view_with:
        types |= dict.fromkeys(("depth", "moving"), IMAGE)
    if "flow" in first_view_with:  # flow is 16-bit colour, which would be cut to 8 bits as an image
        types |= dict.fromkeys(("flow", "backward_flow"), pa.binary())
    if "representations" in first_view_with:
        for name, column in representations_of(first_view_with["representations"]).items():
            types[name] = pa.binary() if column.is_array else IMAGE
    return [pa.field(name, data_type) for name, data_type in types.items()]


def _tag_fields(dataset: Dataset) -> list[pa.Field]:
    """Gives the column `tags` with every key that a sequence has, or no column if there are no tags."""
    keys: set[str] = set()
    for name in dataset.sequences:
        keys.update(dataset.sequence(name).tags)
    if not keys:
        return []
    return [pa.field("tags", pa.struct([(key, pa.string()) for key in sorted(keys)]))]


def _card(release: Release, writer: _HubWriter, with_raw: bool) -> str:
    """Gives the dataset card, with the YAML header that the Hub reads."""
    splits = writer.splits_by_config()
    names = writer.names | {"raw"} if with_raw else writer.names
    metadata = _metadata(release, splits, has_depth="depth" in names)
    header = yaml.safe_dump(metadata, sort_keys=False, allow_unicode=True, width=10_000)
    text = release.card(
        "huggingface",
        configs=list(splits),
        first_split=splits[_DEFAULT_CONFIG][0],
        names=names,
        arrays=sorted(writer.arrays),
    )
    return f"---\n{header}---\n\n{text}"


def _metadata(release: Release, splits: dict[str, list[str]], has_depth: bool) -> dict[str, Any]:
    """Gives the card's header. `splits` are those of each configuration."""
    digits = len(str(len(release.dataset.splits)))
    return {
        "pretty_name": f"{release.about['name']} {release.version}",
        **_licence_fields(release.about["license"]),
        "task_categories": ["object-detection", "depth-estimation"] if has_depth else ["object-detection"],
        "tags": ["event-camera", "evmill"],
        "size_categories": [_SIZE_CLASSES[max(digits - 3, 0)]],
        "configs": [_config_entry(config, own_splits) for config, own_splits in splits.items()],
    }


def _licence_fields(stated: str | None) -> dict[str, str]:
    """Names a licence as the Hub does, which refuses a card whose `license` is not on its list."""
    if not stated:
        return {}
    licence = re.sub(r"[^a-z0-9.]+", "-", stated.lower()).strip("-")
    if _HUB_LICENCES.fullmatch(licence):
        return {"license": licence}
    return {"license": "other", "license_name": licence or "other"}


def _config_entry(config: str, splits: list[str]) -> dict[str, Any]:
    """Tells `datasets` which shards make each split of a configuration."""
    files = [{"split": split, "path": f"data/{config}/{split}-*.parquet"} for split in splits]
    return {"config_name": config, "data_files": files}


def _put(content: bytes | Path, target: Path) -> None:
    """Writes bytes or copies a file, and makes the target's folder."""
    target.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, Path):
        shutil.copyfile(content, target)
    else:
        target.write_bytes(content)
