"""Finds which list of times belongs to a folder of frames or sweeps, or to a video."""

import os
import re

from evmill.errors import EvmillError, Notes
from evmill.inputs.recordings.drafts import listed_paths, prefer
from evmill.inputs.recordings.items import Item
from evmill.inputs.recordings.survey import Survey
from evmill.inputs.text.file_names import spelled_times
from evmill.layout import is_junk
from evmill.parts import natural_order

TABLE_SUFFIXES = {".txt", ".csv", ".tsv"}
_TIME_KINDS = ("times", "image times", "spans")
_FRAME_LIST = re.compile(r"(frames?|images?|times|stamps|ts|.*time_?stamps?.*|(frame|image)s?_times)\.\w+", re.I)
"""The usual names of a list of frame times."""
_SWEEP_LIST = re.compile(r"lidar\.(txt|csv)|lidar_time.*")
"""The usual names of a list of sweep times."""
_LIDAR_WORDS = re.compile(r"lidar|velodyne|sweep|scan|cloud|points", re.IGNORECASE)
_OTHER_WORDS = re.compile(r"flow|event|trigger|depth|disparity|(?<![a-z])(imu|gnss|gps|poses?)(?![a-z])", re.IGNORECASE)
"""Marks the times of something that is neither frames nor sweeps."""
_PROBED_NAMES = 100
"""Only this many file names are parsed to tell whether they are times, so that a long series costs no more."""


def frame_times(survey: Survey, frames: Item, side: str | None) -> dict[str, str]:
    """Gives the `timestamps` and `exposures` settings for these frames, as far as the folder has such lists."""
    lists = [item for item in _lists_near(survey, frames) if _may_time_frames(item, side)]
    fitting = [item for item in lists if _fits(item, frames)]
    exposures = [item for item in fitting if _is_named_exposures(item)]

    usually_named = [item for item in lists if _FRAME_LIST.fullmatch(item.name) and not _is_named_exposures(item)]
    fitting_times = [item for item in fitting if not _is_named_exposures(item)]
    likeliest = _likeliest(usually_named or fitting_times or exposures, frames)
    if len(likeliest) > 1 and usually_named:
        raise EvmillError(
            f"{survey.folder} holds several lists of times: {listed_paths(likeliest)}. "
            "Choose with `frames: {timestamps: NAME}` in its sequence.yaml."
        )
    if len(likeliest) != 1:
        return {}

    times = likeliest[0]
    spans = [item for item in exposures if item.kind == "spans" and item.count == times.count]
    if len(spans) == 1 and times.kind != "spans":
        return {"timestamps": times.path, "exposures": spans[0].path}
    return {"timestamps": times.path}


def sweep_times(survey: Survey, sweeps: Item) -> str | None:
    """Gives the path of the list of times for these sweeps: one with a usual name, or else the only one that fits."""
    lists = _lists_near(survey, sweeps)
    usually_named = [item for item in lists if item.is_at_top and _SWEEP_LIST.fullmatch(item.name)]
    if usually_named:
        return _likeliest(usually_named, sweeps)[0].path

    fitting = [item for item in lists if _fits(item, sweeps) and _may_time_sweeps(item, sweeps)]
    likeliest = _likeliest(fitting, sweeps)
    return likeliest[0].path if len(likeliest) == 1 else None


def has_times(survey: Survey, frames: Item) -> bool:
    """Tells whether frames have a list of times, or have their times as their names."""
    return bool(frame_times(survey, frames, None)) or are_named_by_time(survey, frames)


def are_named_by_time(survey: Survey, series: Item) -> bool:
    """Tells whether the names of a folder's files are times."""
    folder = survey.folder / series.path
    if not folder.is_dir():
        return False
    names = [name for name in os.listdir(folder) if not is_junk(name) and name[-4:] not in TABLE_SUFFIXES]
    first_names = natural_order(names)[:_PROBED_NAMES]
    try:
        return spelled_times(folder, first_names, "frames", None, Notes()) is not None
    except EvmillError:
        return False


def _lists_near(survey: Survey, series: Item) -> list[Item]:
    """Gives the lists of times in a series' folder, or in any folder above it."""
    lists = []
    for item in survey.items:
        is_near = item.is_at_top or f"{series.path}/".startswith(f"{item.parent}/")
        if is_near and _is_time_list(item):
            lists.append(item)
    return lists


def _is_time_list(item: Item) -> bool:
    """Tells whether an item is a list of times. One with a usual name counts even if it is faulty, to be refused."""
    if item.kind in _TIME_KINDS:
        return True
    has_usual_name = bool(_FRAME_LIST.fullmatch(item.name) or _SWEEP_LIST.fullmatch(item.name))
    return has_usual_name and item.kind == "unknown" and item.suffix in TABLE_SUFFIXES


def _may_time_frames(times: Item, side: str | None) -> bool:
    """Tells whether a list's name points to no other sensor, and not to the other side's camera."""
    other_side = "left" if side == "right" else "right"
    names_other_sensor = _LIDAR_WORDS.search(times.name) or _OTHER_WORDS.search(times.name)
    return not names_other_sensor and other_side not in times.words


def _may_time_sweeps(times: Item, sweeps: Item) -> bool:
    """Tells whether a list's path ties it to the sweeps: by a LiDAR's word, a shared word, or a folder they share."""
    return bool(_LIDAR_WORDS.search(times.path) or times.words & sweeps.words or not times.is_at_top)


def _is_named_exposures(times: Item) -> bool:
    return "exposure" in times.name.lower()


def _fits(times: Item, series: Item) -> bool:
    """Tells whether a list has a time for each file or frame, or names the images.

    A video that does not state its length fits the list of the same name.
    """
    if series.kind == "video" and not series.count:
        return times.words == series.words
    names_the_images = times.kind == "image times" and series.kind == "images"
    return names_the_images or times.count in (series.count, series.span)


def _likeliest(lists: list[Item], series: Item) -> list[Item]:
    """Prefers the lists of the right length, and keeps those whose paths share most words with the series' path."""
    lists = prefer(lists, lambda item: _fits(item, series))
    series_words = _numbered_words(series)
    shared_counts = [len(series_words & _numbered_words(item)) for item in lists]
    most = max(shared_counts, default=0)
    return [item for item, count in zip(lists, shared_counts, strict=True) if count == most]


def _numbered_words(item: Item) -> set[str]:
    """Gives the words of an item's path with the digits after them, so that `cam0` differs from `cam1`."""
    return set(re.findall(r"[a-z]+\d*", item.path.lower()))
