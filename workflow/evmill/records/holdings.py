"""What this clone holds of the project."""

import time
from collections.abc import Callable
from pathlib import Path

from evmill.engine.digests import Digests
from evmill.errors import EvmillError
from evmill.layout import RAW
from evmill.records.cache import Cache
from evmill.records.history import stage
from evmill.records.remotes import Remotes
from evmill.records.settings import dvc_settings, is_migrated
from evmill.records.sources import Source, Sources, State
from evmill.records.versions import Versions

_USABLE = (State.CURRENT, State.NEW, State.EDITED)


class Holdings:
    def __init__(self, digests: Digests, tell: Callable[[str], None] = lambda text: None) -> None:
        self.digests, self.tell = digests, tell
        self.opened_ns = time.time_ns()
        self.is_migrated = is_migrated()
        self.cache = Cache(digests)
        self.remotes = Remotes(self.cache)
        self.sources = Sources(digests, self.cache, self.remotes)
        self.versions = Versions(digests, self.cache, self.remotes)
        self.raw: dict[str, Source] = {}
        """By sequence."""
        self.faults: dict[str, str] = {}
        """By sequence: why its raw folder cannot be used, and cannot be done without."""
        self.warnings = self.sources.warnings

    def survey(self) -> None:
        """Compares each raw folder with its pointer, and changes neither."""
        self.raw, self.faults = {}, {}
        for path in self.sources.raw_paths():
            self.look(Path(path).name)

    def look(self, name: str) -> None:
        self.faults.pop(name, None)
        try:
            source = self.raw[name] = self.sources.look(f"{RAW}/{name}")
        except EvmillError as error:
            self.faults[name] = str(error)
        except OSError as error:
            self.faults[name] = f"{error.filename}: {error.strerror}."
        else:
            if source.state in (State.DAMAGED, State.DIVERGED):
                self.faults[name] = source.sentence

    def catch_up(self) -> None:
        """Follows what others did to the raw folders that are here: their renames, and their mends."""
        absent = {
            source.recorded.md5: source for source in self.having(State.ELSEWHERE, State.MISSING) if source.recorded
        }
        for left in self.having(State.LEFT_BEHIND):
            renamed = absent.pop(left.md5 or "", None)
            if renamed and not (Path(renamed.path).exists() or Path(renamed.path).is_symlink()):
                self.sources.move(left.path, renamed.path)
                self.warnings.append(f"{left.path} is now {renamed.path}, as git has it.")
                del self.raw[left.name]
                self.look(renamed.name)
        for source in self.having(State.BEHIND):
            self.tell(f"Fetching {source.path}")
            try:
                self.sources.fetch(source)
            except EvmillError as error:
                self.faults[source.name] = f"{source.path} is behind git, and is left as it is. {error}"
            else:
                self.look(source.name)

    def need_file(self, path: Path) -> None:
        """Makes sure that a file with a pointer of its own, such as weights, is not older than git's."""
        if Path(f"{path}.dvc").is_file() and not path.is_absolute():
            source = self.sources.look(str(path))
            if source.state in (State.DAMAGED, State.DIVERGED):
                raise EvmillError(source.sentence)
            if source.state not in _USABLE:
                self.sources.fetch(source)

    def having(self, *states: State) -> list[Source]:
        return [source for source in self.raw.values() if source.state in states]

    def has_raw(self, name: str) -> bool:
        """Also true of a sequence that needs none, as a simulated one."""
        return name not in self.raw or self.raw[name].state in _USABLE

    def forget_missing(self) -> None:
        """Once the user has been told, a deleted folder counts as one that is not fetched."""
        for source in self.having(State.MISSING):
            self.sources.forget(source.path)

    def save(self, has_planned: bool = True) -> None:
        self.sources.save()
        self.versions.save()
        self.digests.save(is_complete=has_planned)

    def stage(self, *others: Path) -> None:
        """Hands the pointers that changed to git, where DVC is set to do so with its own."""
        paths = [*self.sources.changed, *self.versions.changed, *others]
        if paths and dvc_settings()["core"].get("autostage"):
            stage(paths)
        self.sources.changed.clear()
        self.versions.changed.clear()
