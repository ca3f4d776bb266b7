"""Refuses before a build what the start of each file already shows to be wrong."""

import hashlib
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from evmill.config.manifest import Cameras
from evmill.errors import EvmillError, Notes
from evmill.inputs.containers.streams import choose
from evmill.inputs.events.event_files import EventFile
from evmill.inputs.events.source import EventFileExtras
from evmill.inputs.frames import images
from evmill.inputs.frames.frame_files import FrameOptions, NoTimesError, check_frame_size, list_images
from evmill.inputs.frames.frame_sources import frame_kind
from evmill.inputs.frames.pixel_values import check_mosaic
from evmill.inputs.recordings.probing import streams_of
from evmill.inputs.recordings.recording import Recording, event_options, sweep_reading
from evmill.inputs.recordings.survey import ProbeCache, Survey, signature
from evmill.inputs.sniff import BAG_SUFFIXES, IMAGE_SUFFIXES, VIDEO_SUFFIXES, plugin_suffix, sniff
from evmill.parts import Located, files_of, paths_of

_ANY_IMAGE_SIZE = (640, 480)
"""Stands in for the images' size while labels are checked, since the real one is not known yet."""
_FORMATS_WITHOUT_TRIGGERS = ("text", "NumPy", "Parquet", "Feather", "Prophesee DAT")


@dataclass(frozen=True)
class _SourceCheck:
    """The check of one sensor's files."""

    title: str
    run: Callable[[Notes], object]
    paths: Sequence[str | list[str] | None]
    """The paths that it reads, as the manifest names them. None is one that is not set."""

    def notes(self) -> dict[str, object]:
        """Runs the check, and gives its notes in the form in which they are cached."""
        notes = Notes()
        self.run(notes)
        return notes.as_dict()


def check_sources(recording: Recording, survey: Survey, cache: ProbeCache, settings_file: Path) -> None:
    """Checks each sensor's files. A check that passes is cached with its notes, until files or settings change."""
    settings = recording.manifest.model_dump_json(exclude_defaults=True, exclude={"tags"})
    for check in _source_checks(recording, survey, settings_file):
        inputs = signature(_files_read(recording, check)) + settings
        digest = hashlib.sha256(os.fsencode(inputs)).hexdigest()
        notes = cache.remembered(f"check of {check.title} {digest}", check.notes)
        recording.notes.merge(Notes.from_dict(notes))


def _source_checks(recording: Recording, survey: Survey, settings_file: Path) -> Iterator[_SourceCheck]:
    """Gives a check for each sensor that the sequence has, and one for its labels."""
    manifest = recording.manifest
    for name, side in (("left", manifest), ("right", manifest.right)):
        if side and side.events:
            run = partial(_check_events, recording, side, settings_file)
            yield _SourceCheck(f"{name} events", run, [side.events.path])
        if side and side.frames:
            run = partial(_check_frames, recording, side, survey)
            paths = [side.frames.path, side.frames.timestamps, side.frames.exposures]
            yield _SourceCheck(f"{name} frames", run, paths)

    if lidar := manifest.lidar:
        yield _SourceCheck("lidar", partial(check_lidar, recording), [lidar.path, lidar.timestamps])
    for role in ("imu", "gnss"):
        if table := getattr(manifest, role):
            yield _SourceCheck(role, partial(check_table, recording, role), [table.path])

    labels_path = recording.locate(manifest.labels.path) if manifest.labels else None
    if labels_path:
        from evmill.inputs.boxes.box_files import label_files

        names = [os.path.relpath(file, recording.folder) for file in label_files(labels_path) if file.exists()]
        yield _SourceCheck("labels", partial(check_labels, recording), names)


def _files_read(recording: Recording, check: _SourceCheck) -> list[Path]:
    """Gives the files and folders that a check names, and then the parts of any bag in those folders."""
    paths = []
    for named in check.paths:
        if named:
            paths += paths_of(recording.stream(named))

    bag_parts = []
    for path in paths:
        if path.is_dir():
            bag_parts += files_of(path, BAG_SUFFIXES)
    return paths + bag_parts


def _check_events(recording: Recording, side: Cameras, settings_file: Path, notes: Notes) -> None:
    """Refuses a file without events, without a sensor size, or without the triggers that `sync` needs."""
    path = recording.stream(side.events.path) if side.events else None
    if side.events is None or path is None:
        return
    if plugin_suffix(path):
        return  # a plug-in's code runs in jobs alone

    source = EventFile(path, event_options(side.events), EventFileExtras(notes=notes))
    with closing(source.chunks()) as chunks:
        has_events = any(len(events) for events in chunks)
    if not has_events:
        raise EvmillError(f"{path} holds no events. Check the recording, or set `events: none` in {settings_file}.")

    if source.size is None and not size_may_be_stated_elsewhere(recording, side):
        raise EvmillError(
            f"{path}: the file gives no sensor size, and events reach x={source.extent[0] - 1}, "
            f"y={source.extent[1] - 1}.\nAdd `events: {{size: [width, height]}}` to {settings_file}."
        )

    needs_triggers = side.frames is not None and recording.manifest.sync.method == "trigger"
    if needs_triggers and source.found.format in _FORMATS_WITHOUT_TRIGGERS:
        raise EvmillError(
            f"{path} holds no triggers, but {settings_file.name} asks for `sync: trigger`. A {source.found.format} "
            "file cannot hold any: use the camera's own recording, or `sync: estimate`."
        )


def size_may_be_stated_elsewhere(recording: Recording, side: Cameras) -> bool:
    """Tells whether the event sensor's size may follow from the calibration, or from frames on the same pixels."""
    is_davis_text = side.frames is not None and str(side.frames.timestamps).lower() == "images.txt"
    has_calibration = bool(recording.manifest.calibration.model_dump(exclude_defaults=True))
    return is_davis_text or has_calibration


def _check_frames(recording: Recording, side: Cameras, survey: Survey, notes: Notes) -> None:
    """Refuses frames that cannot be opened, are too large, have no times, or lie in one of several streams."""
    path = recording.stream(side.frames.path) if side.frames else None
    if side.frames is None or path is None:
        return
    item = survey.at(side.frames.path or ".")
    options = recording.frame_options(side)
    if item.fault:
        raise EvmillError(item.fault)

    kind = frame_kind(path)
    if kind == "video":
        from evmill.inputs.frames.video import stated_size

        first_part = files_of(path, VIDEO_SUFFIXES)[0]
        check_frame_size(path, stated_size(first_part, options.stream))
    elif kind == "images":
        _check_middle_image(path, options.bayer)
        _check_image_times(recording, path, options, notes)
    elif item.kind == "bag":
        from evmill.inputs.frames import bag_frames

        stream = choose(path, item.streams, "frames", options.stream)
        first_image = next(bag_frames.list_images(path, stream.name))
        check_frame_size(path, first_image.size or (0, 0))
    elif item.kind == "container":
        choose(path, item.streams, "frames", options.stream)


def _check_middle_image(path: Located, bayer: str | None) -> None:
    """Refuses a series whose middle image is too large, or is a Bayer mosaic of no stated pattern."""
    files = files_of(path, IMAGE_SUFFIXES)
    if not files:
        return
    middle = files[len(files) // 2]
    size, is_grey = images.read_header(middle)
    check_frame_size(path, size)

    pixels = images.decode(middle.read_bytes()) if is_grey else None
    if pixels is not None:
        check_mosaic(path, pixels, bayer)


def _check_image_times(recording: Recording, path: Located, options: FrameOptions, notes: Notes) -> None:
    """Refuses images whose times do not fit them. They need none if triggers will time them."""
    try:
        list_images(path, options, notes)
    except NoTimesError:
        if recording.manifest.sync.method != "trigger":
            raise


def check_lidar(recording: Recording, notes: Notes) -> None:
    """Checks the sequence's LiDAR sweeps and their times, if it has any."""
    from evmill.inputs.lidar.clouds import CloudOptions, check_sweeps

    lidar = recording.manifest.lidar
    if lidar is None or lidar.path is None:
        return
    options = CloudOptions(timestamps=recording.stream(lidar.timestamps), **sweep_reading(lidar))
    check_sweeps(recording.stream(lidar.path), options, notes)


def check_table(recording: Recording, role: str, notes: Notes) -> None:
    """Checks that the sequence's `imu` or `gnss` table can be read, or that its bag has one such topic."""
    from evmill.inputs.lidar.sensor_tables import read_sensor_table

    table = getattr(recording.manifest, role)
    if table is None or table.path is None:
        return
    path = recording.stream(table.path)
    if sniff(path) == "ros":
        choose(path, streams_of(path), role, table.stream)
    else:
        read_sensor_table(path, role, table.time_unit, notes, table.time_column)


def check_labels(recording: Recording, notes: Notes) -> int:
    """Reads the sequence's labels, and gives the number of boxes. What depends on the images' size is not checked."""
    from evmill.inputs.boxes.box_files import read_boxes

    source = recording.manifest.labels
    if source is None:
        return 0
    reading = source.model_dump(include={"part", "origin", "time_unit"})
    labels = read_boxes(recording.locate(source.path), source.format, source.classes, _ANY_IMAGE_SIZE, **reading)

    for entry in labels.notes.entries:
        if entry.fate == "left out":
            is_quiet = entry.sentence in labels.notes.remarks
            notes.leave_out(entry.source, entry.what, entry.why, entry.count, quiet=is_quiet)
    return len(labels.boxes)
