"""Holds a label file against a sequence: each image must be one of its frames, each class one of the dataset's."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from evmill.arrays import Array
from evmill.errors import EvmillError
from evmill.formats.boxes.box_files import BoxFile, FileBox, frame_in_name


def frames_of_images(found: BoxFile, frames: Array, t_us: Array, files: Sequence[str]) -> dict[int | str, int]:
    """The frame of each image that the file speaks of. A time that lies between frames has none."""
    stems = {Path(name).stem: int(frame) for frame, name in zip(frames, files, strict=True) if name}
    known, matched = set(frames.tolist()), {}
    if found.is_timed:
        return _frames_at_times(found, frames, t_us)
    for image, place in found.images.items():
        frame = image if isinstance(image, int) else stems.get(image, frame_in_name(image))
        if frame is None or frame not in known:
            shown = image + 1 if found.format == "mot" and isinstance(image, int) else image
            first, last = frames[[0, -1]] + (found.format == "mot")
            raise EvmillError(f"{place}: the sequence has no frame {shown}; its frames run from {first} to {last}.")
        matched[image] = int(frame)
    if len(set(matched.values())) < len(matched):
        raise EvmillError(
            f"{next(iter(found.images.values()))}: two images stand for one frame. Give one sequence's labels."
        )
    return matched


def dataset_class(box: FileBox, lookup: Mapping[str, str]) -> str:
    if box.label.lower() not in lookup:
        is_number = box.label.lstrip("-").isdecimal()
        mend = (
            "Name the file's class numbers with `classes`" if is_number else "Add it to `labels.classes` in params.yaml"
        )
        raise EvmillError(
            f"{box.place}: the class {box.label} is none of {', '.join(dict.fromkeys(lookup.values()))}. {mend}."
        )
    return lookup[box.label.lower()]


def _frames_at_times(found: BoxFile, frames: Array, t_us: Array) -> dict[int | str, int]:
    """Each frame takes the nearest labelled time, if that is within half a period."""
    times_us = np.array(sorted(map(int, found.images)), np.int64)
    if not len(times_us):
        return {}
    after = np.clip(np.searchsorted(times_us, t_us), 0, len(times_us) - 1)
    before = np.maximum(after - 1, 0)
    nearest_us = times_us[np.where(np.abs(times_us[after] - t_us) < np.abs(times_us[before] - t_us), after, before)]
    is_near = np.abs(nearest_us - t_us) < (np.median(np.diff(t_us)) / 2 if len(t_us) > 1 else 20_000)
    if not is_near.any():
        raise EvmillError(
            f"{found.boxes[0].place}: the boxes run from {times_us[0]:,} to {times_us[-1]:,} µs, but the samples "
            f"from {t_us[0]:,} to {t_us[-1]:,} µs. Are they this recording's labels?"
        )
    return dict(zip(nearest_us[is_near].tolist(), frames[is_near].tolist(), strict=True))
