"""A folder that `datasets.load_dataset` opens and the Hugging Face Hub takes."""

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
from evmill.outputs.publishing.archives import add_to_tar, new_tar
from evmill.outputs.publishing.contents import (
    TRIPLET,
    Series,
    as_parquet,
    files_of,
    representations_of,
    series_of,
    sides,
)
from evmill.outputs.publishing.release import Release
from evmill.outputs.publishing.shards import IMAGE, Shards, box_type

MOST_IN_FOLDER, MOST_IN_REPOSITORY = 10_000, 100_000
"""The Hub's limits on the number of files."""
_MOST_RAW_FILES = 100
_DEFAULT = "default"
_HUB_LICENCES = re.compile(
    r"mit|apache-2\.0|bsd-[23]-clause|cc0-1\.0|cc-by(-nc)?(-sa|-nd)?-4\.0|cc-by(-nc)?(-sa)?-3\.0|odbl|odc-by|pddl|"
    r"cdla-(sharing-1|permissive-[12])\.0|(a|l)?gpl-3\.0|gpl-2\.0|mpl-2\.0|unlicense"
)
_SIZE_CLASSES = ("n<1K", "1K<n<10K", "10K<n<100K", "100K<n<1M", "1M<n<10M", "10M<n<100M", "100M<n<1B")


def write_huggingface(release: Release, sequences: Iterable[Sequence], out: Path, with_raw: bool) -> None:
    fields = _file_fields(release.dataset), _tag_fields(release.dataset)
    shards: dict[tuple[str, str], Shards] = {}
    names, arrays = {"raw"} if with_raw else set(), set[str]()
    entries = {}
    for number, sequence in enumerate(sequences):
        group = f"{number // MOST_IN_FOLDER:03d}" if len(release.sequence_names) > MOST_IN_FOLDER else ""
        folder = out / "sequences" / group / sequence.name
        entries[sequence.name] = {"folder": folder.relative_to(out).as_posix()}
        for side, view in sides(sequence).items():
            series = [own.only(own.frames["split"].notna()) for own in series_of(view, release.audience)]
            for own in series:
                config = "_".join(filter(None, (side, own.name))) or _DEFAULT
                places = []
                for split, part in own.frames.groupby("split"):
                    if (config, split) not in shards:
                        shards[config, split] = Shards(out, config, split, _schema(own, *fields))
                    places.append(shards[config, split].add(own, list(part.index), sequence.name, sequence.tags))
                if places:
                    _put(as_parquet(pd.concat(places).sort_index()), folder / side / own.name / ROWS)
                names.update(own.columns)
                arrays.update(name for name, column in own.columns.items() if column.is_array)
            for file in files_of(view, series, release.audience, release.scratch):
                _put(file.content, folder / side / file.name)
                names.add(file.name)
        if with_raw:
            _put_raw(release, sequence, folder)
    for shard in shards.values():
        shard.close()
    release.write_index(out, "huggingface", entries)
    configs = sorted({config for config, _ in shards}, key=lambda config: (config != _DEFAULT, config))
    splits = {config: [split for split in SPLITS if (config, split) in shards] for config in configs}
    layout = {"configs": configs, "first_split": splits[_DEFAULT][0], "names": names, "arrays": sorted(arrays)}
    header = yaml.safe_dump(_metadata(release, splits, names), sort_keys=False, allow_unicode=True, width=10_000)
    (out / "README.md").write_bytes(f"---\n{header}---\n\n{release.card('huggingface', **layout)}".encode())


def _put_raw(release: Release, sequence: Sequence, folder: Path) -> None:
    """A recording of many files becomes one tar file, since the Hub limits how many a repository may have."""
    if len(release.raw_names(sequence)) <= _MOST_RAW_FILES:
        for name, path in release.raw_files(sequence):
            _put(path, folder / "raw" / name)
        return
    with new_tar(folder / "raw.tar") as archive:
        for name, path in release.raw_files(sequence):
            add_to_tar(archive, f"raw/{name}", path)


def _file_fields(dataset: Dataset) -> list[pa.Field]:
    """All shards have the same columns, so these are all that any view has. Flow stays bytes, being 16-bit colour."""
    firsts = {step: view for view in reversed(list(dataset.views())) for step in view.folders}
    kinds = dict.fromkeys(TRIPLET, IMAGE)
    if "depth" in firsts:
        kinds |= dict.fromkeys(("depth", "moving"), IMAGE)
    if "flow" in firsts:
        kinds |= dict.fromkeys(("flow", "backward_flow"), pa.binary())
    if "representations" in firsts:
        for name, column in representations_of(firsts["representations"]).items():
            kinds[name] = pa.binary() if column.is_array else IMAGE
    return [pa.field(name, kind) for name, kind in kinds.items()]


def _tag_fields(dataset: Dataset) -> list[pa.Field]:
    keys = sorted({key for name in dataset.sequences for key in dataset.sequence(name).tags})
    return [pa.field("tags", pa.struct([(key, pa.string()) for key in keys]))] if keys else []


def _schema(series: Series, files: list[pa.Field], tags: list[pa.Field]) -> pa.Schema:
    place = [("sequence", pa.string()), ("frame", pa.int64()), ("t_us", pa.int64())]
    labels = [("boxes", box_type(series.boxes)), ("labelled", pa.bool_()), ("flags", pa.list_(pa.string()))]
    labels.append(("ignored", box_type(series.ignored)))
    if "withheld" in series.frames:
        labels.append(("withheld", pa.bool_()))
    if series.name:
        return pa.schema([*place, ("event_image", IMAGE), *labels, ("sample", pa.int64()), *tags])
    more = [("reviewed", pa.bool_()), ("exposure_us", pa.int64()), ("gnss_t_us", pa.int64())]
    return pa.schema([*place, *files, *labels, *more, *tags])


def _metadata(release: Release, splits: dict[str, list[str]], names: set[str]) -> dict[str, Any]:
    metadata: dict[str, Any] = {"pretty_name": f"{release.about['name']} {release.version}"}
    if stated := release.about["license"]:
        licence = re.sub(r"[^a-z0-9.]+", "-", stated.lower()).strip("-")
        # The Hub refuses a card whose licence is not on its list.
        is_listed = _HUB_LICENCES.fullmatch(licence)
        metadata |= {"license": licence} if is_listed else {"license": "other", "license_name": licence or "other"}
    metadata["task_categories"] = ["object-detection", "depth-estimation"] if "depth" in names else ["object-detection"]
    metadata["tags"] = ["event-camera", "evmill"]
    metadata["size_categories"] = [_SIZE_CLASSES[max(len(str(len(release.dataset.splits))) - 3, 0)]]
    metadata["configs"] = [
        {
            "config_name": config,
            "data_files": [{"split": split, "path": f"data/{config}/{split}-*.parquet"} for split in own],
        }
        for config, own in splits.items()
    ]
    return metadata


def _put(content: bytes | Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, Path):
        shutil.copyfile(content, target)
    else:
        target.write_bytes(content)
