"""Finds which files and streams of a folder are its cameras. Content makes the candidates; names only break ties.

A role is `events` or `frames`. `settings` are what the user has stated of one camera.
"""

import re

from evmill.errors import EvmillError
from evmill.inputs.containers.streams import candidates, choose
from evmill.inputs.recordings.drafts import (
    Draft,
    SensorCandidate,
    candidates_in,
    containers_with,
    listed_paths,
    nearest_the_top,
    prefer,
    stated_section,
)
from evmill.inputs.recordings.items import Item
from evmill.inputs.recordings.survey import Survey
from evmill.inputs.recordings.time_lists import TABLE_SUFFIXES, frame_times, has_times
from evmill.inputs.sniff import IMAGE_SUFFIXES
from evmill.parts import files_of

_ROLES = ("events", "frames")
"""The events come first, since the choice of frames depends on them."""
_NOUNS = {"events": "event recordings", "frames": "sources of frames"}

_EVENT_SUFFIXES = {".raw", ".dat", ".aedat", ".aedat4", ".es", ".bag", ".mcap", ".db3", ".h5", ".hdf5"}
_NOT_EVENTS = re.compile(r"bbox|tracks|label|calib|lidar", re.IGNORECASE)
"""Marks a file that may read as events, but is probably not the sequence's recording."""
_MAP_WORDS = re.compile(r"depth|disparity|flow|mask|segment|label|truth", re.IGNORECASE)
"""Marks a folder of images that are probably maps of ground truth."""
_NOT_FRAMES = {"event", "events", "preview", "previews", "thumbnails", "calib", "calibration"}
"""Words in the path of pictures that are probably not the sequence's frames."""

_FEWEST_LOOSE_FRAMES = 5
"""Fewer images than this, without times and loose beside a recording of events, are taken for snapshots."""
_MOST_MAP_VALUES = 64
"""An 8-bit image with more distinct values than this is taken for a photograph. A map of classes has few."""


def draft_cameras(survey: Survey, stated: Draft) -> Draft:
    """Drafts the sections `events` and `frames`, and `right` for a stereo rig."""
    left: dict[str, SensorCandidate] = {}
    left_over: dict[str, list[SensorCandidate]] = {}
    for role in _ROLES:
        settings = stated_section(stated, role)
        if settings is None:
            continue
        offered = _candidates(survey, role, settings, left.get("events"))
        if offered:
            left[role] = _choose_one(survey, role, offered, left.get("events"))
            left_over[role] = [camera for camera in offered if camera != left[role]]
    draft = _draft_side(survey, left, stated)

    stated_right = stated_section(stated, "right")
    if stated_right:
        right = _choose_right(survey, stated_right, left)
        draft["right"] = _draft_side(survey, right, stated_right)
    elif stated_right is not None and _is_stereo_rig(left, left_over):
        right = {role: left_over[role][0] for role in left}
        draft["right"] = _draft_side(survey, right, {})
    return draft


def _is_stereo_rig(left: dict[str, SensorCandidate], left_over: dict[str, list[SensorCandidate]]) -> bool:
    """Tells whether each chosen camera is named left, and the only other one of its role is named right."""
    for role, camera in left.items():
        other_sides = [other.side for other in left_over[role]]
        if camera.side != "left" or other_sides != ["right"]:
            return False
    return bool(left)


def _draft_side(survey: Survey, cameras: dict[str, SensorCandidate], stated: Draft) -> Draft:
    """Drafts one side's cameras, with a list of times for frames that need one."""
    draft = {role: camera.draft() for role, camera in cameras.items()}
    frames = cameras.get("frames")
    if frames is None:
        return draft

    settings = stated_section(stated, "frames") or {}
    has_stated_times = "timestamps" in settings or "rate_hz" in settings or settings.get("times") == "event_files"
    keeps_own_times = frames.stream is not None and "path" not in settings
    if not has_stated_times and not keeps_own_times:
        draft["frames"] |= frame_times(survey, frames.item, frames.side)
    return draft


def _choose_right(survey: Survey, stated_right: Draft, left: dict[str, SensorCandidate]) -> dict[str, SensorCandidate]:
    """Chooses the cameras of a stated right side. One that it does not name is the one that the left leaves over."""
    right: dict[str, SensorCandidate] = {}
    for role in _ROLES:
        settings = stated_section(stated_right, role)
        if settings is None or not (settings or role in left):
            continue
        offered = _candidates(survey, role, settings, right.get("events"))
        left_over = [camera for camera in offered if camera != left.get(role)]
        if left_over or "path" in settings:
            likely = prefer(left_over or offered, lambda camera: camera.side == "right")
            right[role] = _choose_one(survey, role, likely, right.get("events"))
    return right


def _candidates(survey: Survey, role: str, settings: Draft, events: SensorCandidate | None) -> list[SensorCandidate]:
    """Lists the likeliest places of one camera. `events` is the event camera of the same side, once it is chosen."""
    if "path" in settings:
        items = [survey.at(settings["path"])]
    elif role == "events":
        items = _event_items(survey, settings)
    else:
        items = _frame_items(survey, settings, events)
    return candidates_in(items, role, settings.get("stream"))


def _event_items(survey: Survey, settings: Draft) -> list[Item]:
    """Gives the files that read as events, or else those that may be events with a fault or a missing setting."""
    containers = containers_with(survey.items, "events", settings.get("stream"))
    readable = nearest_the_top(survey.of_kind("events") + containers)
    readable = prefer(readable, lambda item: not _NOT_EVENTS.search(item.name))
    readable = prefer(readable, lambda item: item.suffix not in TABLE_SUFFIXES or _is_named_events(item))

    faulty = [item for item in survey.items if item.fault and item.is_at_top and item.kind != "video"]
    if not readable:
        return _doubtful_event_items(survey, settings, faulty)

    for item in faulty:
        if item.kind == "bag" and readable[0].kind == "bag":
            raise EvmillError(item.fault)  # it may be a part of the recording
    return readable


def _doubtful_event_items(survey: Survey, settings: Draft, faulty: list[Item]) -> list[Item]:
    """Gives the tables and unknown files that may hold events. It raises the fault of a damaged file that may."""
    are_events_expected = len(survey.items) <= 1 or bool(settings)

    def may_be_events(item: Item) -> bool:
        has_event_name = _is_named_events(item) or item.suffix in _EVENT_SUFFIXES
        is_likely = has_event_name and not _NOT_EVENTS.search(item.name)
        return item.is_at_top and (are_events_expected or is_likely)

    doubtful = nearest_the_top(survey.of_kind("table"))
    if not doubtful:
        doubtful = [item for item in survey.of_kind("unknown") if may_be_events(item) and not item.fault]
    if doubtful:
        return prefer(doubtful, _is_named_events)

    for item in faulty:
        if may_be_events(item):
            raise EvmillError(item.fault)  # going on would build the frames alone
    return []


def _is_named_events(item: Item) -> bool:
    return "event" in item.name.lower()


def _frame_items(survey: Survey, settings: Draft, events: SensorCandidate | None) -> list[Item]:
    """Gives images or a video at the top, else the event recording's own frames, else frames that lie elsewhere."""
    are_frames_optional = events is not None and not settings
    with_events = containers_with([events.item], "frames") if events else []

    top = [item for item in survey.of_kind("images", "video") if item.is_at_top and not _is_named_map(item)]
    top = prefer(top, lambda item: item.path != ".")
    if are_frames_optional:
        # Beside a recording's own frames, or loose in the folder, a few pictures without times are only pictures.
        top = [item for item in top if not (with_events or _are_snapshots(item)) or has_times(survey, item)]

    if with_events and (not top or "stream" in settings):
        return with_events
    if top:
        return prefer(top, lambda item: not item.words & _NOT_FRAMES)

    containers = containers_with(survey.items, "frames", settings.get("stream"))
    if events:
        # The frames in another recording of events are that recording's.
        containers = [item for item in containers if not candidates(item.streams, "events")]
    return nearest_the_top(containers) or _deeper_frame_items(survey, needs_times=are_frames_optional)


def _deeper_frame_items(survey: Survey, needs_times: bool) -> list[Item]:
    """Gives the images and videos at any depth that may be frames. With `needs_times`, they must show it by times."""
    pictures = survey.of_kind("images", "video")
    found = [item for item in pictures if not _is_named_map(item) and not item.words & _NOT_FRAMES]
    found += [item for item in pictures if _is_named_map(item) and _looks_photographed(survey, item)]
    if needs_times:
        found = [item for item in found if has_times(survey, item)]
    return prefer(found, lambda item: not _is_named_map(item))


def _is_named_map(item: Item) -> bool:
    return item.kind == "images" and bool(_MAP_WORDS.search(item.path))


def _are_snapshots(item: Item) -> bool:
    return item.path == "." and item.count < _FEWEST_LOOSE_FRAMES


def _looks_photographed(survey: Survey, folder: Item) -> bool:
    """Tells a folder such as `traffic_flow` from maps of flow, depth or classes, which have 16 bits or few values."""
    import numpy as np

    from evmill.inputs.frames import images

    first_file = files_of(survey.folder / folder.path, IMAGE_SUFFIXES)[0]
    pixels = images.decode(first_file.read_bytes())
    if pixels is None or pixels.dtype != np.uint8:
        return False
    return len(np.unique(pixels)) > _MOST_MAP_VALUES


def _choose_one(
    survey: Survey, role: str, offered: list[SensorCandidate], events: SensorCandidate | None
) -> SensorCandidate:
    """Chooses one of the candidates, or asks the user to.

    Of a left and a right camera, it takes the left. Frames are those of the events' device, or of their side.
    """
    if events and events.stream and events.stream.camera:
        device = events.stream.camera
        offered = prefer(offered, lambda camera: camera.stream and camera.stream.camera == device)

    sides = [camera.side for camera in offered]
    if sides in (["left", "right"], ["right", "left"]):
        events_side = events.side if events else None
        return offered[sides.index(events_side or "left")]
    if len(offered) == 1:
        return offered[0]

    items = list(dict.fromkeys(camera.item for camera in offered))
    if len(items) == 1:
        streams = [camera.stream for camera in offered if camera.stream]
        choose(survey.folder / items[0].path, streams, role, None)  # refuses, and names the streams
    raise _several_recordings(survey, role, items)


def _several_recordings(survey: Survey, role: str, items: list[Item]) -> EvmillError:
    """Builds the error for a folder in which several files could be one camera's."""
    message = (
        f"{survey.folder} holds several {_NOUNS[role]}: {listed_paths(items)}. Give each "
        f"recording a folder of its own, or choose with `{role}: {{path: NAME}}` in its sequence.yaml."
    )
    if all(item.kind == "bag" for item in items):
        message += f" If they are parts of one recording, with pauses between them, `{role}: {{path: .}}` joins them."
    else:
        message += f" If they are parts of one recording, name them in a list or by a pattern, as in `{role}: [a, b]`."
    return EvmillError(message)
