"""Finds the depth or flow maps of a truth and a result, and pairs them. A map is read only when its turn comes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from evmill.arrays import Array
from evmill.dataset.opening import is_dataset, open_dataset
from evmill.dataset.reader import Dataset
from evmill.dataset.sequence import Sequence
from evmill.errors import EvmillError
from evmill.inputs.boxes.records import frame_in_name
from evmill.inputs.boxes.yolo import files_below
from evmill.inputs.lidar import dense_maps
from evmill.layout import is_junk
from evmill.outputs.evaluation.scored_samples import SampleKey, ScoredSamples

_SUFFIXES = (".png", ".npy")

MapKey = tuple[str, int | str]
"""A sequence, and a frame or a file's name without its suffix."""
Maps = dict[MapKey, Callable[[], Array | None]]
"""The function that reads each map. It gives None for a sample without one."""


@dataclass(frozen=True)
class MapReader:
    """Finds and reads the maps of one kind."""

    kind: str
    """Either `depth` or `flow`."""
    flow_scale: int
    """The steps a pixel in a flow PNG."""

    def maps_at(self, path: Path) -> Maps:
        """Finds the maps of a dataset, a folder or a file, or those in the simulator's `<sequence>/truth/<kind>`."""
        if not path.exists():
            raise EvmillError(f"{path} does not exist.")
        if is_dataset(path):
            return self.maps_in(open_dataset(path), None)

        simulated = {folder.parents[1].name: folder for folder in sorted(path.glob(f"*/truth/{self.kind}"))}
        folders = simulated or {"": path}
        maps: Maps = {}
        for sequence, folder in folders.items():
            for frame, file in _map_files(folder).items():
                maps[sequence, frame] = partial(self.read_file, file)
        return maps

    def maps_in(self, dataset: Dataset, split: str | None) -> Maps:
        """Finds the maps of a dataset's left views, in one split or in all."""
        maps: Maps = {}
        for sequence in map(dataset.sequence, dataset.sequences):
            if self.kind not in sequence.folders:
                continue
            for sample in sequence:
                if split is None or sequence.splits[sample.index] == split:
                    maps[sequence.name, sample.frame] = partial(self._read_sample, sequence, sample.index)
        return maps

    def read_file(self, path: Path) -> Array:
        """Reads depth in metres or flow in pixels, with NaN for no label."""
        if self.kind == "depth":
            return dense_maps.read_depth(path)
        return dense_maps.read_flow(path, self.flow_scale)

    def _read_sample(self, sequence: Sequence, row: int) -> Array | None:
        sample = sequence[row]
        return sample.depth_m if self.kind == "depth" else sample.flow_px


def pairs_by_name(kind: str, truths: Maps, results: Maps, truth: Path, result: Path) -> Iterator[tuple[Array, Array]]:
    """Gives each true map with the result's of the same sequence and frame, or with NaN where that is missing.

    Where each side has one map or one sequence, their names do not matter. The paths are for messages.
    """
    if len(truths) == len(results) == 1:
        results = dict(zip(truths, results.values(), strict=True))
    if _has_one_sequence(truths) and _has_one_sequence(results):
        truths = _without_sequence_names(truths)
        results = _without_sequence_names(results)
    if truths.keys().isdisjoint(results):
        raise EvmillError(f"{truth} and {result} have no {kind} map of the same name.")

    for key, read_truth in truths.items():
        true_map = read_truth()
        if true_map is None:
            continue
        result_map = results[key]() if key in results else None
        if result_map is None:
            result_map = np.full_like(true_map, np.nan)
        if true_map.shape != result_map.shape:
            raise EvmillError(
                f"{kind} map {key[1]} has the shape {true_map.shape} in {truth}, but {result_map.shape} in {result}."
            )
        yield true_map, result_map


def submitted_files(scored: ScoredSamples, path: Path) -> dict[Path, SampleKey | None]:
    """Gives the sample that each file names as `<sequence>_<frame>` or `<sequence>/<frame>`, or None for it.

    If no file names a sample, the path is no submission, and this gives nothing.
    """
    if not path.is_dir() or is_dataset(path):
        return {}
    samples = {}
    for file in files_below(path, _SUFFIXES):
        samples[file] = scored.sample_named(file.stem) or scored.sample_named(f"{file.parent.name}_{file.stem}")
    return samples if any(samples.values()) else {}


def submitted_pairs(
    reader: MapReader, scored: ScoredSamples, path: Path, files: dict[Path, SampleKey | None]
) -> Iterator[tuple[Array, Array]]:
    """Gives each true map with the submitted one.

    It ends by refusing the submission, unless that has one whole map for each sample that has labels.
    """
    file_of: dict[MapKey, Path] = {}
    for file, sample in files.items():
        if sample is None or sample in file_of:
            scored.faults.append(f"Extra: {file} names no sample, or one that has a file already.")
        else:
            file_of[sample] = file

    for (name, frame), read_truth in reader.maps_in(scored.dataset, scored.split).items():
        true_map = read_truth()
        if true_map is None or np.isnan(true_map).all():
            continue
        if (name, frame) not in file_of:
            scored.faults.append(f"Missing: there is no file for {name}_{frame:06d}.")
            continue
        result_map = _read_submitted(reader, scored, file_of[name, frame], true_map.shape)
        if result_map is not None:
            yield true_map, result_map
    scored.refuse_if_faulty(path)


def _read_submitted(reader: MapReader, scored: ScoredSamples, file: Path, shape: tuple[int, ...]) -> Array | None:
    """Reads a submitted map. If it is unreadable or has another shape, this notes the fault and gives None."""
    try:
        submitted = reader.read_file(file)
    except EvmillError as error:
        scored.faults.append(f"Malformed: {error}")
        return None
    if submitted.shape != shape:
        scored.faults.append(f"Malformed: {file} is not {shape[1]}x{shape[0]}.")
        return None
    return submitted


def _map_files(path: Path) -> dict[int | str, Path]:
    """Finds the maps of a folder, or takes one file. They go by frame if each name has its own number, else by name."""
    candidates = [path]
    if not path.is_file():
        candidates = sorted(file for file in path.iterdir() if file.suffix.lower() in _SUFFIXES)
    files = [file for file in candidates if not is_junk(file.name)]

    by_frame: dict[int | str, Path] = {}
    for file in files:
        frame = frame_in_name(file.stem)
        if frame is None or frame in by_frame:
            return {file.stem: file for file in files}
        by_frame[frame] = file
    return by_frame


def _has_one_sequence(maps: Maps) -> bool:
    return len({sequence for sequence, _ in maps}) == 1


def _without_sequence_names(maps: Maps) -> Maps:
    return {("", frame): read for (_, frame), read in maps.items()}
