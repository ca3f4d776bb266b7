"""Video files, through FFmpeg. A damaged frame keeps its number, and a trimmed file's hidden ones have none."""

import re
from bisect import bisect_right, insort
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import dropwhile, islice
from pathlib import Path
from typing import Any, BinaryIO

import av
import numpy as np

from evmill.arrays import Array, Size
from evmill.errors import EvmillError
from evmill.inputs.containers.streams import Stream, choose
from evmill.inputs.frames.jpeg_damage import is_damaged_jpeg

_FAULT = re.compile(
    r"error while decoding|error at mb|slice overlaps|damaged|crc mismatch|outside the valid range", re.IGNORECASE
)
"""FFmpeg's words for damaged pixels. It also logs harmless things as errors, such as a camera's odd metadata."""
_SEEK_LEAD = 16
"""A seek aims this many frames early, since a frame shown just before a key frame may be stored after it."""


@dataclass(frozen=True)
class VideoFrames:
    t_us: Array
    """On the container's clock."""
    sizes: list[Size | None]
    """None for a frame that does not decode, that the decoder had to patch up, or that is built on such a one."""
    lost: int
    """The faults that have no frame's place: before the first frame, or in the container."""
    period_us: int


@dataclass(frozen=True)
class _Hole:
    """Takes the place of a frame that does not decode."""

    pts: int | None


def streams(path: Path) -> list[Stream]:
    with _open(path) as container:
        return _streams(container)


def stated_size(path: Path, stream: str | None) -> Size:
    with _open(path) as container:
        video = _chosen(path, container, stream)
        return video.width, video.height


def list_frames(path: Path, stream: str | None) -> VideoFrames:
    with _open(path) as container:
        video = _chosen(path, container, stream)
        period_s = 1 / (video.guessed_rate or 25)
        times_s, sizes, lost = [], list[Size | None](), 0
        damage = _Damage()
        for frame in _decoded(container, video, damage):
            if frame is None:
                lost += 1
                continue
            if frame.pts is not None:
                times_s.append(frame.pts * video.time_base)
            else:
                times_s.append(times_s[-1] + period_s if times_s else 0)
            sizes.append(None if isinstance(frame, _Hole) or damage.touches(frame) else (frame.width, frame.height))
        is_avi = container.format.name == "avi"
    if is_avi and len(packets_s := _packet_times_s(path, stream)) == len(times_s):
        times_s = packets_s  # AVI times only its packets, and FFmpeg's guess at the frames' times can be out of order
    return VideoFrames(
        np.array([round(time_s * 10**6) for time_s in times_s], np.int64), sizes, lost, round(period_s * 10**6)
    )


def lazy_frames(path: Path, stream: str | None, is_upright: bool, first: int = 0) -> Iterator[Callable[[], Array]]:
    """Gives a call for each frame's BGR pixels, from number `first` on. It seeks only where that is safe."""

    def pixels(frame: Any) -> Array:
        bgr: Array = frame.to_ndarray(format="bgr24")
        return np.rot90(bgr, round(frame.rotation / 90)) if is_upright else bgr

    stamps = _frame_stamps(path, stream, path.stat().st_mtime_ns) if first else []
    with _open(path) as container:
        video = _chosen(path, container, stream)
        frames: Iterator[Any] = (frame for frame in _decoded(container, video) if frame is not None)
        if first < len(stamps):
            container.seek(stamps[max(first - _SEEK_LEAD, 0)], stream=video)
            frames = dropwhile(lambda frame: frame.pts < stamps[first], frames)
        else:
            frames = islice(frames, first, None)
        for frame in frames:
            yield partial(pixels, frame)


@lru_cache(4)
def _frame_stamps(path: Path, stream: str | None, changed_ns: int) -> list[int]:
    """Gives each frame's time stamp if every packet is one shown frame, and otherwise none. It decodes nothing."""
    with _open(path) as container:
        if not {"mp4", "matroska"} & set(container.format.name.split(",")):
            return []
        stamps: list[int] = []
        for packet in container.demux(_chosen(path, container, stream)):
            if not packet.size:
                continue
            if packet.pts is None or packet.is_discard or not (stamps or packet.is_keyframe):
                return []
            stamps.append(packet.pts)
    ordered = sorted(set(stamps))
    return ordered if len(ordered) == len(stamps) and ordered[:1] == stamps[:1] else []


def missing_bytes(path: Path) -> int:
    """How much shorter an MP4, Matroska or AVI file is than its outermost boxes say. Durations are only estimates."""
    file_bytes, position = path.stat().st_size, 0
    with path.open("rb") as file:
        head = file.read(12)
        length_of = _LENGTHS.get(head[:4]) or (_box_length if head[4:8] == b"ftyp" else None)
        while length_of and position < file_bytes:
            file.seek(position)
            if not (length := length_of(file)):
                return 0
            position += length
    return max(position - file_bytes, 0)


def _packet_times_s(path: Path, stream: str | None) -> list[Any]:
    with _open(path) as container:
        video = _chosen(path, container, stream)
        return [packet.dts * video.time_base for packet in container.demux(video) if packet.size]


def _box_length(file: BinaryIO) -> int:
    """Like the two below, gives 0 for an open-ended box, and for bytes that are none."""
    head = file.read(16)
    if head[4:8] not in (b"ftyp", b"moov", b"mdat", b"moof", b"free", b"skip", b"wide", b"uuid", b"sidx"):
        return 0
    length = int.from_bytes(head[:4])
    return int.from_bytes(head[8:]) if length == 1 else length


def _riff_length(file: BinaryIO) -> int:
    head = file.read(8)
    length = int.from_bytes(head[4:], "little")
    return 8 + length if head[:4] == b"RIFF" and length != 0xFFFFFFFF else 0


def _matroska_length(file: BinaryIO) -> int:
    head = file.read(12)
    if head[:4] not in (b"\x1a\x45\xdf\xa3", b"\x18\x53\x80\x67") or len(head) < 12:
        return 0
    width = 9 - head[4].bit_length()
    unknown = (1 << 7 * width) - 1
    length = int.from_bytes(head[4 : 4 + width]) & unknown
    return 0 if length == unknown else 4 + width + length


_LENGTHS = {b"RIFF": _riff_length, b"\x1a\x45\xdf\xa3": _matroska_length}


def _streams(container: Any) -> list[Stream]:
    found = []
    for stream in container.streams:
        is_cover = bool(stream.disposition & av.stream.Disposition.attached_pic)
        role = "frames" if stream.type == "video" and not is_cover else "other"
        found.append(Stream(str(stream.index), role, stream.type, stream.frames))
    return found


def _chosen(path: Path, container: Any, stream: str | None) -> Any:
    """Without a choice, the first video track, which is what players show."""
    offered = _streams(container)
    first = next((track.name for track in offered if track.role == "frames"), None)
    video = container.streams[int(choose(path, offered, "frames", stream or first).name)]
    if video.codec_context is None:
        raise EvmillError(f"{path}: FFmpeg has no decoder for its video. Save its frames to a folder.")
    return video


def _decoded(container: Any, video: Any, damage: "_Damage | None" = None) -> Iterator[Any]:
    """Gives the frames and holes in the order of showing, and None for each fault that has no frame's place.

    After a packet that does not decode, the decoder may skip more without a word, up to the next key frame.
    """
    awaited: list[_Hole] = []
    has_begun = may_skip = False
    try:
        for packet in container.demux(video):
            may_skip &= not packet.is_keyframe
            try:
                frames = damage.decode(packet) if damage else packet.decode()
            except av.FFmpegError:
                frames, may_skip = [], has_begun
                if not has_begun:
                    yield None
            if may_skip and packet.size and not packet.is_discard and (packet.pts is not None or not frames):
                insort(awaited, _Hole(packet.pts), key=_order)
            for frame in frames:
                due = bisect_right(awaited, _order(frame), key=_order)
                yield from (hole for hole in awaited[:due] if hole.pts is None or hole.pts != frame.pts)
                del awaited[:due]
                has_begun = True
                yield frame
    except av.FFmpegError:
        yield None
    yield from awaited


def _order(frame: Any) -> int:
    return int(frame.pts or 0)


class _Damage:
    """Follows a fault in a video to the next key frame, since the frames between are built on the faulty one."""

    def __init__(self) -> None:
        self._is_broken = False
        self._broken_pts: set[int] = set()
        av.logging.set_level(av.logging.ERROR)
        av.logging.set_skip_repeated(False)

    def decode(self, packet: Any) -> list[Any]:
        is_jpeg = packet.stream.codec_context.name == "mjpeg"
        was_broken = self._is_broken and not (packet.is_keyframe or is_jpeg)
        self._is_broken = True  # until it has decoded
        with av.logging.Capture(local=False) as logged:
            frames = list(packet.decode())
        is_faulty = any(_FAULT.search(message) for _, _, message in logged)
        self._is_broken = was_broken or is_faulty or (is_jpeg and packet.size > 0 and is_damaged_jpeg(bytes(packet)))
        if self._is_broken and packet.pts is not None:
            self._broken_pts.add(packet.pts)
        return frames

    def touches(self, frame: Any) -> bool:
        return bool(frame.is_corrupt or (self._is_broken if frame.pts is None else frame.pts in self._broken_pts))


@contextmanager
def _open(path: Path) -> Iterator[Any]:
    try:
        container = av.open(str(path.resolve()), metadata_errors="replace", options={"protocol_whitelist": "file"})
    except av.FFmpegError as error:
        raise EvmillError(
            f"{path}: the video is cut or damaged, or its recording was never finished ({error.strerror}). "
            "Copy it again, or save its frames to a folder."
        ) from None
    with container:
        yield container
