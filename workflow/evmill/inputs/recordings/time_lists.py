"""Which list of times belongs to a folder of frames or sweeps, or to a video."""

import os
import re
from contextlib import suppress

from evmill.errors import EvmillError, Notes
from evmill.inputs.recordings.items import Item
from evmill.inputs.recordings.survey import Survey
from evmill.inputs.text.file_names import spelled_times
from evmill.layout import is_junk
from evmill.parts import natural_order

TIME_KINDS = ("times", "image times", "spans")
_TABLE_SUFFIXES = {".txt", ".csv", ".tsv"}
_FRAME_LIST = re.compile(r"(frames?|images?|times|stamps|ts|.*time_?stamps?.*|(frame|image)s?_times)\.\w+", re.I)
_SWEEP_LIST = re.compile(r"lidar\.(txt|csv)|lidar_time.*")
_LIDAR_WORDS = re.compile(r"lidar|velodyne|sweep|scan|cloud|points", re.IGNORECASE)
_OTHER_WORDS = re.compile(r"flow|event|trigger|depth|disparity|(?<![a-z])(imu|gnss|gps|poses?)(?![a-z])", re.IGNORECASE)


def frame_times(survey: Survey, frames: Item, side: str | None) -> dict[str, str]:
    """The `timestamps` and `exposures` of these frames, as far as there are any."""
    other_side = "left" if side == "right" else "right"
    lists = [
        item
        for item in _lists_near(survey, frames)
        if not (_LIDAR_WORDS.search(item.name) or _OTHER_WORDS.search(item.name) or other_side in item.words)
    ]
    exposures = [item for item in lists if "exposure" in item.name.lower() and _fits(item, frames)]
    usual = [item for item in lists if _FRAME_LIST.fullmatch(item.name) and "exposure" not in item.name.lower()]
    fitting = [item for item in lists if _fits(item, frames) and item not in exposures]
    chosen = _narrowed(usual or fitting or exposures, frames)
    if len(chosen) > 1 and usual:
        raise EvmillError(
            f"{survey.folder} holds several lists of times: {', '.join(item.path for item in chosen[:5])}. "
            "Choose with `frames: {timestamps: NAME}` in its sequence.yaml."
        )
    if len(chosen) != 1:
        return {}
    spans = [item for item in exposures if item.kind == "spans" and item.count == chosen[0].count]
    if len(spans) == 1 and chosen[0].kind != "spans":
        return {"timestamps": chosen[0].path, "exposures": spans[0].path}
    return {"timestamps": chosen[0].path}


def sweep_times(survey: Survey, sweeps: Item) -> str | None:
    lists = _lists_near(survey, sweeps)
    usual = [item for item in lists if item.parent == "." and _SWEEP_LIST.fullmatch(item.name)]
    fitting = [
        item
        for item in lists
        if _fits(item, sweeps) and (_LIDAR_WORDS.search(item.path) or item.words & sweeps.words or item.parent != ".")
    ]
    chosen = _narrowed(usual or fitting, sweeps)
    return chosen[0].path if usual or len(chosen) == 1 else None


def has_times(survey: Survey, frames: Item) -> bool:
    return bool(frame_times(survey, frames, None)) or are_named_by_time(survey, frames)


def are_named_by_time(survey: Survey, series: Item) -> bool:
    folder = survey.folder / series.path
    if not folder.is_dir():
        return False
    names = natural_order(
        [name for name in os.listdir(folder) if not is_junk(name) and name[-4:] not in _TABLE_SUFFIXES]
    )
    with suppress(EvmillError):
        return spelled_times(folder, names[:100], "frames", None, Notes()) is not None
    return False


def _lists_near(survey: Survey, series: Item) -> list[Item]:
    """In its folder or one above it. A list with a usual name counts even if it does not parse, to be refused."""

    def is_list(item: Item) -> bool:
        has_usual_name = _FRAME_LIST.fullmatch(item.name) or _SWEEP_LIST.fullmatch(item.name)
        return item.kind in TIME_KINDS or bool(
            item.kind == "unknown" and item.suffix in _TABLE_SUFFIXES and has_usual_name
        )

    above = [item for item in survey.items if item.parent == "." or f"{series.path}/".startswith(f"{item.parent}/")]
    return list(filter(is_list, above))


def _fits(times: Item, series: Item) -> bool:
    if series.kind == "video" and not series.count:
        return times.words == series.words
    return times.count in (series.count, series.span) or (times.kind == "image times" and series.kind == "images")


def _narrowed(lists: list[Item], series: Item) -> list[Item]:
    """Those of the right length, and of those the ones with most of the series' path in their own."""
    lists = [item for item in lists if _fits(item, series)] or lists
    parts = set(re.findall(r"[a-z]+\d*", series.path.lower()))
    shared = [len(parts & set(re.findall(r"[a-z]+\d*", item.path.lower()))) for item in lists]
    return [item for item, count in zip(lists, shared, strict=True) if count == max(shared)]
