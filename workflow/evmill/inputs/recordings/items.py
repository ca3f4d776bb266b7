"""Describes one entry of a folder's survey: a file, or a series of like files."""

import re
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from evmill.inputs.containers.streams import Stream, words_of


@dataclass(frozen=True)
class Item:
    """A file, or the like files of a folder, with the kind of data in it.

    These kinds hold a sensor's recording:

    - `bag`: a ROS bag, and `container`: an AEDAT 4 or HDF5 file
    - `events`: a file or a series of files that reads as events
    - `table`: a file with the columns of events, which has faults or needs a setting
    - `video`, `images` and `sweeps`: a video, a series of images, and a series of point clouds
    - `capture`: network packets, as a LiDAR sends them

    These accompany one:

    - `times`: a list of times; `image times` also names the images, and `spans` gives their exposures
    - `poses`, `imu`, `gnss` and `labels`
    - `calibration`: a calibration of a rig, and `cameras`: one that does not say which camera is which

    The rest are a single `image` or `sweep`, an `aid` such as an index beside a recording, many `files` that were not
    opened, and `unknown`.
    """

    path: str
    """The path from the sequence's folder, which is itself `.`. A series has its folder's path, or a pattern."""
    kind: str
    count: int = 0
    """The number of its files, frames or rows."""
    streams: tuple[Stream, ...] = ()
    span: int | None = None
    """The number of files that a numbered series would have without its gaps."""
    fault: str = ""
    """The whole message that says why it cannot be read, if it cannot."""
    span_ns: tuple[int, int] = (0, 0)
    """The start and the end of a bag's recording."""
    has_mount: bool = False
    """True if a bag's own transforms tie its LiDAR to a camera."""

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    @property
    def parent(self) -> str:
        return self.path.rpartition("/")[0] or "."

    @property
    def depth(self) -> int:
        """The number of folders between the sequence's folder and the item."""
        return self.path.count("/")

    @property
    def is_at_top(self) -> bool:
        """Tells whether it lies in the sequence's folder itself."""
        return self.parent == "."

    @property
    def suffix(self) -> str:
        return Path(self.path).suffix.lower()

    @property
    def words(self) -> set[str]:
        """The lower-case words of its path, without the suffix."""
        return words_of(self.path.removesuffix(Path(self.path).suffix))

    def as_json(self) -> dict[str, Any]:
        return asdict(self)

    @staticmethod
    def from_json(content: dict[str, Any]) -> "Item":
        """Rebuilds an item from `as_json`'s mapping, whose tuples JSON may have turned into lists."""
        fields = dict(content)
        fields["streams"] = tuple(Stream(**stream) for stream in content["streams"])
        fields["span_ns"] = tuple(content["span_ns"])
        return Item(**fields)


def differ_only_in_digits(names: Iterable[str]) -> bool:
    """Tells whether file names are those of one numbered series."""
    without_digits = {re.sub(r"\d", "", name) for name in names}
    return len(without_digits) == 1
