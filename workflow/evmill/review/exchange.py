"""Takes a sequence out to a labelling tool, and brings the corrections back."""

import re
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from evmill.arrays import Array
from evmill.artifacts.sensors import RawFrames
from evmill.config.params import load_params
from evmill.dataset.reader import open_dataset
from evmill.dataset.sequence import Sequence
from evmill.engine.digests import Digests
from evmill.errors import EvmillError
from evmill.formats.boxes.box_files import EDGE, MOT_EDGE, BoxFile, read_boxes
from evmill.formats.boxes.corrections_file import Reviewed, corrections_text, read_corrections
from evmill.formats.frames import images
from evmill.geometry.boxes import map_boxes
from evmill.geometry.camera import Camera
from evmill.labels.imported import dataset_class, frames_of_images
from evmill.labels.table import BOX, FRAME_BOX
from evmill.labels.tracks import class_lookup
from evmill.layout import BUILD, CORRECTIONS, write_atomically
from evmill.project.plan import make_plan
from evmill.storage.json_files import dump_json
from evmill.storage.tables import read_table

_MAX_ARCHIVE_BYTES = 1 << 30


def export_review(name: str, folder: Path, view: str | None) -> int:
    """Every raw frame is written, samples or not, so that a tool's frame numbers are the recording's."""
    sequence, view, camera = _open(name, view)
    if folder.exists() and any(folder.iterdir()):
        raise EvmillError(f"{folder} is not empty. Name a new folder.")
    (folder / "img1").mkdir(parents=True)
    frames, boxes = _frames(sequence)["frame"].tolist(), sequence.boxes
    names = [f"{frame:06d}.{'jpg' if view == 'frame' else 'png'}" for frame in frames]
    for file, data in zip(names, _raw_images(sequence, view), strict=True):
        (folder / "img1" / file).write_bytes(data)
    classes = list(dict.fromkeys([*load_params().labels.classes, *sequence.classes]))
    to_raw = sequence.calibration.grid_to_event
    places = boxes[FRAME_BOX].to_numpy() if view == "frame" else map_boxes(to_raw, boxes[BOX].to_numpy())
    rows, annotations = [], list[dict[str, object]]()
    for number, (box, (x, y, w, h)) in enumerate(zip(boxes.itertuples(), places.round(2).tolist(), strict=True), 1):
        kind = classes.index(box.label) + 1
        rows.append(f"{box.frame + 1},{box.track_id},{x + MOT_EDGE:.2f},{y + MOT_EDGE:.2f},{w},{h},1,{kind},1\n")
        entry = {"id": number, "image_id": box.frame, "category_id": kind, "bbox": [x + EDGE, y + EDGE, w, h]}
        extra = {"track_id": box.track_id, "moving": bool(box.moving)}
        annotations.append(entry | {"area": w * h, "iscrowd": 0, "segmentation": [], "attributes": extra})
    with zipfile.ZipFile(folder / "cvat.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        (folder / "gt").mkdir()
        for file, text in {"gt/gt.txt": "".join(rows), "gt/labels.txt": "\n".join(classes) + "\n"}.items():
            (folder / file).write_text(text, encoding="utf-8")
            archive.writestr(file, text)
    size = dict(zip(("width", "height"), camera.size, strict=True))
    listed = [
        {"id": frame, "frame": frame, "file_name": file} | size for frame, file in zip(frames, names, strict=True)
    ]
    categories = [{"id": number, "name": label} for number, label in enumerate(classes, 1)]
    info = {"description": f"{name}: model-labelled boxes, to be reviewed"}
    (folder / "coco.json").write_text(
        dump_json({"info": info, "categories": categories, "images": listed, "annotations": annotations}, None)
    )
    return len(frames)


def import_review(
    name: str, path: Path, view: str | None, spans: str | None, kind: str | None, classes: list[str] | None
) -> tuple[Path, int, int]:
    """Returns the file of corrections and the numbers of frames and boxes. Nothing is stored unless all is valid."""
    if kind not in (None, "mot", "coco", "yolo", "openlabel", "npy"):
        raise EvmillError(f"--format is {kind}, but must be mot, coco, yolo, openlabel or npy.")
    sequence, view, camera = _open(name, view or ("event" if path.suffix == ".npy" else None))
    found, listed = _read(path, kind, classes, camera), _frames(sequence)
    if found.is_timed:
        listed = {"frame": sequence.frames["frame"].to_numpy(), "t_us": sequence.frames["t_us"].to_numpy()}
    files = list(listed.get("file", [""] * len(listed["frame"])))
    # Images that `review export` named by frame index must not be taken for raw files of the same names.
    is_ours = all(isinstance(image, int) or re.fullmatch(r"\d{6}", image) for image in found.images)
    frames = frames_of_images(found, listed["frame"], listed["t_us"], [""] * len(files) if is_ours else files)
    reviewed = _reviewed_frames(path, found, set(frames.values()), spans, listed["frame"])
    lookup = class_lookup(list(load_params().labels.classes.items()))
    entries: Reviewed = {frame: {"view": view, "boxes": []} for frame in reviewed}
    for box in found.boxes:
        label, (x, y, w, h) = dataset_class(box, lookup), box.box
        if x > camera.size[0] or y > camera.size[1] or x + w < -1 or y + h < -1:
            raise EvmillError(
                f"{box.place}: the box lies outside the {camera.size[0]}x{camera.size[1]} image. Check --view."
            )
        if frames.get(box.image) in entries and box.confidence != 0:
            entry = {"track_id": box.track_id, "label": label, "box": [round(value, 2) for value in box.box]}
            entries[frames[box.image]]["boxes"].append(
                entry | ({} if box.moving is None else {"moving": bool(box.moving)})
            )
    target = CORRECTIONS / f"{name}.json"
    earlier = read_corrections(target) if target.exists() else {}
    _keep_ids_apart(entries, {frame: entry for frame, entry in earlier.items() if frame not in entries})
    write_atomically(target, corrections_text(earlier | entries))
    return target, len(entries), sum(len(entry["boxes"]) for entry in entries.values())


def _keep_ids_apart(new: Reviewed, kept: Reviewed) -> None:
    """Two reviews may use one id for different objects. The model's tracks tie together those that are the same."""
    shift = max((box["track_id"] + 1 for entry in kept.values() for box in entry["boxes"]), default=0)
    for box in (box for entry in new.values() for box in entry["boxes"] if box["track_id"] >= 0):
        box["track_id"] += shift


def _open(name: str, view: str | None) -> tuple[Sequence, str, Camera]:
    sequence = next((sequence for sequence in open_dataset().views() if sequence.name == name), None)
    if sequence is None:
        raise EvmillError(f"The build has no sequence {name}. Check the name, and run `evmill build` first.")
    view = view or ("frame" if sequence.calibration.frame_camera else "event")
    camera = {"frame": sequence.calibration.frame_camera, "event": sequence.calibration.event_camera}.get(view)
    if camera is None:
        raise EvmillError(f"{name} has no {view} camera. --view is `frame` or `event`.")
    return sequence, view, camera


def _frames(sequence: Sequence) -> dict[str, Array]:
    """All raw frames, or without a frame camera the samples."""
    if sequence.calibration.frame_camera:
        return read_table(BUILD / "frames" / sequence.name / "frames.parquet")
    return read_table(sequence.folders["samples"] / "samples.parquet")


def _raw_images(sequence: Sequence, view: str) -> Iterator[bytes]:
    listed = _frames(sequence)
    if view == "frame":
        job = next(job for job in make_plan(Digests()).jobs if (job.rule, job.name) == ("frames", sequence.name))
        reader = RawFrames(job.folder, job.key, job.files).open()
        return (images.encode(frame, "jpeg") for frame in reader.read(listed["frame"]))
    from evmill.events.representations import grey

    store, times_us = sequence.event_store(), dict(zip(sequence.frames["frame"], sequence.frames["t_us"], strict=True))
    windows = ((times_us[f] - 10_000, times_us[f] + 10_000) if f in times_us else (0, 0) for f in listed["frame"])
    return (images.sparse_png(grey(store.window(*window), store.size)) for window in windows)


def _read(path: Path, kind: str | None, classes: list[str] | None, camera: Camera) -> BoxFile:
    if path.suffix.lower() != ".zip":
        return read_boxes(path, kind, classes, camera.size)
    with tempfile.TemporaryDirectory() as scratch:
        try:
            with zipfile.ZipFile(path) as archive:
                members = [m for m in archive.infolist() if m.filename.endswith((".txt", ".json", ".names", ".yaml"))]
                if sum(member.file_size for member in members) > _MAX_ARCHIVE_BYTES:
                    raise EvmillError("it unpacks to over 1 GB of labels.")
                archive.extractall(scratch, members)
            inner = Path(scratch, "annotations")
            return read_boxes(inner if inner.is_dir() else Path(scratch), kind, classes, camera.size)
        except (zipfile.BadZipFile, EvmillError) as error:
            raise EvmillError(f"{path}: {str(error).replace(scratch + '/', '')}") from None


def _reviewed_frames(path: Path, found: BoxFile, named: set[int], spans: str | None, frames: Array) -> list[int]:
    if spans is None:
        if not named:
            raise EvmillError(f"{path} holds no boxes. To mark frames as empty, name them with --frames.")
        # MOT and .npy files cannot list an empty frame, so they cover all between their first and last.
        is_span = found.format in ("mot", "npy")
        return frames[(frames >= min(named)) & (frames <= max(named))].tolist() if is_span else sorted(named)
    chosen = np.zeros(len(frames), bool)
    for part in spans.split(","):
        match = re.fullmatch(r"\s*(\d{1,9})(?:-(\d{1,9}))?\s*", part)
        if not match or not frames[0] <= int(match[1]) <= int(match[2] or match[1]) <= frames[-1]:
            raise EvmillError(
                f"--frames has {part!r}. Give frames or ranges such as 0-99, from {frames[0]} to {frames[-1]}."
            )
        chosen |= (frames >= int(match[1])) & (frames <= int(match[2] or match[1]))
    return list(frames[chosen].tolist())
