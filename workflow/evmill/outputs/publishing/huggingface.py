"""A folder that `datasets.load_dataset` opens and the Hugging Face Hub takes."""

import re
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import yaml

from evmill.dataset.reader import Dataset
from evmill.dataset.sequence import Sequence
from evmill.dataset.splits import SPLITS
from evmill.outputs.publishing.contents import TRIPLET, Series, files_of, representations_of, series_of, sides
from evmill.outputs.publishing.release import Release
from evmill.outputs.publishing.shards import IMAGE, Shards, box_type, row_groups

_DEFAULT = "default"
_HUB_LICENCES = re.compile(
    r"mit|apache-2\.0|bsd-[23]-clause|cc0-1\.0|cc-by(-nc)?(-sa|-nd)?-4\.0|cc-by(-nc)?(-sa)?-3\.0|odbl|odc-by|pddl|"
    r"cdla-(sharing-1|permissive-[12])\.0|(a|l)?gpl-3\.0|gpl-2\.0|mpl-2\.0|unlicense"
)
_SIZE_CLASSES = ("n<1K", "1K<n<10K", "10K<n<100K", "100K<n<1M", "1M<n<10M", "10M<n<100M", "100M<n<1B")


def write_huggingface(release: Release, sequences: Iterable[Sequence], out: Path, with_raw: bool) -> None:
    files, tags = _file_fields(release.dataset), _tag_fields(release.dataset)
    shards: dict[tuple[str, str], Shards] = {}
    names, arrays = {"raw"} if with_raw else set(), set[str]()
    for sequence in sequences:
        folder = out / "sequences" / sequence.name
        for side, view in sides(sequence).items():
            for series in series_of(view):
                config = "_".join(filter(None, (side, series.name))) or _DEFAULT
                for split in SPLITS:
                    rows = np.flatnonzero(series.frames["split"] == split)
                    if not len(rows):
                        continue
                    if (config, split) not in shards:
                        shards[config, split] = Shards(out / "data" / config, split, _schema(series, files, tags))
                    own, shared = shards[config, split], {"sequence": sequence.name, "tags": sequence.tags}
                    for table in row_groups(series, rows, shared, own.schema):
                        own.add(table)
                names.update(series.columns)
                arrays.update(name for name, column in series.columns.items() if column.is_array)
            for file in files_of(view, release.scratch):
                _put(file.content, folder / side / file.name)
                names.add(file.name)
        for name, path in release.raw_files(sequence.name) if with_raw else ():
            _put(path, folder / "raw" / name)
    for own in shards.values():
        own.close()
    configs = sorted({config for config, _ in shards}, key=lambda config: (config != _DEFAULT, config))
    splits = {config: [split for split in SPLITS if (config, split) in shards] for config in configs}
    layout = {"configs": configs, "first_split": splits[_DEFAULT][0], "names": names, "arrays": sorted(arrays)}
    header = yaml.safe_dump(_metadata(release, splits, names), sort_keys=False, allow_unicode=True, width=10_000)
    (out / "README.md").write_bytes(f"---\n{header}---\n\n{release.card('huggingface', **layout)}".encode())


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
