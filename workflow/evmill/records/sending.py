"""Sends the recorded versions to their remotes, once each remote is known to be the real one."""

import json
import os
import re
import uuid
from collections import defaultdict
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import yaml

from evmill.errors import EvmillError
from evmill.layout import RAW, RELEASES
from evmill.records.files import hash_file
from evmill.records.holdings import Holdings
from evmill.records.memory import Memory
from evmill.records.pointers import Out, out_of, read_pointer, write_source_pointer
from evmill.records.remotes import Remote, RemoteError
from evmill.records.settings import VERSIONS
from evmill.tools import git


@dataclass
class Sent:
    files: int = 0
    size: int = 0
    lacking: list[str] = field(default_factory=list)
    """The folders and files of which something is neither here nor on its remote."""
    marks: dict[str, str] = field(default_factory=dict)
    """Of the remotes, by their names."""

    @property
    def complaint(self) -> str:
        more = f" and {len(self.lacking) - 5:,} more" if len(self.lacking) > 5 else ""
        return (
            f"The remote lacks some of {', '.join(self.lacking[:5])}{more}, and so does this clone. "
            "Whoever has them must run `evmill push`."
        )


def recorded_outs(holdings: Holdings) -> list[Out]:
    outs = [out for pointer in holdings.versions.pointers.values() for out in pointer.outs]
    names = git("ls-files", "-z", "--cached", "--others", "--exclude-standard", "--", "*.dvc").split("\0")
    for path in sorted({Path(name) for name in names if name and VERSIONS not in Path(name).parents}):
        is_import = path.is_file() and b"\ndeps:" in path.read_bytes()  # its data stays with its source
        if not is_import and (pointer := read_pointer(path)):
            outs += pointer.outs
    return outs + locked_outs(Path("dvc.lock").read_text() if Path("dvc.lock").exists() else "")


def locked_outs(lock: str) -> list[Out]:
    """The folders that stages own, as data/build is in an unmigrated project."""
    try:
        stages = (yaml.safe_load(lock) or {}).get("stages", {})
        entries = [entry for stage in stages.values() for entry in stage.get("outs", ())]
        return [out_of(entry, ".") for entry in entries if entry["md5"].endswith(".dir")]
    except (yaml.YAMLError, AttributeError, KeyError, ValueError):
        raise EvmillError("dvc.lock is damaged, or holds both sides of a merge. Delete it, and build.") from None


def send(holdings: Holdings, last_release: str | None, is_new: bool = False, is_thorough: bool = False) -> Sent:
    """With `is_thorough` it also looks for each file of the folders that this clone has never fetched."""
    by_remote: dict[Remote, list[Out]] = defaultdict(list)
    by_remote[holdings.remotes.named(None)] = []
    holdings.versions.route()
    for out in recorded_outs(holdings):
        if Path(out.path).parent == RAW and not out.remote and holdings.remotes.for_raw:
            out = replace(out, remote=holdings.remotes.for_raw)
            write_source_pointer(out)
            holdings.sources.changed.append(Path(f"{out.path}.dvc"))
        by_remote[holdings.remotes.named(out.remote)].append(out)
    sent = Sent()
    marks = {remote: _recognise(remote, last_release, is_new) for remote in by_remote}
    for remote, outs in by_remote.items():
        _mark(remote, marks[remote])
        sent.marks[remote.name] = marks[remote]
        holdings.tell(f"Sending to {remote}")
        _send(holdings, remote, outs, is_thorough, sent)
    return sent


def is_on_remote(holdings: Holdings, out: Out) -> bool:
    """Every file of it, at its full size. It must be here as it is recorded."""
    listing = holdings.remotes.listing(out)
    sizes = holdings.remotes.named(out.remote).sizes({out.md5, *listing.values()})
    return out.md5 in sizes and all(sizes.get(md5) == os.path.getsize(out.file(name)) for name, md5 in listing.items())


def _send(holdings: Holdings, remote: Remote, outs: list[Out], is_thorough: bool, sent: Sent) -> None:
    cache = holdings.cache
    present = remote.sizes({out.md5 for out in outs})
    if is_thorough and (unseen := [out for out in outs if out.is_folder and out.md5 in present]):
        holdings.remotes.fetch(unseen[0], [out.md5 for out in unseen])
    listings = {out: listing for out in outs if (listing := cache.listing(out)) is not None}
    present |= remote.sizes({md5 for listing in listings.values() for md5 in listing.values()})
    files: dict[str, str] = {}
    folders: dict[str, str] = {}
    for out in outs:
        is_whole = out in listings or out.md5 in present
        for name, md5 in listings.get(out, {}).items():
            is_cut = md5 in present and cache.has(md5) and present[md5] != os.path.getsize(cache.path(md5))
            if md5 not in files and (md5 not in present or is_cut):
                if source := _sound_copy(holdings, md5, out.file(name)):
                    files[md5] = source
                elif md5 not in present:
                    is_whole = False
        sizes = [present[md5] for md5 in listings.get(out, {}).values() if md5 in present and md5 not in files]
        if out in listings and len(sizes) == len(listings[out]) and out.size not in (None, sum(sizes)):
            is_whole = False
        if not is_whole:
            sent.lacking.append(out.path)
        elif out.is_folder and out.md5 not in present:
            folders[out.md5] = cache.path(out.md5)
    # DVC takes a folder's listing on a remote to mean that all of its files are there.
    remote.upload(files)
    remote.upload(folders)
    arrived = remote.sizes(files | folders)
    for md5, file in (files | folders).items():
        if arrived.get(md5) != os.path.getsize(file):
            raise RemoteError(f"{file} did not arrive whole at {remote}. Run the same command again.")
    sent.files += len(files)
    sent.size += sum(arrived.values())


def _sound_copy(holdings: Holdings, md5: str, file: str) -> str | None:
    if holdings.cache.checked(md5):
        return holdings.cache.path(md5)
    return file if os.path.isfile(file) and hash_file(file).md5 == md5 else None


def _recognise(remote: Remote, last_release: str | None, is_new: bool) -> str:
    """Returns the mark that it must bear. An unmounted disk leaves an empty folder, or none, in its place."""
    found, expected = remote.mark(), Memory("remotes").get(remote.url)
    holds_release = True
    if last_release and _is_same_place(remote, last_release):
        earlier = _release_remotes(last_release)
        expected = earlier.get(remote.name, expected)
        if not earlier and not found:  # released before remotes had marks
            witnesses = {
                out.md5 for out in locked_outs(git("show", f"refs/tags/{last_release}:./dvc.lock", check=False))
            }
            holds_release = not witnesses or bool(remote.sizes(witnesses))
    is_known = found == expected or expected is None
    has_place = remote.folder is None or os.path.isdir(os.path.dirname(remote.folder.rstrip("/")))
    if not is_new and not (is_known and holds_release and has_place):
        what = "is not the one that this project was pushed to" if found else "is empty or absent"
        raise RemoteError(
            f"Nothing was sent, since {remote} {what}. If its disk is not mounted, mount it and run the "
            "same command again. If you mean to start it afresh, run `evmill push --new-remote`."
        )
    return str(expected or found or uuid.uuid4())


def _mark(remote: Remote, mark: str) -> None:
    if remote.mark() != mark:
        remote.set_mark(mark)
    memory = Memory("remotes")
    memory[remote.url] = mark
    memory.save()


def _is_same_place(remote: Remote, release: str) -> bool:
    """A remote that the project has moved since, or added, need not hold that release."""
    then = _stated_url(remote.name, git("show", f"refs/tags/{release}:./.dvc/config", check=False))
    return then == _stated_url(remote.name, _config()) and (bool(then) or remote.name in _release_remotes(release))


def _release_remotes(release: str) -> dict[str, Any]:
    text = git("show", f"refs/tags/{release}:./{RELEASES}/{release}/manifest.json", check=False)
    return dict(json.loads(text or "{}").get("remotes", {}))


def _config() -> str:
    return Path(".dvc/config").read_text(encoding="utf-8") if Path(".dvc/config").exists() else ""


def _stated_url(name: str, config: str) -> str:
    """In the settings that git holds. Each person may reach the same remote by a path of their own."""
    found = re.search(rf'\[\'?remote "{re.escape(name)}"\'?\][^\[]*?\burl *= *(.*)', config, re.IGNORECASE)
    return found[1].strip() if found else ""
