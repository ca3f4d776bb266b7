"""Where things lie in a project. All paths are relative to its root, which is the working directory of every job."""

import os
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from evmill.errors import EvmillError

PARAMS = Path("params.yaml")
CARD = Path("card.md")
PUBLISHED_INDEX = "dataset.json"
RELEASES = Path("releases")
RAW = Path("data/raw")
BUILD = Path("data/build")
VERSIONS = Path("data/versions")
"""Holds DVC's pointers to the built data."""
CORRECTIONS = Path("corrections")
WEIGHTS = Path("weights")
PLUGINS = Path("plugins")
STATE = Path(".evmill")
"""Caches, logs and locks. Nothing in it is versioned, and it is safe to delete between builds."""
SCHEDULE = STATE / "schedule.json"
"""Describes a build's jobs to the Snakefile."""
SCHEDULED = "EVMILL_SCHEDULED"
"""The environment variable by which `evmill build` tells the Snakefile that it has planned, and holds the lock."""
DECISIONS = (PARAMS, CORRECTIONS, Path("sequences"), Path("splits"), Path("rigs"))
"""The settings, corrections, splits and rigs. Git holds them, since they record what people and evmill decided."""
OLD_SPLITS = Path("splits.yaml")
OLD_RIGS = Path("rigs.yaml")
"""This and `OLD_SPLITS` are the lists that `evmill migrate` turns into a file for each rig and sequence."""

# U+0300 to U+036F are the accents that some file systems store apart from their letters.
_NAME = re.compile(r"\w(?:[\w .,+=()\-\u0300-\u036f]{0,98}[\w)\u0300-\u036f])?")
_MAX_NAME_BYTES = 150
"""The longest name in UTF-8. File systems limit a file's name in bytes, and a name may get a prefix or a suffix."""
_JUNK_NAMES = {"thumbs.db", "desktop.ini", "__macosx"}


def shipped() -> Path:
    """Gives the folder with the templates and `workflow/`: inside an installed wheel, or the root of a checkout."""
    package = Path(__file__).parent
    in_wheel = package / "shipped"
    return in_wheel if in_wheel.is_dir() else package.parents[1]


def enter_project() -> Path:
    """Changes to the project that holds the working directory, and returns where the user was."""
    here = Path.cwd()
    for folder in (here, *here.parents):
        if (folder / PARAMS).is_file() and (folder / "Snakefile").is_file():
            os.chdir(folder)
            place_kernel_cache()
            return here
    raise EvmillError(f"{here} is in no evmill project. Change to one, or make one with `evmill init DIR`.")


def place_kernel_cache() -> None:
    """Has numba store its compiled kernels in the project, if evmill's own folder cannot be written.

    It must come before any kernel's import, since numba refuses a cached kernel that it has nowhere to store.
    """
    if not os.access(Path(__file__).parent, os.W_OK):
        cache = (STATE / "numba").resolve()
        os.environ.setdefault("NUMBA_CACHE_DIR", str(cache))


def check_name(name: str, kind: str = "sequence") -> str:
    """Gives the name back, or refuses it if it cannot be a folder, a Snakemake wildcard and a DVC target."""
    if not _NAME.fullmatch(name) or name.endswith(".dvc") or len(name.encode()) > _MAX_NAME_BYTES:
        raise EvmillError(
            f"{name!r} cannot be the name of a {kind}. Start with a letter or digit, and use at most 100 of those, "
            "spaces and _ - . , + = ( )."
        )
    return name


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Gives a free name beside `path`, and afterwards renames that file over it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".partial-{os.getpid()}-{threading.get_ident()}")
    try:
        yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_atomically(path: Path, text: str) -> None:
    """Writes a text file so that a reader sees either the old content or the new, and never a part."""
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8")


def is_junk(name: str) -> bool:
    """Tells whether a name is of the kind that file managers and editors leave beside real files."""
    return name.startswith(".") or name.endswith("~") or name.lower() in _JUNK_NAMES
