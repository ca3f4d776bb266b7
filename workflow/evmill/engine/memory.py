"""Small JSON files in which a clone remembers things between commands. Without them evmill works more, or asks."""

import hashlib
import json
import os
from typing import Any

from evmill.layout import STATE, write_atomically


class SavedCache(dict[str, Any]):
    """A dictionary that is loaded from the file of its topic, and written back by `save`."""

    def __init__(self, topic: str) -> None:
        name = hashlib.sha256(os.fsencode(topic)).hexdigest()[:20]
        self._path = STATE / "records" / f"{name}.json"
        try:
            self._stored = self._path.read_text(encoding="utf-8")
            super().__init__(json.loads(self._stored))
        except (OSError, ValueError, TypeError):
            self._stored = "{}"

    def save(self) -> None:
        text = json.dumps(self)
        if text != self._stored and os.access(".", os.W_OK):
            write_atomically(self._path, text)
            self._stored = text

    def keep_only(self, keys: set[str]) -> None:
        for key in self.keys() - keys:
            del self[key]
