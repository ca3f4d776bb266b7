"""Depth and flow scores, over the pixels that both sides label."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from evmill.arrays import Array
from evmill.dataset.opening import is_dataset, open_dataset
from evmill.dataset.reader import Dataset
from evmill.dataset.sequence import Sequence
from evmill.errors import EvmillError
from evmill.inputs.boxes.box_files import frame_in_name
from evmill.inputs.boxes.yolo import files_below
from evmill.inputs.lidar import dense_maps
from evmill.layout import is_junk
from evmill.outputs.evaluation.submissions import Scored, open_truth

Maps = dict[tuple[str, int | str], Callable[[], Array | None]]
"""Loaders by sequence and frame."""


def paired_maps(
    kind: str, truth: Path, result: Path, scale: int = 64, split: str | None = None, rev: str | None = None
) -> Iterator[tuple[Array, Array]]:
    """Gives each true map of depth or flow with the result's. `rev` names a release of the truth."""
    dataset = open_truth(truth, split, rev)
    if split and not dataset:
        raise EvmillError("--split needs a project or a publication as the truth.")
    if dataset and (files := _submitted_files(Scored(dataset, split), result)):
        return _submitted_maps(kind, Scored(dataset, split), result, files, scale)
    truths = _dataset_maps(kind, dataset, split) if dataset else _maps(kind, truth, scale)
    return _paired(kind, truths, _maps(kind, result, scale), (truth, result))


def _submitted_files(scored: Scored, path: Path) -> dict[Path, tuple[str, int] | None]:
    """Gives the sample of each file that is called `<sequence>_<frame>` or `<sequence>/<frame>`, if any is."""
    files = files_below(path, (".png", ".npy")) if path.is_dir() and not is_dataset(path) else []
    samples = {
        file: scored.sample_named(file.stem) or scored.sample_named(f"{file.parent.name}_{file.stem}") for file in files
    }
    return samples if any(samples.values()) else {}


def _submitted_maps(
    kind: str, scored: Scored, path: Path, files: dict[Path, tuple[str, int] | None], scale: int
) -> Iterator[tuple[Array, Array]]:
    """Ends by refusing the submission, unless it has one whole map for each sample that has labels."""
    by_sample: dict[tuple[str, int | str], Path] = {}
    for file, sample in files.items():
        if sample is None or by_sample.setdefault(sample, file) != file:
            scored.faults.append(f"Extra: {file} names no sample, or one that has a file already.")
    for (name, frame), load in _dataset_maps(kind, scored.dataset, scored.split).items():
        if (ours := load()) is None or np.isnan(ours).all():
            continue
        if (name, frame) not in by_sample:
            scored.faults.append(f"Missing: there is no file for {name}_{frame:06d}.")
            continue
        try:
            theirs = _file(kind, by_sample[name, frame], scale)
        except EvmillError as error:
            scored.faults.append(f"Malformed: {error}")
            continue
        if theirs.shape != ours.shape:
            scored.faults.append(f"Malformed: {by_sample[name, frame]} is not {ours.shape[1]}x{ours.shape[0]}.")
            continue
        yield ours, theirs
    scored.refuse_if_faulty(path)


def _paired(kind: str, truths: Maps, results: Maps, paths: tuple[Path, Path]) -> Iterator[tuple[Array, Array]]:
    truth, result = paths
    if len(truths) == len(results) == 1:
        results = dict(zip(truths, results.values(), strict=True))
    if len({name for name, _ in truths}) == len({name for name, _ in results}) == 1:
        truths, results = ({("", frame): load for (_, frame), load in maps.items()} for maps in (truths, results))
    if not set(truths) & set(results):
        raise EvmillError(f"{truth} and {result} have no {kind} map of the same name.")
    for key, load in truths.items():
        if (ours := load()) is None:
            continue
        theirs = results[key]() if key in results else None
        if theirs is not None and ours.shape != theirs.shape:
            raise EvmillError(
                f"{kind} map {key[1]} has the shape {ours.shape} in {truth}, but {theirs.shape} in {result}."
            )
        yield ours, np.full_like(ours, np.nan) if theirs is None else theirs


def depth_scores(pairs: Iterable[tuple[Array, Array]]) -> dict[str, Any]:
    sums = Counter[str]()
    for truth, result in pairs:
        both = np.isfinite(truth) & np.isfinite(result)
        true_m = truth[both].astype(np.float64)
        error_m = np.abs(result[both] - true_m)
        sums.update(
            truth=int(np.isfinite(truth).sum()), pixels=len(true_m), mae=error_m.sum(), squares=np.square(error_m).sum()
        )
        sums.update(abs_rel=(error_m / true_m).sum(), within_5_percent=int((error_m <= 0.05 * true_m).sum()))
        for reach in (10, 20, 30):
            sums.update({f"mae_{reach}m": error_m[true_m <= reach].sum(), str(reach): int((true_m <= reach).sum())})
    near = {f"mae_{reach}m": _ratio(sums, f"mae_{reach}m", str(reach)) for reach in (10, 20, 30)}
    scores = near | _means(sums, "mae", "abs_rel", "within_5_percent")
    return scores | {"rmse": float(np.sqrt(sums["squares"] / sums["pixels"]))}


def flow_scores(pairs: Iterable[tuple[Array, Array]]) -> dict[str, Any]:
    """An outlier is off by over 3 px and over 5%, as in KITTI."""
    sums = Counter[str]()
    for truth, result in pairs:
        is_known = np.isfinite(truth).all(axis=-1)
        both = is_known & np.isfinite(result).all(axis=-1)
        error_px = np.linalg.norm(result[both].astype(np.float64) - truth[both], axis=-1)
        outliers = (error_px > 3) & (error_px > 0.05 * np.linalg.norm(truth[both], axis=-1))
        sums.update(
            truth=int(is_known.sum()), pixels=len(error_px), epe=error_px.sum(), outlier_rate=int(outliers.sum())
        )
    return _means(sums, "epe", "outlier_rate")


def _ratio(sums: Counter[str], part: str, whole: str) -> float | None:
    return float(sums[part] / sums[whole]) if sums[whole] else None


def _means(sums: Counter[str], *names: str) -> dict[str, Any]:
    if not sums["pixels"]:
        raise EvmillError("No pixel has a label on both sides.")
    means = {name: _ratio(sums, name, "pixels") for name in names}
    return means | {"pixels": sums["pixels"], "coverage": _ratio(sums, "pixels", "truth")}


def _maps(kind: str, path: Path, scale: int) -> Maps:
    if not path.exists():
        raise EvmillError(f"{path} does not exist.")
    if is_dataset(path):
        return _dataset_maps(kind, open_dataset(path), None)
    # Beside a plain folder of maps, the simulator's <sequence>/truth/<kind> is understood.
    folders = {found.parents[1].name: found for found in sorted(path.glob(f"*/truth/{kind}"))} or {"": path}
    maps: Maps = {}
    for name, folder in folders.items():
        files = (
            [folder]
            if folder.is_file()
            else sorted(f for f in folder.iterdir() if f.suffix.lower() in (".png", ".npy"))
        )
        numbers = {file: frame_in_name(file.stem) for file in files if not is_junk(file.name)}
        is_numbered = len(set(numbers.values()) - {None}) == len(numbers)
        maps |= {
            (name, (number or 0) if is_numbered else file.stem): partial(_file, kind, file, scale)
            for file, number in numbers.items()
        }
    return maps


def _dataset_maps(kind: str, dataset: Dataset, split: str | None) -> Maps:
    maps: Maps = {}
    for sequence in map(dataset.sequence, dataset.sequences):
        for sample in sequence if kind in sequence.folders else ():
            if split is None or sequence.splits[sample.index] == split:
                maps[sequence.name, sample.frame] = partial(_stored, kind, sequence, sample.index)
    return maps


def _stored(kind: str, sequence: Sequence, row: int) -> Array | None:
    return sequence[row].depth_m if kind == "depth" else sequence[row].flow_px


def _file(kind: str, path: Path, scale: int) -> Array:
    return dense_maps.read_depth(path) if kind == "depth" else dense_maps.read_flow(path, scale)
