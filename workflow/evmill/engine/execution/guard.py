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
    """All below `folders` may be read. A folder among `files` stands for the files directly in it."""
    root, declared = os.getcwd() + os.sep, set(map(os.path.abspath, files))
    code: list[str | Path] = [sys.prefix, sys.base_prefix, Path(__file__).parents[2]]
    trees = tuple(os.path.abspath(folder) + os.sep for folder in (*folders, *code))
    trees = tuple(tree for tree in trees if not root.startswith(tree))
    undeclared: list[str] = []
    is_watching = True

    def watch(event: str, arguments: tuple[Any, ...]) -> None:
        if event != "open" or not is_watching or isinstance(arguments[0], int):
            return
        path = os.path.abspath(os.fsdecode(arguments[0]))
        if not path.startswith(root) or path.startswith((f"{root}.", *trees)) or path.endswith((".py", ".pyc")):
            return
        if path not in declared and os.path.dirname(path) not in declared and os.path.isfile(path):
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
