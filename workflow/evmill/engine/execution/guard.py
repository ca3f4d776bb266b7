"""Fails a job that opens a file of the project which it did not declare, since no key would notice its changes.

It sees what Python opens. A library that opens files by itself, as HDF5 and OpenCV do, passes unseen.
"""

import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from evmill.errors import EvmillError


@contextmanager
def only_declared(folders: Iterable[str | Path], files: Iterable[str | Path]) -> Iterator[None]:
    """Raises an error at the end of the block if it has opened a file of the project that is not declared.

    All below `folders` is declared, and so are `files`. A folder among `files` stands for the files directly in it.
    """
    root = os.getcwd() + os.sep
    open_prefixes = _open_prefixes(root, folders)
    declared = set(map(os.path.abspath, files))
    undeclared: list[str] = []
    is_watching = True

    def is_allowed(path: str) -> bool:
        is_outside = not path.startswith(root)
        if is_outside or path.startswith(open_prefixes):
            return True
        if path.endswith((".py", ".pyc")):
            return True
        return path in declared or os.path.dirname(path) in declared

    def watch(event: str, arguments: tuple[Any, ...]) -> None:
        if event != "open" or not is_watching:
            return
        opened = arguments[0]
        if isinstance(opened, int):  # a file descriptor
            return
        path = os.path.abspath(os.fsdecode(opened))
        if not is_allowed(path) and os.path.isfile(path):
            undeclared.append(path.removeprefix(root))

    sys.addaudithook(watch)
    try:
        yield
    finally:
        is_watching = False  # a hook cannot be removed

    if undeclared:
        raise EvmillError(
            f"It opened {undeclared[0]}, which its step does not declare, so a change there would go unnoticed. "
            "The step must name it in a `Path` among its settings, or take the artifact that holds it."
        )


def _open_prefixes(root: str, folders: Iterable[str | Path]) -> tuple[str, ...]:
    """Gives the beginnings of the absolute paths that a job may always open.

    They cover the hidden entries in the project's `root`, the declared folders, Python's installation and evmill.
    """
    evmill_package = Path(__file__).parents[2]
    trees: list[str | Path] = [*folders, sys.prefix, sys.base_prefix, evmill_package]

    prefixes = [f"{root}."]
    for tree in trees:
        prefix = os.path.abspath(tree) + os.sep
        holds_project = root.startswith(prefix)  # such a folder would let every file through
        if not holds_project:
            prefixes.append(prefix)
    return tuple(prefixes)
