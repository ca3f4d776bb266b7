"""Loads plug-ins, and holds what they add. `evmill.extend` fills these tables, and the rest looks things up in them."""

import os
import pkgutil
import sys
import traceback
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from importlib import import_module, metadata
from pathlib import Path
from types import ModuleType
from typing import Any

from evmill.errors import EvmillError
from evmill.layout import PLUGINS

Reader = Callable[[Path], tuple[tuple[int, int], Iterable[Any]]]
"""Gives a file's sensor size, and its events in chunks of (t_us, x, y, polarity) arrays."""
Detector = Callable[[Any], Iterable[tuple[Sequence[float], float, str]]]
"""Gives (left, top, width, height), score and class name for each object in an RGB frame."""
Exporter = Callable[[Any, Path], None]
"""Writes one sequence of the Python API into a folder."""

READERS: dict[str, Reader] = {}
"""The readers, by the suffix of the files that each reads, in lower case and with its dot."""
DETECTORS: dict[str, Detector] = {}
EXPORTERS: dict[str, Exporter] = {}
FILES: dict[Callable[..., Any] | None, list[Path]] = {}
"""The files, such as weights, that a detector or an exporter says it reads."""

_PACKAGE = "evmill_plugins"
"""The name under which a project's plugins/ folder is imported."""


@cache
def load_plugins() -> list[str]:
    """Imports what installed packages offer, and the project's plugins/ folder. Returns the modules' names.

    The folder becomes a package, so that its files hide no library of the same name.
    """
    names = _installed_modules()
    if PLUGINS.is_dir():
        package = ModuleType(_PACKAGE)
        package.__path__ = [str(PLUGINS.resolve())]
        sys.modules[_PACKAGE] = package
        for module in pkgutil.iter_modules(package.__path__, f"{_PACKAGE}."):
            names.append(module.name)

    for name in names:
        _import_plugin(name)
    return names


def told(error: BaseException) -> str:
    """Describes an error in one line, with the last place in a plug-in that it passed."""
    text = f"{type(error).__name__}: {error}"
    place = place_in_plugin(error)
    return f"{place}: {text}" if place else text


def place_in_plugin(error: BaseException) -> str | None:
    """Gives the file and line of the innermost call in an error's traceback that lies in a plug-in, if any does."""
    plugin_packages = {_top_package(module) for module in _installed_modules()}
    plugin_packages.add(_PACKAGE)

    place = None
    for frame, line in traceback.walk_tb(error.__traceback__):
        module = frame.f_globals.get("__name__", "")
        if _top_package(module) in plugin_packages:
            place = f"{os.path.relpath(frame.f_code.co_filename)}, line {line}"
    return place


def _installed_modules() -> list[str]:
    """Gives the names of the modules that installed packages offer as plug-ins."""
    return sorted(entry.module for entry in metadata.entry_points(group="evmill.plugins"))


def _top_package(module: str) -> str:
    return module.partition(".")[0]


def _import_plugin(name: str) -> None:
    """Imports a module without caching its bytecode, and turns its failure into a message."""
    # Cached bytecode is told from its source by size and whole seconds, so a quick edit would run as the old code.
    was_off = sys.dont_write_bytecode
    sys.dont_write_bytecode = True
    try:
        import_module(name)
    except EvmillError:
        raise
    except Exception as error:
        short_name = name.removeprefix(f"{_PACKAGE}.")
        raise EvmillError(f"The plug-in {short_name} cannot be loaded: {told(error)}") from None
    finally:
        sys.dont_write_bytecode = was_off
