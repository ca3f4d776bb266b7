"""Tools for drafting a sequence's settings: reading what is stated, and narrowing down the candidates for a sensor."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from evmill.inputs.containers.streams import Stream, candidates, words_of
from evmill.inputs.recordings.items import Item
from evmill.inputs.recordings.stated import OFF
from evmill.layout import is_junk

Draft = dict[str, Any]
"""The keys of sequence.yaml, or of one of its sections, before they are validated."""
Thing = TypeVar("Thing")

_MOST_LISTED_PATHS = 5
"""A message that asks the user to choose names this many candidates, so that it stays readable."""


@dataclass(frozen=True)
class SensorCandidate:
    """A place where a sensor's data may be: an item of the folder, and the stream in it if it is a container."""

    item: Item
    stream: Stream | None = None

    @property
    def side(self) -> str | None:
        """The word `left` or `right`, if just one of them is in the stream's name or else in the path."""
        stream_title = self.stream.title if self.stream else ""
        for name in (stream_title, self.item.path):
            sides = words_of(name) & {"left", "right"}
            if len(sides) == 1:
                return sides.pop()
        return None

    def draft(self) -> Draft:
        """Gives the settings that point here. They name the stream only where the file offers a choice."""
        if self.stream and len(candidates(self.item.streams, self.stream.role)) > 1:
            return {"path": self.item.path, "stream": self.stream.name}
        return {"path": self.item.path}


def stated_section(stated: Draft, key: str) -> Draft | None:
    """Gives what is stated of one sensor as a mapping, which may be empty. It gives None if that is switched off."""
    value = stated.get(key)
    if isinstance(value, dict):
        settings = {name: setting for name, setting in value.items() if setting is not None}
        for name in settings.keys() & {"path", "stream"}:
            settings[name] = _as_text(settings[name])
        return settings
    if value in OFF:
        return None
    return {"path": value} if isinstance(value, str) else {}


def _as_text(value: object) -> str | list[str]:
    """Converts a name or a list of names to text, since YAML reads a name such as 01 as a number."""
    if isinstance(value, list) and value:
        return [str(entry) for entry in value]
    return str(value)


def prefer(things: list[Thing], condition: Callable[[Thing], object]) -> list[Thing]:
    """Gives the things that meet a condition, or all of them if none does."""
    return [thing for thing in things if condition(thing)] or things


def nearest_the_top(items: list[Item]) -> list[Item]:
    """Gives the items that lie the fewest folders deep."""
    least_depth = min((item.depth for item in items), default=0)
    return [item for item in items if item.depth == least_depth]


def containers_with(items: Iterable[Item], role: str, wanted: str | None = None) -> list[Item]:
    """Gives the containers with a stream of this role, and prefers those with the wanted one. Videos do not count."""
    containers = [item for item in items if item.kind != "video" and candidates(item.streams, role)]
    return prefer(containers, lambda item: candidates(item.streams, role, wanted))


def candidates_in(items: Iterable[Item], role: str, wanted: str | None = None) -> list[SensorCandidate]:
    """Gives a candidate for each stream of this role in the items.

    An item without such a stream is a candidate as a whole. If it cannot serve, its reader will say why.
    """
    found = []
    for item in items:
        streams = [] if item.kind == "video" else candidates(item.streams, role, wanted)
        if streams:
            found += [SensorCandidate(item, stream) for stream in streams]
        else:
            found.append(SensorCandidate(item))
    return found


def first_match(folder: Path, *patterns: str) -> str | None:
    """Gives the first path in a folder that matches the first pattern with any match, relative to that folder."""
    for pattern in patterns:
        for path in sorted(folder.glob(pattern)):
            if not is_junk(path.name):
                return path.relative_to(folder).as_posix()
    return None


def listed_paths(items: list[Item]) -> str:
    """Joins the paths of the first few items for a message."""
    return ", ".join(item.path for item in items[:_MOST_LISTED_PATHS])
