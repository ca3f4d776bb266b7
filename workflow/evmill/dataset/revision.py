"""Reads a project's files at one git revision through DVC, and checks them against their hashes."""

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
    """Says that git cannot ask a repository, as without a network."""


@dataclass(frozen=True)
class Stamp:
    """Holds the file that a finished job left in data/build/<place>, which lists the files that it made."""

    place: str
    name: str
    """The file's name: the job's key, followed by `.done`."""
    text: str

    @property
    def sha256(self) -> str:
        return hashlib.sha256(self.text.encode()).hexdigest()

    @property
    def files(self) -> dict[str, str]:
        """Gives the SHA-256 of each of the job's files, by its path in the folder."""
        outputs = json.loads(self.text)["outputs"]
        return {inner_path(name): digest for name, digest in outputs.items()}

    def made_by(self, key: str | None, revision: "Revision") -> "Stamp":
        """Gives this stamp, and stops if it is from another job than the one with this key.

        Between releases, a project's sequences move on while its index stays that of the last release.
        """
        if key and self.name != f"{key}.done":
            raise EvmillError(
                f"{BUILD}/{self.place} is newer than the dataset's index in {revision.title}. "
                "Open a release, by giving its tag as `rev`."
            )
        return self


class Revision:
    """Reads a project's files at one revision, whether git or DVC holds them. Paths start at the project's root.

    `url` is a git URL or a project's folder. `name` is what the user called the revision `rev`.
    """

    def __init__(self, url: str, rev: str | None, name: str | None = None) -> None:
        self.url = url
        self.title = f"{url} at {name or rev or 'HEAD'}"
        self._rev = rev
        self._open_file_system: Any = None
        self._opened_by_pid: int | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Leaves DVC's file system out of a pickle, since it cannot go to another process."""
        return vars(self) | {"_open_file_system": None, "_opened_by_pid": None}

    def read(self, path: str) -> bytes:
        """Gives a file's content."""
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(folder, "file")
            self._download(path, copy)
            return copy.read_bytes()

    def has(self, path: str) -> bool:
        """Tells whether a file or a folder exists."""
        with self._explaining_errors(path), _INDEX_LOCK:
            return bool(self._file_system().exists(f"/{path}"))

    def names_in(self, path: str) -> list[str]:
        """Gives the sorted names of a folder's entries."""
        with self._explaining_errors(path), _INDEX_LOCK:
            entries = self._file_system().ls(f"/{path}", detail=False)
            return sorted(PurePosixPath(entry).name for entry in entries)

    def files_below(self, path: str) -> list[str]:
        """Gives the sorted paths of all files in a folder and its subfolders, relative to that folder."""
        with self._explaining_errors(path), _INDEX_LOCK:
            files = self._file_system().find(f"/{path}")
            return sorted(file.removeprefix(f"/{path}/") for file in files)

    def fetch_tracked(self, path: str, target: Path) -> None:
        """Makes `target` a copy of a file, and checks it against the hash that DVC has of it."""
        from dvc_data.hashfile.hash import file_md5

        self._download(path, target)
        with self._explaining_errors(path), _INDEX_LOCK:
            info = self._file_system().info(f"/{path}")
        for algorithm in ("md5", "md5-dos2unix"):
            expected = info.get(algorithm)
            if expected and file_md5(str(target), name=algorithm) != expected:
                raise self._damage_error(path)

    def stamp(self, place: str) -> Stamp:
        """Reads the stamp of data/build/<place>, and stops if no job has finished there."""
        folder = f"{BUILD}/{inner_path(place)}"
        names = [name for name in self.names_in(folder) if name.endswith(".done")]
        if not names:
            raise EvmillError(f"{folder} is unfinished in {self.title}.")

        path = f"{folder}/{names[0]}"
        with self._explaining_errors(path):
            text = self.read(path).decode()
            if "outputs" not in json.loads(text):
                raise ValueError("it lists no files")
        return Stamp(place, names[0], text)

    def fetch(self, path: str, sha256: str, target: Path, advance: Callable[[int], None] | None = None) -> None:
        """Makes `target` a copy of a file, unless it is one already. `advance` is told the bytes downloaded."""
        if has_hash(target, sha256):
            return

        partial = target.with_name(f".{target.name}.partial")
        self._download(path, partial)
        if file_sha256(partial) != sha256:
            partial.unlink()
            raise self._damage_error(path)
        partial.replace(target)
        if advance:
            advance(target.stat().st_size)

    def _damage_error(self, path: str) -> EvmillError:
        return EvmillError(f"{path} came damaged from the remote of {self.url}.")

    def _download(self, path: str, target: Path) -> None:
        """Copies a file to `target`, unchecked. Several threads may download at once."""
        target.parent.mkdir(parents=True, exist_ok=True)
        target.unlink(missing_ok=True)
        with self._explaining_errors(path):
            with _INDEX_LOCK:
                self._file_system().info(f"/{path}")  # fills the index, so that the download needs no lock
            self._file_system().get_file(f"/{path}", str(target.absolute()))

    def _file_system(self) -> Any:
        """Gives DVC's file system. Each process opens its own, since they cannot share connections."""
        if self._opened_by_pid != os.getpid():
            os.environ["DVC_NO_ANALYTICS"] = "1"
            from dvc.api import DVCFileSystem

            # A link into the project's cache would tie the user's files to it.
            config = {"cache": {"type": "reflink,copy"}}
            file_system = DVCFileSystem(self.url, rev=self._rev, config=config)
            # A broken .dvc file then costs only the files that it points to.
            file_system.repo.stage_collection_error_handler = lambda pointer, error: None
            self._open_file_system = file_system
            self._opened_by_pid = os.getpid()
        return self._open_file_system

    @contextmanager
    def _explaining_errors(self, path: str) -> Iterator[None]:
        """Turns any failure but a full disk into an error that names the path and the revision."""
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
    """Gives the commit that a tag or a branch names now, or None if it names none.

    It raises Unreachable if the repository cannot be asked.
    """
    name = rev or "HEAD"
    if Path(url).is_dir():
        return _find_local_commit(url, name, timeout_s)
    return _find_remote_commit(url, name, timeout_s)


def _find_local_commit(folder: str, name: str, timeout_s: float) -> str | None:
    options = ("--quiet", "--verify", "--end-of-options")
    printed = _git("-C", folder, "rev-parse", *options, f"{name}^{{commit}}", timeout_s=timeout_s)
    return printed.strip() or None


def _find_remote_commit(url: str, name: str, timeout_s: float) -> str | None:
    """Looks a name up among a remote's references, in git's own order: as a full name, a tag, and a branch."""
    peeled = name + "^{}"  # this names an annotated tag's commit, and not the tag's own object
    printed = _git("ls-remote", "--", url, name, peeled, timeout_s=timeout_s)
    commits = {}
    for line in printed.splitlines():
        commit, reference = line.split()
        commits[reference] = commit

    for reference in (peeled, name, f"refs/tags/{peeled}", f"refs/tags/{name}", f"refs/heads/{name}"):
        if reference in commits:
            return commits[reference]
    return None


def has_hash(path: Path, sha256: str) -> bool:
    """Tells whether a file exists and has this SHA-256."""
    return path.is_file() and file_sha256(path) == sha256


def file_sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def inner_path(name: str) -> str:
    """Gives back a path from somebody else's dataset, and stops if it would leave the folder that it is joined to."""
    path = PurePosixPath(name)
    if path.is_absolute() or ".." in path.parts or not path.parts:
        raise EvmillError(f"The dataset lists the file {name!r}, which lies outside it.")
    return name


def _git(*arguments: str, timeout_s: float) -> str:
    """Runs git without letting it ask for a password, and gives what it prints. A failure raises Unreachable."""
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
