"""Refuses before a build what the start of each file already shows."""

import hashlib
import os
from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path

from evmill.config.manifest import Cameras
from evmill.errors import EvmillError, Notes
from evmill.inputs.containers.streams import choose
from evmill.inputs.events.event_files import EventFile
from evmill.inputs.events.source import EventFileExtras
from evmill.inputs.frames import images
from evmill.inputs.frames.frame_files import NoTimesError, check_frame_size, list_images
from evmill.inputs.frames.frame_sources import frame_kind
from evmill.inputs.frames.pixel_values import check_mosaic
from evmill.inputs.recordings.items import streams_of
from evmill.inputs.recordings.recording import Recording, event_options, sweep_reading
from evmill.inputs.recordings.survey import ProbeCache, Survey, signature
from evmill.inputs.sniff import BAG_SUFFIXES, IMAGE_SUFFIXES, VIDEO_SUFFIXES, plugin_suffix, sniff
from evmill.parts import Located, files_of, paths_of

_ANY_IMAGE_SIZE = (640, 480)
_WITHOUT_TRIGGERS = ("text", "NumPy", "Parquet", "Feather", "Prophesee DAT")


def check_sources(recording: Recording, survey: Survey, memory: ProbeCache, settings_file: Path) -> None:
    """A check that passes is remembered, with its notes, until its files or the settings change."""
    manifest = recording.manifest
    settings = manifest.model_dump_json(exclude_defaults=True, exclude={"tags"})

    def once(title: str, check: Callable[[Notes], object], *names: str | list[str] | None) -> None:
        def run() -> dict[str, object]:
            check(notes := Notes())
            return notes.as_dict()

        paths = [path for name in names if name for path in paths_of(recording.stream(name))]
        paths += [part for path in paths if path.is_dir() for part in files_of(path, BAG_SUFFIXES)]
        key = f"check of {title} {hashlib.sha256(os.fsencode(signature(paths) + settings)).hexdigest()}"
        recording.notes.merge(Notes.from_dict(memory.remembered(key, run)))

    for name, side in (("left", manifest), ("right", manifest.right)):
        if side and side.events:
            once(f"{name} events", partial(_check_events, recording, side, settings_file), side.events.path)
        if side and (frames := side.frames):
            check = partial(_check_frames, recording, side, survey)
            once(f"{name} frames", check, frames.path, frames.timestamps, frames.exposures)
    if manifest.lidar:
        once("lidar", partial(check_lidar, recording), manifest.lidar.path, manifest.lidar.timestamps)
    for role in ("imu", "gnss"):
        if table := getattr(manifest, role):
            once(role, partial(check_table, recording, role), table.path)
    if manifest.labels and (path := recording.locate(manifest.labels.path)):
        from evmill.inputs.boxes.box_files import label_files

        names = [os.path.relpath(file, recording.folder) for file in label_files(path) if file.exists()]
        once("labels", partial(check_labels, recording), *names)


def _check_events(recording: Recording, side: Cameras, settings_file: Path, notes: Notes) -> None:
    path = recording.stream(side.events.path) if side.events else None
    if side.events is None or path is None or plugin_suffix(path):
        return  # a plug-in's code runs in jobs alone
    source = EventFile(path, event_options(side.events), EventFileExtras(notes=notes))
    with closing(source.chunks()) as chunks:
        first = next((events for events in chunks if len(events)), None)
    if first is None:
        raise EvmillError(f"{path} holds no events. Check the recording, or set `events: none` in {settings_file}.")
    if source.size is None and not size_may_be_stated_elsewhere(recording, side):
        raise EvmillError(
            f"{path}: the file gives no sensor size, and events reach x={source.extent[0] - 1}, "
            f"y={source.extent[1] - 1}.\nAdd `events: {{size: [width, height]}}` to {settings_file}."
        )
    if source.found.format in _WITHOUT_TRIGGERS and side.frames and recording.manifest.sync.method == "trigger":
        raise EvmillError(
            f"{path} holds no triggers, but {settings_file.name} asks for `sync: trigger`. A {source.found.format} "
            "file cannot hold any: use the camera's own recording, or `sync: estimate`."
        )


def size_may_be_stated_elsewhere(recording: Recording, side: Cameras) -> bool:
    """In the calibration, or by frames that share the events' pixels."""
    is_davis_text = side.frames is not None and str(side.frames.timestamps).lower() == "images.txt"
    return is_davis_text or bool(recording.manifest.calibration.model_dump(exclude_defaults=True))


def _check_frames(recording: Recording, side: Cameras, survey: Survey, notes: Notes) -> None:
    path = recording.stream(side.frames.path) if side.frames else None
    if side.frames is None or path is None:
        return
    item, options = survey.at(side.frames.path or "."), recording.frame_options(side)
    if item.fault:
        raise EvmillError(item.fault)
    kind = frame_kind(path)
    if kind == "video":
        from evmill.inputs.frames.video import stated_size

        check_frame_size(path, stated_size(files_of(path, VIDEO_SUFFIXES)[0], options.stream))
    elif kind == "images":
        _check_one_image(path, options.bayer)
        try:
            list_images(path, options, notes)
        except NoTimesError:
            if recording.manifest.sync.method != "trigger":
                raise
    elif item.kind in ("bag", "container"):
        stream = choose(path, item.streams, "frames", options.stream)
        if item.kind == "bag":
            from evmill.inputs.frames import bag_frames

            check_frame_size(path, next(bag_frames.list_images(path, stream.name))[2] or (0, 0))


def _check_one_image(path: Located, bayer: str | None) -> None:
    if not (files := files_of(path, IMAGE_SUFFIXES)):
        return
    middle = files[len(files) // 2]
    size, is_grey = images.stated_form(middle)
    check_frame_size(path, size)
    if is_grey and (pixels := images.decode(middle.read_bytes())) is not None:
        check_mosaic(path, pixels, bayer)


def check_lidar(recording: Recording, notes: Notes) -> None:
    from evmill.inputs.lidar.clouds import CloudOptions, check_sweeps

    if (lidar := recording.manifest.lidar) and (path := recording.stream(lidar.path)):
        check_sweeps(path, CloudOptions(timestamps=recording.stream(lidar.timestamps), **sweep_reading(lidar)), notes)


def check_table(recording: Recording, role: str, notes: Notes) -> None:
    from evmill.inputs.lidar.sensor_tables import read_sensor_table

    table = getattr(recording.manifest, role)
    if not table or not (path := recording.stream(table.path)):
        return
    if sniff(path) == "ros":
        choose(path, streams_of(path), role, table.stream)
    else:
        read_sensor_table(path, role, table.time_unit, notes, table.time_column)


def check_labels(recording: Recording, notes: Notes) -> int:
    """Returns the number of boxes. What depends on the images' size is left to the build."""
    from evmill.inputs.boxes.box_files import read_boxes

    source = recording.manifest.labels
    if source is None or not (path := recording.locate(source.path)):
        return 0
    reading = source.model_dump(include={"part", "origin", "time_unit"})
    found = read_boxes(path, source.format, source.classes, _ANY_IMAGE_SIZE, **reading)
    for entry in found.notes.entries:
        if entry.fate == "left out":
            notes.leave_out(
                entry.source, entry.what, entry.why, entry.count, quiet=entry.sentence in found.notes.remarks
            )
    return len(found.boxes)
