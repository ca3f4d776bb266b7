"""The streams of a bag, a video, an AEDAT 4 or an HDF5 file, and how to choose among them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from evmill.errors import EvmillError
from evmill.parts import Located

MAX_HEADER_BYTES = 4 << 20
"""A file whose header claims or seems to be longer than this counts as damaged."""

_NO_CAMERA_WORDS = {"rendering", "render", "renderer", "debug", "preview", "visualization", "overlay", "accumulator"}
"""An image topic with one of these words holds drawings, and not a camera's frames."""
_PROCESSED_WORDS = {"rect", "rectified", "undistorted", "mono", "color", "resized"}
"""An image topic with one of these words, beside an `image_raw`, is made from that one."""
_MOST_LISTED = 8
"""A message names this many streams, and counts the rest."""


class MissingStreamError(EvmillError):
    """The file is sound, but holds nothing of the kind that was asked for."""


class CutFileError(EvmillError):
    """The file is good up to a point. The reader has yielded all that came before it."""


@dataclass(frozen=True)
class Stream:
    """One kind of data in a file, such as a bag's topic or an HDF5 dataset."""

    name: str
    role: str
    """One of events, frames, lidar, imu, gnss, triggers, calibration, poses, depth, packets, log and other."""
    kind: str = ""
    """Its type, as the file names it."""
    count: int = 0
    """The number of its messages or rows, or 0 where the file does not say."""
    camera: str = ""
    """The device that recorded it, where the file says."""

    @property
    def title(self) -> str:
        """Gives the name for messages, with the camera if that is known."""
        return f"{self.name} ({self.camera})" if self.camera else self.name


def check_header_length(path: Path, length_bytes: int) -> None:
    """Refuses a file whose text header has not ended after `MAX_HEADER_BYTES`."""
    if length_bytes > MAX_HEADER_BYTES:
        raise EvmillError(f"{path}: its header is over {MAX_HEADER_BYTES >> 20} MB long, so the file is damaged.")


def words_of(name: str) -> set[str]:
    """Gives the words of a name in lower case. They are parted by any other character, or as in camelCase."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return set(re.findall(r"[a-z]+", spaced.lower()))


def candidates(streams: Sequence[Stream], role: str, wanted: str | None = None) -> list[Stream]:
    """Gives the streams of a role that `wanted` may mean: a whole name, a camera, or part of a path, such as `left`."""
    offered = _with_role(streams, role)
    if wanted is not None:
        exact = [stream for stream in offered if stream.name == wanted]
        if exact:
            return exact
        offered = [stream for stream in offered if _answers_to(stream, wanted)]
    return _original_images(offered) if role == "frames" else offered


def choose(path: Located, streams: Sequence[Stream], role: str, wanted: str | None, section: str = "") -> Stream:
    """Gives the one stream of a role that `wanted` means, or raises an error that says what there is to choose from.

    `section` is the key of sequence.yaml that makes the choice, where it is not named after the role.
    """
    found = candidates(streams, role, wanted)
    if len(found) == 1:
        return found[0]

    section = section or role
    offered = found or _with_role(streams, role)
    if not offered:
        others = [f"{stream.name} ({stream.kind})" for stream in streams if stream.role != "log" and stream.kind]
        held = f", only {_listed(others)}" if others else ""
        raise MissingStreamError(
            f"{path}: it holds no {role} that evmill reads{held}. Point `{section}: {{path: ...}}` at the file that "
            f"does, or set `{section}: none`."
        )

    titles = _listed([stream.title for stream in offered])
    missing = "" if found else f", and none in `{wanted}`"
    raise EvmillError(
        f"{path}: it holds {role} in {titles}{missing}. "
        f"Choose one with `{section}: {{stream: {offered[0].name}}}` in sequence.yaml."
    )


def companions(streams: Sequence[Stream], events: Stream) -> list[Stream]:
    """Gives the triggers, IMU and GNSS that are read with a camera's events. Another event camera's are left out."""
    # The chosen camera comes first, so it gets each stream that is no nearer to another.
    cameras = [events, *_with_role(streams, "events")]
    own = [stream for stream in streams if _nearest(cameras, stream) == events]

    chosen = []
    for role in ("triggers", "imu", "gnss"):
        if offered := candidates(own, role):
            chosen.append(_nearest(offered, events))
    return chosen


def _with_role(streams: Sequence[Stream], role: str) -> list[Stream]:
    return [stream for stream in streams if stream.role == role]


def _answers_to(stream: Stream, wanted: str) -> bool:
    """Tells whether `wanted` is the stream's camera, or whole parts of its path."""
    parts = wanted.strip("/")
    return stream.camera == wanted or f"/{parts}/" in f"/{stream.name}/"


def _nearest(offered: Sequence[Stream], target: Stream) -> Stream:
    """Gives the stream of the target's camera, or else with most of its path in common. Of equals, the first wins."""
    target_parts = set(target.name.split("/"))

    def nearness(stream: Stream) -> tuple[bool, int]:
        shared_parts = target_parts & set(stream.name.split("/"))
        return stream.camera == target.camera, len(shared_parts)

    return max(offered, key=nearness)


def _original_images(images: list[Stream]) -> list[Stream]:
    """Drops the copies and drawings that other nodes publish beside a camera's own images, unless all are such."""
    names = {stream.name for stream in images}
    raw_parents = {name.partition("/image_raw")[0] for name in names if "/image_raw" in name}

    def is_derived(stream: Stream) -> bool:
        plain_name = stream.name.removesuffix("/compressed")
        is_copy = plain_name != stream.name and plain_name in names
        is_drawing = bool(words_of(stream.name) & _NO_CAMERA_WORDS)

        parent, _, leaf = plain_name.rpartition("/")
        is_processed = parent in raw_parents and bool(words_of(leaf) & _PROCESSED_WORDS)
        return is_copy or is_drawing or is_processed

    originals = [stream for stream in images if not is_derived(stream)]
    return originals or images


def _listed(names: list[str]) -> str:
    """Joins the first few names with commas, and counts the rest."""
    text = ", ".join(names[:_MOST_LISTED])
    if len(names) > _MOST_LISTED:
        text += f" and {len(names) - _MOST_LISTED} more"
    return text
