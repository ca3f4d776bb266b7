"""What this clone remembers of its folders. Without it evmill hashes more, and asks more often."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

from evmill.layout import STATE, write_atomically

_FOLDER = STATE / "records"


class Memory(dict[str, Any]):
    def __init__(self, topic: str) -> None:
        self._path = _FOLDER / f"{hashlib.sha256(os.fsencode(topic)).hexdigest()[:20]}.json"
        try:
            self._stored = self._path.read_text(encoding="utf-8")
            super().__init__(json.loads(self._stored))
        except (OSError, ValueError, TypeError):
            self._stored = "{}"

    def save(self) -> None:
        if (text := json.dumps(self)) != self._stored and os.access(Path(), os.W_OK):
            write_atomically(self._path, text)
            self._stored = text
