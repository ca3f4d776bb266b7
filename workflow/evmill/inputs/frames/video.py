"""Reads video files through FFmpeg. A damaged frame keeps its number, and a trimmed file's hidden ones have none.

A video is stored in packets, which usually decode to one frame each. A frame's `pts` is the time at which it is
shown, in ticks of its track's time base. Packets may be stored in another order than that.
"""

import re
from bisect import bisect_right, insort
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import dropwhile, islice
from pathlib import Path
from typing import Any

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
_SEEK_LEAD_FRAMES = 16
"""A seek aims this many frames early, since a frame shown just before a key frame may be stored after it."""
_SEEKABLE_FORMATS = {"mp4", "matroska"}
_DEFAULT_RATE_HZ = 25
"""The frame rate of a video for which FFmpeg can guess none."""


@dataclass(frozen=True)
class VideoFrames:
    """The times and sizes of all frames of one video file."""

    t_us: Array
    """The time of each frame, on the container's clock."""
    sizes: list[Size | None]
    """None marks a frame that does not decode, that the decoder had to patch up, or that is built on such a one."""
    lost: int
    """The number of faults that have no frame's place: before the first frame, or in the container."""
    period_us: int
    """The usual time from one frame to the next."""


@dataclass(frozen=True)
class _Hole:
    """Takes the place of a frame that does not decode."""

    pts: int | None


class _DamageTracker:
    """Follows a fault in a video to the next key frame, since the frames between are built on the faulty one."""

    def __init__(self) -> None:
        self._is_broken = False
        self._broken_pts: set[int] = set()
        av.logging.set_level(av.logging.ERROR)
        av.logging.set_skip_repeated(False)

    def decode(self, packet: Any) -> list[Any]:
        """Decodes a packet, and remembers whether it is damaged or built on one that is."""
        is_jpeg = packet.stream.codec_context.name == "mjpeg"
        stands_alone = packet.is_keyframe or is_jpeg
        inherits_damage = self._is_broken and not stands_alone

        self._is_broken = True  # stays so if decoding raises
        with av.logging.Capture(local=False) as logged:
            frames = list(packet.decode())

        self._is_broken = inherits_damage or any(_FAULT.search(message) for _, _, message in logged)
        if not self._is_broken and is_jpeg and packet.size > 0:
            self._is_broken = is_damaged_jpeg(bytes(packet))
        if self._is_broken and packet.pts is not None:
            self._broken_pts.add(packet.pts)
        return frames

    def is_damaged(self, frame: Any) -> bool:
        """Tells whether a decoded frame is damaged. One without a time stamp is judged by the latest packet."""
        if frame.is_corrupt:
            return True
        if frame.pts is None:
            return self._is_broken
        return frame.pts in self._broken_pts


def streams(path: Path) -> list[Stream]:
    """Lists the tracks of a video file."""
    with _open(path) as container:
        return _tracks(container)


def stated_size(path: Path, stream: str | None) -> Size:
    """Gives the width and the height in a video's header."""
    with _open(path) as container:
        track = _chosen_track(path, container, stream)
        return track.width, track.height


def list_frames(path: Path, stream: str | None) -> VideoFrames:
    """Decodes a whole video to find each frame's time and size, and which frames are damaged."""
    times_s: list[Any] = []  # exact fractions
    sizes: list[Size | None] = []
    lost = 0
    with _open(path) as container:
        track = _chosen_track(path, container, stream)
        period_s = 1 / (track.guessed_rate or _DEFAULT_RATE_HZ)
        damage = _DamageTracker()
        for frame in _decoded(container, track, damage):
            if frame is None:
                lost += 1
                continue
            if frame.pts is not None:
                times_s.append(frame.pts * track.time_base)
            else:
                times_s.append(times_s[-1] + period_s if times_s else 0)
            is_damaged = isinstance(frame, _Hole) or damage.is_damaged(frame)
            sizes.append(None if is_damaged else (frame.width, frame.height))
        is_avi = container.format.name == "avi"

    if is_avi:
        # AVI times only its packets, and FFmpeg's guess at the frames' times can be out of order.
        packet_times_s = _packet_times_s(path, stream)
        if len(packet_times_s) == len(times_s):
            times_s = packet_times_s

    t_us = np.array([round(time_s * 10**6) for time_s in times_s], np.int64)
    return VideoFrames(t_us, sizes, lost, period_us=round(period_s * 10**6))


def lazy_frames(path: Path, stream: str | None, is_upright: bool, first: int = 0) -> Iterator[Callable[[], Array]]:
    """Gives a call for each frame's BGR pixels, from number `first` on. It seeks only where that is safe."""
    all_pts = _pts_for_seeking(path, stream, path.stat().st_mtime_ns) if first else []
    with _open(path) as container:
        track = _chosen_track(path, container, stream)
        frames: Iterator[Any] = (frame for frame in _decoded(container, track) if frame is not None)
        if first < len(all_pts):
            seek_index = max(first - _SEEK_LEAD_FRAMES, 0)
            container.seek(all_pts[seek_index], stream=track)
            frames = dropwhile(lambda frame: frame.pts < all_pts[first], frames)
        else:
            frames = islice(frames, first, None)

        for frame in frames:
            yield partial(_bgr_pixels, frame, is_upright)


def _bgr_pixels(frame: Any, is_upright: bool) -> Array:
    """Converts a decoded frame to BGR. With `is_upright`, it is turned as players turn it."""
    bgr: Array = frame.to_ndarray(format="bgr24")
    return np.rot90(bgr, round(frame.rotation / 90)) if is_upright else bgr


@lru_cache(4)
def _pts_for_seeking(path: Path, stream: str | None, changed_ns: int) -> list[int]:
    """Gives each frame's time stamp if every packet is one shown frame, and otherwise none. It decodes nothing.

    `changed_ns` is only there to renew the cache when the file changes.
    """
    stored_pts: list[int] = []
    with _open(path) as container:
        if _SEEKABLE_FORMATS.isdisjoint(container.format.name.split(",")):
            return []
        for packet in container.demux(_chosen_track(path, container, stream)):
            if not packet.size:
                continue
            starts_without_key_frame = not stored_pts and not packet.is_keyframe
            if packet.pts is None or packet.is_discard or starts_without_key_frame:
                return []
            stored_pts.append(packet.pts)

    shown_pts = sorted(set(stored_pts))
    are_distinct = len(shown_pts) == len(stored_pts)
    is_key_frame_shown_first = shown_pts[:1] == stored_pts[:1]
    return shown_pts if are_distinct and is_key_frame_shown_first else []


def _packet_times_s(path: Path, stream: str | None) -> list[Any]:
    """Gives the time of each packet in the order of storage, as an exact fraction."""
    with _open(path) as container:
        track = _chosen_track(path, container, stream)
        return [packet.dts * track.time_base for packet in container.demux(track) if packet.size]


def _tracks(container: Any) -> list[Stream]:
    """Lists an open file's tracks. FFmpeg counts a cover picture as a video, which here it is not."""
    tracks = []
    for track in container.streams:
        is_cover = bool(track.disposition & av.stream.Disposition.attached_pic)
        role = "frames" if track.type == "video" and not is_cover else "other"
        tracks.append(Stream(str(track.index), role, track.type, track.frames))
    return tracks


def _chosen_track(path: Path, container: Any, stream: str | None) -> Any:
    """Gives the track that `stream` names, or else the first video track, which is what players show."""
    offered = _tracks(container)
    first_video = next((track.name for track in offered if track.role == "frames"), None)
    chosen = choose(path, offered, "frames", stream or first_video)

    track = container.streams[int(chosen.name)]
    if track.codec_context is None:
        raise EvmillError(f"{path}: FFmpeg has no decoder for its video. Save its frames to a folder.")
    return track


def _decoded(container: Any, track: Any, damage: _DamageTracker | None = None) -> Iterator[Any]:
    """Gives the frames and holes in the order of showing, and None for each fault that has no frame's place.

    After a packet that does not decode, the decoder may skip more without a word, up to the next key frame. So each
    of those packets gets a hole, which is withdrawn if its frame does come.
    """
    holes: list[_Hole] = []
    has_begun = False
    may_skip = False
    try:
        for packet in container.demux(track):
            if packet.is_keyframe:
                may_skip = False
            try:
                frames = damage.decode(packet) if damage else packet.decode()
            except av.FFmpegError:
                frames = []
                may_skip = has_begun
                if not has_begun:
                    yield None

            if may_skip and _may_be_skipped(packet, frames):
                insort(holes, _Hole(packet.pts), key=_showing_order)
            for frame in frames:
                yield from _pop_holes_before(frame, holes)
                has_begun = True
                yield frame
    except av.FFmpegError:
        yield None
    yield from holes


def _may_be_skipped(packet: Any, frames: list[Any]) -> bool:
    """Tells whether a packet holds a frame for showing that may not be among the `frames` that decoding it gave."""
    if not packet.size or packet.is_discard:
        return False
    return packet.pts is not None or not frames


def _pop_holes_before(frame: Any, holes: list[_Hole]) -> list[_Hole]:
    """Removes the holes up to a frame from the sorted list, and gives those that the frame itself does not fill."""
    count = bisect_right(holes, _showing_order(frame), key=_showing_order)
    due = holes[:count]
    del holes[:count]
    return [hole for hole in due if hole.pts is None or hole.pts != frame.pts]


def _showing_order(frame: Any) -> int:
    return int(frame.pts or 0)


@contextmanager
def _open(path: Path) -> Iterator[Any]:
    """Opens a video. FFmpeg may read only local files, since a playlist could name any address."""
    try:
        container = av.open(str(path.resolve()), metadata_errors="replace", options={"protocol_whitelist": "file"})
    except av.FFmpegError as error:
        raise EvmillError(
            f"{path}: the video is cut or damaged, or its recording was never finished ({error.strerror}). "
            "Copy it again, or save its frames to a folder."
        ) from None
    with container:
        yield container
