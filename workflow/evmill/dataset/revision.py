"""A project's files at one git revision, read through DVC and held against their hashes."""

import hashlib
import json
import os
import subprocess
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

from evmill.errors import EvmillError, is_disk_full

BUILD = "data/build"
_INDEX_LOCK = threading.Lock()
"""DVC fills its index of files as it is asked, which only one thread may do at a time."""


class Unreachable(Exception):
    """git cannot ask a repository, as without a network."""


@dataclass(frozen=True)
class Stamp:
    """What a job left in data/build/<place> to say which files it made."""

    place: str
    name: str
    text: str

    @property
    def sha256(self) -> str:
        return hashlib.sha256(self.text.encode()).hexdigest()

    @property
    def files(self) -> dict[str, str]:
        """The SHA-256 of each, by its path in the folder."""
        return {inner_path(name): digest for name, digest in json.loads(self.text)["outputs"].items()}

    def made_by(self, key: str | None, revision: "Revision") -> "Stamp":
        """Between releases, a project's sequences move on while its index stays that of the last one."""
        if key and self.name != f"{key}.done":
            raise EvmillError(
                f"{BUILD}/{self.place} is newer than the dataset's index in {revision.title}. "
                "Open a release, by giving its tag as `rev`."
            )
        return self


class Revision:
    """`url` is a git URL or a project's folder. `name` is what the user called the revision `rev`."""

    def __init__(self, url: str, rev: str | None, name: str | None = None) -> None:
        self.url, self._rev = url, rev
        self.title = f"{url} at {name or rev or 'HEAD'}"
        self._opened: tuple[int, Any] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_opened": None}

    def read(self, path: str) -> bytes:
        with tempfile.TemporaryDirectory() as folder:
            self._download(path, Path(folder, "file"))
            return Path(folder, "file").read_bytes()

    def has(self, path: str) -> bool:
        with self._explained(path), _INDEX_LOCK:
            return bool(self._files().exists(f"/{path}"))

    def names_in(self, path: str) -> list[str]:
        with self._explained(path), _INDEX_LOCK:
            return sorted(PurePosixPath(name).name for name in self._files().ls(f"/{path}", detail=False))

    def files_below(self, path: str) -> list[str]:
        with self._explained(path), _INDEX_LOCK:
            return sorted(name.removeprefix(f"/{path}/") for name in self._files().find(f"/{path}"))

    def fetch_tracked(self, path: str, target: Path) -> None:
        """Makes `target` a copy of a file, and holds it against the hash that DVC has of it."""
        from dvc_data.hashfile.hash import file_md5

        self._download(path, target)
        with self._explained(path), _INDEX_LOCK:
            info = self._files().info(f"/{path}")
        for name in ("md5", "md5-dos2unix"):
            if info.get(name) and file_md5(str(target), name=name) != info[name]:
                raise EvmillError(f"{path} came damaged from the remote of {self.url}.")

    def stamp(self, place: str) -> Stamp:
        folder = f"{BUILD}/{inner_path(place)}"
        names = [name for name in self.names_in(folder) if name.endswith(".done")]
        if not names:
            raise EvmillError(f"{folder} is unfinished in {self.title}.")
        with self._explained(f"{folder}/{names[0]}"):
            stamp = Stamp(place, names[0], self.read(f"{folder}/{names[0]}").decode())
            if "outputs" not in json.loads(stamp.text):
                raise ValueError("it lists no files")
        return stamp

    def fetch(self, path: str, sha256: str, target: Path, advance: Callable[[int], None] | None = None) -> None:
        """Makes `target` a copy of a file, unless it is one already. `advance` is told the bytes that this took."""
        if has_hash(target, sha256):
            return
        partial = target.with_name(f".{target.name}.partial")
        self._download(path, partial)
        if file_sha256(partial) != sha256:
            partial.unlink()
            raise EvmillError(f"{path} came damaged from the remote of {self.url}.")
        partial.replace(target)
        if advance:
            advance(target.stat().st_size)

    def _download(self, path: str, target: Path) -> None:
        target.parent.mkdir(parents=True, exist_ok=True)
        target.unlink(missing_ok=True)
        with self._explained(path):
            with _INDEX_LOCK:
                self._files().info(f"/{path}")
            self._files().get_file(f"/{path}", str(target.absolute()))

    def _files(self) -> Any:
        """Gives DVC's file system. Each process opens its own, since they cannot share connections."""
        if self._opened is None or self._opened[0] != os.getpid():
            os.environ["DVC_NO_ANALYTICS"] = "1"
            from dvc.api import DVCFileSystem

            # A link into the project's cache would tie the user's files to it.
            files = DVCFileSystem(self.url, rev=self._rev, config={"cache": {"type": "reflink,copy"}})
            files.repo.stage_collection_error_handler = lambda pointer, error: None  # it costs only its own files
            self._opened = os.getpid(), files
        return self._opened[1]

    @contextmanager
    def _explained(self, path: str) -> Iterator[None]:
        try:
            yield
        except EvmillError:
            raise
        except Exception as error:  # git, DVC and each kind of remote raise their own
            if is_disk_full(error):
                raise
            raise EvmillError(
                f"Cannot fetch {path} from {self.title}: {error!r}. Can its remote be reached, and was it pushed?"
            ) from None


def find_commit(url: str, rev: str | None, timeout_s: float = 30) -> str | None:
    """The commit that a tag or a branch names now, or None if it names none. Raises Unreachable."""
    name = rev or "HEAD"
    if Path(url).is_dir():
        words = "rev-parse", "--quiet", "--verify", "--end-of-options", f"{name}^{{commit}}"
        listed = _git("-C", url, *words, timeout_s=timeout_s)
        return listed.strip() or None
    listed = _git("ls-remote", "--", url, name, f"{name}^{{}}", timeout_s=timeout_s)
    commits = {ref: commit for commit, ref in map(str.split, listed.splitlines())}
    in_gits_order = (f"{name}^{{}}", name, f"refs/tags/{name}^{{}}", f"refs/tags/{name}", f"refs/heads/{name}")
    return next((commits[ref] for ref in in_gits_order if ref in commits), None)


def has_hash(path: Path, sha256: str) -> bool:
    return path.is_file() and file_sha256(path) == sha256


def file_sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def inner_path(name: str) -> str:
    """A path from somebody else's repository, which must stay within the folder that it is joined to."""
    path = PurePosixPath(name)
    if path.is_absolute() or ".." in path.parts or not path.parts:
        raise EvmillError(f"The dataset lists the file {name!r}, which lies outside it.")
    return name


def _git(*arguments: str, timeout_s: float) -> str:
    environment = os.environ | {"GIT_TERMINAL_PROMPT": "0"}
    try:
        done = subprocess.run(
            ["git", *arguments],
            env=environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=timeout_s,
        )
    except (OSError, subprocess.TimeoutExpired):
        raise Unreachable from None
    if done.returncode not in (0, 1):  # 1 is for a name that the repository lacks
        raise Unreachable
    return done.stdout
