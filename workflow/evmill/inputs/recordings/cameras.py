"""Which files and streams of a folder are its cameras. Content makes the candidates; names only break ties."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, TypeVar

from evmill.errors import EvmillError
from evmill.inputs.containers.streams import Stream, candidates, choose, words_of
from evmill.inputs.recordings.items import Item
from evmill.inputs.recordings.stated import OFF
from evmill.inputs.recordings.survey import Survey
from evmill.inputs.recordings.time_lists import frame_times, has_times
from evmill.inputs.sniff import IMAGE_SUFFIXES
from evmill.parts import files_of

Draft = dict[str, Any]
Thing = TypeVar("Thing")

_EVENT_SUFFIXES = {".raw", ".dat", ".aedat", ".aedat4", ".es", ".bag", ".mcap", ".db3", ".h5", ".hdf5"}
_SIDE_SHOWS = re.compile(r"bbox|tracks|label|calib|lidar", re.IGNORECASE)
_MAP_WORDS = re.compile(r"depth|disparity|flow|mask|segment|label|truth", re.IGNORECASE)
_OTHER_PICTURES = {"event", "events", "preview", "previews", "thumbnails", "calib", "calibration"}
_NOUNS = {"events": "event recordings", "frames": "sources of frames"}


@dataclass(frozen=True)
class CameraStream:
    item: Item
    stream: Stream | None = None

    @property
    def side(self) -> str | None:
        """By the innermost name that tells."""
        for name in (self.stream.title if self.stream else "", self.item.path):
            if len(sides := words_of(name) & {"left", "right"}) == 1:
                return sides.pop()
        return None

    def draft(self) -> Draft:
        """The stream is named only where the file offers a choice."""
        if self.stream and len(candidates(self.item.streams, self.stream.role)) > 1:
            return {"path": self.item.path, "stream": self.stream.name}
        return {"path": self.item.path}


def prefer(things: list[Thing], holds: Callable[[Thing], object]) -> list[Thing]:
    return [thing for thing in things if holds(thing)] or things


def nearest_the_top(items: list[Item]) -> list[Item]:
    least = min((item.path.count("/") for item in items), default=0)
    return [item for item in items if item.path.count("/") == least]


def section(stated: Draft, key: str) -> Draft | None:
    """What is stated of a sensor, as a mapping; None if it is switched off."""
    value = stated.get(key)
    if isinstance(value, dict):
        given = {name: item for name, item in value.items() if item is not None}
        return given | {name: _as_text(given[name]) for name in ("path", "stream") if name in given}
    if value is not None and value in OFF:
        return None
    return {"path": value} if isinstance(value, str) else {}


def _as_text(value: object) -> str | list[str]:
    return [str(entry) for entry in value] if isinstance(value, list) and value else str(value)


def sources_in(items: Iterable[Item], role: str, wanted: str | None = None) -> list[CameraStream]:
    """A file without such a stream stands for itself, and its reader will say what is wrong."""
    sources = []
    for item in items:
        streams = [] if item.kind == "video" else candidates(item.streams, role, wanted)
        sources += [CameraStream(item, stream) for stream in streams] or [CameraStream(item)]
    return sources


def holding(items: Iterable[Item], role: str, wanted: str | None = None) -> list[Item]:
    """Containers with streams of this role; of those, the ones with the wanted stream."""
    offering = [item for item in items if item.kind != "video" and candidates(item.streams, role)]
    return prefer(offering, lambda item: candidates(item.streams, role, wanted))


def draft_cameras(survey: Survey, stated: Draft) -> Draft:
    """`events`, `frames` and, for a stereo rig, `right`."""
    left: dict[str, CameraStream] = {}
    others: dict[str, list[CameraStream]] = {}
    for role in ("events", "frames"):
        if (wish := section(stated, role)) is None:
            continue
        offered = _offered(survey, role, wish, left.get("events"))
        if offered:
            left[role] = _one(survey, role, offered, left.get("events"))
            others[role] = [source for source in offered if source != left[role]]
    draft = _side(survey, left, stated)
    right = section(stated, "right")
    is_pair = bool(left) and all(
        left[role].side == "left" and [source.side for source in others[role]] == ["right"] for role in left
    )
    if right:
        draft["right"] = _side(survey, _stated_right(survey, right, left), right)
    elif is_pair and right is not None:
        draft["right"] = _side(survey, {role: others[role][0] for role in left}, {})
    return draft


def _side(survey: Survey, sources: dict[str, CameraStream], stated: Draft) -> Draft:
    draft = {role: source.draft() for role, source in sources.items()}
    wish = section(stated, "frames") or {}
    frames = sources.get("frames")
    is_timed = bool(wish.keys() & {"timestamps", "rate_hz"}) or wish.get("times") == "event_files"
    if frames and not is_timed and (frames.stream is None or "path" in wish):
        draft["frames"] |= frame_times(survey, frames.item, frames.side)
    return draft


def _stated_right(survey: Survey, right: Draft, left: dict[str, CameraStream]) -> dict[str, CameraStream]:
    """What `right` does not name is the one source that the left side leaves over."""
    sources: dict[str, CameraStream] = {}
    for role in ("events", "frames"):
        if (wish := section(right, role)) is None or not (wish or role in left):
            continue
        offered = _offered(survey, role, wish, sources.get("events"))
        spare = [source for source in offered if source != left.get(role)]
        if spare or "path" in wish:
            spare = prefer(spare or offered, lambda source: source.side == "right")
            sources[role] = _one(survey, role, spare, sources.get("events"))
    return sources


def _offered(survey: Survey, role: str, wish: Draft, events: CameraStream | None) -> list[CameraStream]:
    if "path" in wish:
        items = [survey.at(wish["path"])]
    elif role == "events":
        items = _event_items(survey, wish)
    else:
        items = _frame_items(survey, wish, events)
    return sources_in(items, role, wish.get("stream"))


def _event_items(survey: Survey, wish: Draft) -> list[Item]:
    sound = nearest_the_top([*survey.of_kind("events"), *holding(survey.items, "events", wish.get("stream"))])
    sound = prefer(sound, lambda item: not _SIDE_SHOWS.search(item.name))
    sound = prefer(sound, lambda item: item.suffix not in (".txt", ".csv", ".tsv") or "event" in item.name.lower())
    faulty = [item for item in survey.items if item.fault and item.parent == "." and item.kind != "video"]
    if sound:
        for item in faulty:
            if item.kind == "bag" and sound[0].kind == "bag":
                raise EvmillError(item.fault)  # it may be a part of the recording
        return sound
    has_more = len(survey.items) > 1 and not wish

    def is_likely(item: Item) -> bool:
        is_named_so = "event" in item.name.lower() or item.suffix in _EVENT_SUFFIXES
        return item.parent == "." and (not has_more or (is_named_so and not _SIDE_SHOWS.search(item.name)))

    tables = survey.of_kind("table")
    tables = nearest_the_top(tables) or [
        item for item in survey.of_kind("unknown") if is_likely(item) and not item.fault
    ]
    if tables:
        return prefer(tables, lambda item: "event" in item.name.lower())
    for item in filter(is_likely, faulty):
        raise EvmillError(item.fault)  # going on would build the frames alone
    return []


def _frame_items(survey: Survey, wish: Draft, events: CameraStream | None) -> list[Item]:
    """Images or a video at the top, else the event recording's own frames, else frames that lie deeper."""
    loose = survey.of_kind("images", "video")
    plain = [item for item in loose if item.kind == "video" or not _MAP_WORDS.search(item.path)]
    top = prefer([item for item in plain if item.parent == "."], lambda item: item.path != ".")
    own = holding([events.item], "frames") if events else []
    if events and not wish:
        # Beside a recording's own frames, or loose in the folder, a few pictures without times are only pictures.
        top = [item for item in top if not (own or (item.path == "." and item.count < 5)) or has_times(survey, item)]
    if top and not (own and "stream" in wish):
        return prefer(top, lambda item: not item.words & _OTHER_PICTURES)
    if own:
        return own
    containers = holding(survey.items, "frames", wish.get("stream"))
    if containers := [item for item in containers if not (events and candidates(item.streams, "events"))]:
        return nearest_the_top(containers)
    # These may be anything, so they must show that they are frames by having times.
    deeper = [item for item in plain if not item.words & _OTHER_PICTURES]
    deeper += [item for item in loose if item not in plain and _looks_photographed(survey, item)]
    if events and not wish:
        deeper = [item for item in deeper if has_times(survey, item)]
    return prefer(deeper, lambda item: item in plain)


def _looks_photographed(survey: Survey, folder: Item) -> bool:
    """Tells `traffic_flow` from maps of flow, depth or classes, which have 16 bits or few values."""
    import numpy as np

    from evmill.inputs.frames import images

    pixels = images.decode(files_of(survey.folder / folder.path, IMAGE_SUFFIXES)[0].read_bytes())
    return pixels is not None and pixels.dtype == np.uint8 and len(np.unique(pixels)) > 64


def _one(survey: Survey, role: str, offered: list[CameraStream], events: CameraStream | None) -> CameraStream:
    """Of a left and a right camera, the left. Frames are those of the events' camera, or of their side."""
    if events and events.stream and events.stream.camera:
        camera = events.stream.camera
        offered = prefer(offered, lambda source: source.stream and source.stream.camera == camera)
    if sorted(str(source.side) for source in offered) == ["left", "right"]:
        offered = [source for source in offered if source.side == ((events and events.side) or "left")]
    if len(offered) == 1:
        return offered[0]
    items = list(dict.fromkeys(source.item for source in offered))
    if len(items) == 1:
        choose(survey.folder / items[0].path, [source.stream for source in offered if source.stream], role, None)
    message = (
        f"{survey.folder} holds several {_NOUNS[role]}: {', '.join(item.path for item in items[:5])}. Give each "
        f"recording a folder of its own, or choose with `{role}: {{path: NAME}}` in its sequence.yaml."
    )
    if all(item.kind == "bag" for item in items):
        message += f" If they are parts of one recording, with pauses between them, `{role}: {{path: .}}` joins them."
    else:
        message += f" If they are parts of one recording, name them in a list or by a pattern, as in `{role}: [a, b]`."
    raise EvmillError(message)
