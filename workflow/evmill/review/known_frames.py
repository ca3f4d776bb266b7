"""Remembers the hashes of a recording's frames, so that opening a review need not decode every corrected one again."""

import json
from contextlib import suppress

from evmill.inputs.boxes.corrections_file import SeenPicture
from evmill.layout import STATE


class KnownFrames(dict[int, SeenPicture]):
    """Maps frame numbers to their pictures' hashes, and appends each new entry to a file.

    `key` is that of the job that listed the frames, and so changes with them. The files of other keys are deleted.
    """

    def __init__(self, sequence: str, key: str) -> None:
        self._path = STATE / "review" / "frames" / sequence / f"{key}.jsonl"
        self._path.parent.mkdir(parents=True, exist_ok=True)
        for other in set(self._path.parent.iterdir()) - {self._path}:
            other.unlink(missing_ok=True)

        self._path.touch()
        for line in self._path.read_bytes().splitlines():
            with suppress(ValueError):  # a kill has cut this line
                frame, seen = json.loads(line)
                super().__setitem__(frame, SeenPicture.from_json(seen))

    def __setitem__(self, frame: int, seen: SeenPicture) -> None:
        super().__setitem__(frame, seen)
        with self._path.open("a") as file:
            file.write(f"\n{json.dumps([frame, seen.as_json()])}")  # a line that was cut does not spoil this one
