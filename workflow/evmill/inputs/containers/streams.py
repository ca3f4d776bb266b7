"""The streams of a bag, a video, an AEDAT 4 or an HDF5 file, and how to choose among them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from evmill.errors import EvmillError
from evmill.parts import Located

MAX_HEADER_BYTES = 4 << 20

_NO_CAMERA_WORDS = {"rendering", "render", "renderer", "debug", "preview", "visualization", "overlay", "accumulator"}
_PROCESSED_WORDS = {"rect", "rectified", "undistorted", "mono", "color", "resized"}


class MissingStreamError(EvmillError):
    """The file is sound, but holds nothing of the kind that was asked for."""


class CutFileError(EvmillError):
    """The file is good up to a point. The reader has yielded all that came before it."""


@dataclass(frozen=True)
class Stream:
    name: str
    role: str
    """events, frames, lidar, imu, gnss or triggers; calibration, poses, depth, packets or log; else other."""
    kind: str = ""
    """Its type, as the file names it."""
    count: int = 0
    """Its messages or rows; 0 where the file does not say."""
    camera: str = ""
    """The device that recorded it, where the file says."""

    @property
    def title(self) -> str:
        return f"{self.name} ({self.camera})" if self.camera else self.name


def words_of(name: str) -> set[str]:
    return set(re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def candidates(streams: Sequence[Stream], role: str, wanted: str | None = None) -> list[Stream]:
    """The streams that `wanted` may mean: a whole name, a camera, or a run of a name's parts, such as `left`."""
    offered = [stream for stream in streams if stream.role == role]
    if wanted is not None:
        if exact := [stream for stream in offered if stream.name == wanted]:
            return exact
        part = f"/{wanted.strip('/')}/"
        offered = [stream for stream in offered if stream.camera == wanted or part in f"/{stream.name}/"]
    return _originals(offered) if role == "frames" else offered


def choose(path: Located, streams: Sequence[Stream], role: str, wanted: str | None, section: str = "") -> Stream:
    """`section` is the key of sequence.yaml that makes the choice, where it is not named after the role."""
    found, section = candidates(streams, role, wanted), section or role
    if len(found) == 1:
        return found[0]
    offered = found or [stream for stream in streams if stream.role == role]
    if not offered:
        others = [f"{stream.name} ({stream.kind})" for stream in streams if stream.role != "log" and stream.kind]
        held = f", only {_listed(others)}" if others else ""
        raise MissingStreamError(
            f"{path}: it holds no {role} that evmill reads{held}. Point `{section}: {{path: ...}}` at the file that "
            f"does, or set `{section}: none`."
        )
    missing = "" if found else f", and none in `{wanted}`"
    raise EvmillError(
        f"{path}: it holds {role} in {_listed([stream.title for stream in offered])}{missing}. "
        f"Choose one with `{section}: {{stream: {offered[0].name}}}` in sequence.yaml."
    )


def nearest(offered: Sequence[Stream], to: Stream) -> Stream:
    """The stream of the same camera, or else with most of its name in common; of equals, the first."""
    parts = set(to.name.split("/"))
    return max(offered, key=lambda stream: (stream.camera == to.camera, len(parts & set(stream.name.split("/")))))


def companions(streams: Sequence[Stream], events: Stream) -> list[Stream]:
    """The triggers, IMU and GNSS that are read with a camera's events. Another event camera's are never among them."""
    cameras = [stream for stream in streams if stream.role == "events"]
    own = [stream for stream in streams if nearest([events, *cameras], stream) == events]
    chosen = []
    for role in ("triggers", "imu", "gnss"):
        if offered := candidates(own, role):
            chosen.append(nearest(offered, events))
    return chosen


def _originals(images: list[Stream]) -> list[Stream]:
    """Without the copies and drawings that other nodes publish beside a camera's own images."""
    names = {stream.name for stream in images}
    raw_parents = {name.partition("/image_raw")[0] for name in names if "/image_raw" in name}

    def is_derived(stream: Stream) -> bool:
        parent, _, leaf = stream.name.removesuffix("/compressed").rpartition("/")
        is_processed = parent in raw_parents and leaf != "image_raw" and bool(words_of(leaf) & _PROCESSED_WORDS)
        is_copy = stream.name.endswith("/compressed") and stream.name.removesuffix("/compressed") in names
        return is_processed or is_copy or bool(words_of(stream.name) & _NO_CAMERA_WORDS)

    return [stream for stream in images if not is_derived(stream)] or images


def _listed(names: list[str], most: int = 8) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more
