"""Knows what this clone holds of the project: raw folders, weights, and the recorded versions of its results."""

import os
import shlex
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from evmill.engine.hashes import FileHashes
from evmill.engine.lock import take_lock
from evmill.engine.memory import SavedCache
from evmill.errors import EvmillError
from evmill.layout import RAW
from evmill.versioning.folders import hide_from_dvc, is_foreign_link, keep_out_of_git
from evmill.versioning.history import refuse_conflicts
from evmill.versioning.migration import need_todays_layout
from evmill.versioning.sources import USABLE, Source, Sources, State, is_raw_folder
from evmill.versioning.store.pointers import Out, pointer_beside
from evmill.versioning.store.repository import Repository, dvc_folder
from evmill.versioning.versions import Versions

Tell = Callable[[str], None]
"""Shows the user what a command is busy with."""
RENAME = "rename"
"""The topic of the `SavedCache` that holds a rename while it is under way."""


class NotFetched(EvmillError):
    """A plan needs a file that a build would fetch, and this command may not."""


class Workspace:
    """Compares the clone with its pointers. Making one changes nothing; `changing` gives one that may be changed."""

    def __init__(self, tell: Tell = lambda text: None) -> None:
        self.tell = tell
        self.opened_ns = time.time_ns()
        self.hashes = FileHashes(lambda path: tell(f"Hashing {path}"))
        self.dvc = Repository(self.hashes)
        self.sources = Sources(self.hashes, self.dvc)
        self.versions = Versions(self.hashes, self.dvc)
        self.raw: dict[str, Source] = {}
        """The raw folder of each sequence, by its name."""
        self.faults: dict[str, str] = {}
        """The reason, by the sequence's name, why a raw folder can neither be used nor be done without."""
        self.warnings: list[str] = []
        self.is_planned = False
        """Every file that still matters has been looked at, so the hashes of the others can be forgotten."""
        for path in self.sources.raw_paths():
            self.look(Path(path).name)

    def look(self, name: str) -> None:
        """Compares a sequence's raw folder with its pointer."""
        self.faults.pop(name, None)
        self.raw.pop(name, None)
        try:
            source = self.sources.look(f"{RAW}/{name}")
        except EvmillError as error:
            self.faults[name] = str(error)
        except OSError as error:
            self.faults[name] = f"{error.filename}: {error.strerror}."
        else:
            self.raw[name] = source
            if source.state in (State.DAMAGED, State.DIVERGED):
                self.faults[name] = source.sentence

    def having(self, *states: State) -> list[Source]:
        """Lists the raw folders that are in any of these states."""
        return [source for source in self.raw.values() if source.state in states]

    def has_raw(self, name: str) -> bool:
        """Tells whether a sequence's raw data can be read here. A simulated sequence needs none."""
        return name not in self.raw or self.raw[name].state in USABLE

    def recorded_outs(self) -> list[Out]:
        """Lists every version that the checkout names, also those of the user's own pointers and stages."""
        outs: list[Out] = []
        known_pointers = set(self.versions.pointers)
        for pointer in self.versions.pointers.values():
            outs += pointer.outs
        for source in self.raw.values():
            known_pointers.add(source.pointer)
            if source.recorded:
                outs.append(source.recorded)
        outs += self.dvc.other_outs(known_pointers)
        return [self.dvc.routed(out, is_private=True) if is_raw_folder(out.path) else out for out in outs]

    def make_safe(self) -> None:
        """Mends what plain DVC would stumble over, or has done wrong. It needs the lock."""
        for source in self.raw.values():
            if source.recorded:
                self.sources.update_pointer(source.recorded)
            for file in self.sources.drop_overwritten_entries(source):
                self.warnings.append(
                    f"{file} was changed in place though it is read-only, so its earlier version is now only on the "
                    "remote, if it was pushed. To mend such a file, put a new one in its place."
                )

        self.versions.mend()
        self.hide_links()
        if self.having(State.NEW, State.LEFT_BEHIND):
            keep_out_of_git(RAW / "*")

    def hide_links(self) -> None:
        """Keeps plain DVC away from the raw folders that hold a link, also while its disk is away."""
        linked = {name for name, source in self.raw.items() if source.link or os.path.islink(source.path)}
        unreadable = self.faults.keys() - self.raw.keys()
        linked |= {name for name in unreadable if _holds_link(RAW / name)}
        hide_from_dvc(linked)

    def catch_up(self) -> None:
        """Follows what others did to the raw folders that are here: their renames, and their edits."""
        self._follow_renames()
        self._fetch_newer_versions()

    def _follow_renames(self) -> None:
        """Renames each folder that has lost its pointer, if the pointer of an absent folder names just its content."""
        absent = {source.recorded_md5: source for source in self.having(State.ELSEWHERE, State.MISSING)}
        for left in self.having(State.LEFT_BEHIND):
            renamed = absent.pop(left.md5, None)
            if renamed and not os.path.lexists(renamed.path):
                self.sources.move(left.path, renamed.path)
                self.warnings.append(f"{left.path} is now {renamed.path}, as git has it.")
                del self.raw[left.name]
                self.look(renamed.name)

    def _fetch_newer_versions(self) -> None:
        """Brings the folders that are behind git up to date. One that cannot be fetched gets a fault."""
        for source in self.having(State.BEHIND):
            self.tell(f"Fetching {source.path}")
            try:
                self.sources.fetch(source)
            except EvmillError as error:
                self.faults[source.name] = f"{source.path} is behind git, and is left as it is. {error}"
            else:
                self.look(source.name)

    def need_file(self, path: Path, may_fetch: bool) -> None:
        """Makes sure that a file with a pointer of its own, such as weights, is not older than git's."""
        if path.is_absolute() or not pointer_beside(path).is_file():
            return

        source = self.sources.look(str(path))
        if source.state in (State.DAMAGED, State.DIVERGED):
            raise EvmillError(source.sentence)
        if source.state not in USABLE:
            if not may_fetch:
                raise NotFetched(f"{path} is not fetched, or is behind git. `evmill pull` or a build fetches it.")
            self.sources.fetch(source)

    def forget_missing(self) -> None:
        """Counts the raw folders that have gone missing as not fetched, once the user has been told of them."""
        for source in self.having(State.MISSING):
            self.sources.forget(source.path)

    def save(self) -> None:
        """Stores what the clone remembers between commands."""
        self.sources.save()
        self.versions.save()
        self.hashes.save(forget_others=self.is_planned)


def need_readiness(renaming: list[str] | None = None) -> None:
    """Stops unless the project can be planned: it has today's layout, no conflict, and no other rename under way."""
    dvc_folder()
    need_todays_layout()
    refuse_conflicts()

    names = SavedCache(RENAME).get("names")
    if names and names != renaming:
        raise EvmillError(f"A rename was cut short. Finish it with `evmill rename {shlex.join(names)}`.")


@contextmanager
def changing(tell: Tell = lambda text: None, renaming: list[str] | None = None) -> Iterator[Workspace]:
    """Takes the project's lock, and gives its workspace. What the block has done is saved, even if it fails."""
    with take_lock():
        need_readiness(renaming)
        workspace = Workspace(tell)
        try:
            workspace.make_safe()
            yield workspace
        except BaseException:
            with suppress(OSError, EvmillError):  # a full disk must not hide the first fault
                _close(workspace)
            raise
        _close(workspace)


def _close(workspace: Workspace) -> None:
    """Ends a command: hides the linked folders, tells git of the changed files, and saves what was learnt."""
    workspace.hide_links()
    workspace.dvc.stage_changes()
    workspace.save()


def _holds_link(folder: Path) -> bool:
    """Tells whether a folder is a symbolic link, or holds one that is not DVC's."""
    if folder.is_symlink():
        return True
    for parent, subfolders, files in os.walk(folder):
        if any(is_foreign_link(Path(parent, name)) for name in subfolders + files):
            return True
    return False
