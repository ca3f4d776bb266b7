"""The jobs that join the sequences into a dataset."""

from collections.abc import Mapping
from typing import Any

from evmill.config.exports import Export
from evmill.config.params import Params
from evmill.engine.jobs import Job, JobMaker
from evmill.layout import BUILD
from evmill.project.baseline_plan import BaselinePlanner
from evmill.project.sequence_plan import View

_PUBLISHED = (
    *("events", "filter", "samples", "triplets", "event_images", "representations", "tables"),
    *("labels", "window_labels", "poses", "lidar_calibration", "depth", "flow", "splits"),
)
_BY_SEQUENCE = ("openlabel", "yolo", "coco")
"""These exports have a folder for each sequence. The others put the split first."""
_WITH_EVENTS = ("dsec", "dsec-mod", "cosec", "prophesee")


def plan_dataset(
    maker: JobMaker,
    params: Params,
    views: list[View],
    whole: Mapping[str, str],
    missing: dict[str, str],
    baselines: BaselinePlanner,
) -> None:
    """`whole` gives the split of sequences that are not divided; `missing` names those that could not be built."""
    described, splits = {}, {}
    for view in views:
        name, manifest = view.recording.name, view.recording.manifest
        if not view.is_right:
            settings = {"split": whole[name]} if name in whole else _by_time(params)
            splits[name] = maker.add(
                "splits",
                name,
                settings | {"exclude": params.labels.exclude},
                view.inputs("labels", *["depth"] * (name not in whole)),
            )
            described[name] = {"tags": manifest.tags, "rig": view.recording.rig, "stereo": bool(manifest.right)}
        view.jobs["splits"] = splits[name]
    wanted = [split for split, share in params.splits.fractions.items() if share]
    settings = {"sequences": described, "missing": missing, "splits": sorted(wanted)}
    inputs = {f"{view.name}/{name}": job for view in views for name, job in view.inputs(*_PUBLISHED).items()}
    dataset = maker.add("dataset", "", settings, inputs)
    inputs = {f"{view.name}/{name}": job for view in views for name, job in view.jobs.items()}
    for export in sorted(params.exports, key=lambda export: export.folder):
        job = inputs[f"/{export.folder}"] = _export(maker, export, views, dataset)
        inputs |= {f"/{export.folder}/{role}": part for role, part in job.inputs.items() if part is not dataset}
    inputs |= {f"baseline:{job.name}": job for job in baselines.plan(views, dataset)}
    edges = {(other.rule, job.rule) for job in maker.jobs for other in job.inputs.values()}
    settings = {
        "graph": sorted(edges | {("export" if params.exports else "dataset", "report")}),
        "title": params.dataset.name,
    }
    maker.add("report", "", settings, inputs | {"dataset": dataset})


def _by_time(params: Params) -> dict[str, Any]:
    """The gap between two splits must be longer than anything that one sample draws on."""
    windows_ms = [params.triplets.window_ms, *params.event_images.windows_ms]
    for entry in params.representations:
        windows_ms += entry.ranges_ms or [entry.window_ms]
    settings = params.splits.model_dump(include={"fractions", "gap_s", "clip_frames"})
    return settings | {"reach_ms": max(windows_ms)}


def _export(maker: JobMaker, export: Export, views: list[View], dataset: Job) -> Job:
    folder, is_by_sequence = BUILD / "exports" / export.folder, export.format in _BY_SEQUENCE
    roles = ["samples", "triplets", "labels", *([] if is_by_sequence else ["splits"])]
    roles += ["event_images", "window_labels"] * bool(export.window_ms)
    roles += ["events", "filter"] * (export.format in _WITH_EVENTS) + ["lidar_calibration", "depth", "flow"] * (
        export.format in ("dsec", "cosec")
    )
    parts = {}
    for view in views:
        needs_tags = export.format in ("cosec", "tumtraf")
        settings = export.model_dump() | {
            "sequence": view.name,
            "tags": view.recording.manifest.tags if needs_tags else {},
        }
        place = folder / "sequences" if is_by_sequence else BUILD / "export_parts" / export.folder
        name = f"{export.folder}/{view.name}"
        parts[view.name + "/"] = maker.add(
            "export_sequence", name, settings, view.inputs(*roles), folder=place / view.name
        )
    inputs = parts | {"dataset": dataset}
    return maker.add("export", export.folder, export.model_dump(), inputs, folder=folder, shares_folder=is_by_sequence)
