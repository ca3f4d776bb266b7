"""The edits that can be undone. They are files in the clone's own state folder, and so outlast a restart."""

import json
import secrets
import time
from dataclasses import dataclass
from pathlib import Path

from evmill.inputs.boxes.corrections_file import Correction, dump_corrections, parse_corrections
from evmill.layout import STATE, write_atomically

_FOLDER = STATE / "review" / "history"
_KEPT_EDITS = 2000


@dataclass(frozen=True)
class Change:
    """What one edit did to a sequence's corrections."""

    sequence: str
    frame: int
    """The one that was on show."""
    before: list[Correction]
    after: list[Correction]
    was_audited: bool | None = None
    """In an audit, whether the sample had been accepted before the edit."""


class EditHistory:
    """A tab undoes its own edits, and then those that were made before this server started."""

    def __init__(self) -> None:
        _FOLDER.mkdir(parents=True, exist_ok=True)
        earlier = sorted(_FOLDER.glob("*.json"))
        for path in earlier[:-_KEPT_EDITS]:
            path.unlink(missing_ok=True)
        self._earlier = earlier[-_KEPT_EDITS:]
        self._by_tab: dict[str, list[Path]] = {}

    def add(self, tab: str, change: Change) -> None:
        """Notes an edit before it is stored, so that no kill leaves a stored edit without its undo."""
        path = _FOLDER / f"{time.time_ns():020d}-{secrets.token_hex(4)}.json"
        lines = {"before": dump_corrections(change.before), "after": dump_corrections(change.after)}
        write_atomically(path, json.dumps(vars(change) | lines))
        self._by_tab.setdefault(tab, []).append(path)

    def last(self, tab: str, is_audit: bool) -> tuple[Path, Change] | None:
        """Gives the edit that a tab would undo. Deleting its file takes it out of the history."""
        for path in reversed([*self._earlier, *self._by_tab.get(tab, [])]):
            if not path.exists():
                continue
            content = json.loads(path.read_bytes())
            if (content["was_audited"] is not None) == is_audit:
                sides = {side: parse_corrections(content[side].encode(), path) for side in ("before", "after")}
                return path, Change(**content | sides)
        return None
