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
"""A server that starts deletes all but this many of the latest edits, so that the folder stays small."""


@dataclass(frozen=True)
class EditRecord:
    """Holds the corrections of the frames that one edit changed, as they were before it and after it."""

    sequence: str
    frame: int
    """The frame that was on show."""
    before: list[Correction]
    after: list[Correction]
    was_audited: bool | None = None
    """Says whether the audit's sample had been accepted before the edit. It is None outside an audit."""


class EditHistory:
    """Keeps a file for each edit. A tab undoes its own edits, and then those made before this server started."""

    def __init__(self) -> None:
        _FOLDER.mkdir(parents=True, exist_ok=True)
        earlier = sorted(_FOLDER.glob("*.json"))
        for path in earlier[:-_KEPT_EDITS]:
            path.unlink(missing_ok=True)
        self._earlier = earlier[-_KEPT_EDITS:]
        self._by_tab: dict[str, list[Path]] = {}

    def add(self, tab: str, record: EditRecord) -> None:
        """Notes an edit before it is stored, so that no kill leaves a stored edit without its undo."""
        path = _FOLDER / f"{time.time_ns():020d}-{secrets.token_hex(4)}.json"
        content = vars(record) | {"before": dump_corrections(record.before), "after": dump_corrections(record.after)}
        write_atomically(path, json.dumps(content))
        self._by_tab.setdefault(tab, []).append(path)

    def last(self, tab: str, is_audit: bool) -> tuple[Path, EditRecord] | None:
        """Gives the edit that a tab would undo. Deleting its file takes it out of the history."""
        for path in reversed([*self._earlier, *self._by_tab.get(tab, [])]):
            if not path.exists():
                continue
            content = json.loads(path.read_bytes())
            is_of_audit = content["was_audited"] is not None
            if is_of_audit == is_audit:
                content["before"] = parse_corrections(content["before"].encode(), path)
                content["after"] = parse_corrections(content["after"].encode(), path)
                return path, EditRecord(**content)
        return None
