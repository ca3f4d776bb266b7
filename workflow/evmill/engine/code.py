"""Identifies the code behind a step: a digest of its source, and the versions of the libraries that it imports."""

import ast
import hashlib
import re
import sys
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from importlib.util import resolve_name
from pathlib import Path

_DISTRIBUTIONS = {
    "cv2": ("opencv-python", "opencv-python-headless", "opencv-contrib-python", "opencv-contrib-python-headless"),
    "yaml": ("pyyaml",),
    "PIL": ("pillow",),
    "ultralytics": ("ultralytics", "torch", "torchvision"),
}
"""The distributions whose versions count for an imported package, where they are not just named like it."""

_NETWORK_LIBRARIES = {"ultralytics", "torch", "torchvision", "onnxruntime", "transformers", "timm"}
"""The packages that count only for a job that runs a neural network."""

_IMPORT = re.compile(r"^[ \t]*(?:from ([\w.]+) )?import (\([^)]*\)|.+)", re.MULTILINE)
"""Matches an import statement. Its groups are the module after `from`, if any, and the list of imported names."""


@dataclass(frozen=True)
class _ReachedCode:
    """Holds what a module imports, directly or through other modules of its package."""

    modules: dict[str, Path]
    """The files of the module itself and of those in its own package, by module name."""
    other_packages: set[str]
    """The top-level names of all other packages, including those of the standard library."""


@cache
def source_digest(module: str) -> str:
    """Hashes a plug-in's module and all that it imports from its own package. Comments and layout do not count."""
    files = _reached_from(module).modules
    sources = [_normalised_source(files[name]) for name in sorted(files)]
    return _digest(sources)


@cache
def evmill_digest() -> str:
    """Hashes the text of all of evmill's Python files."""
    package = Path(__file__).parents[1]
    files = sorted(package.rglob("*.py"))
    sources = [file.read_text(encoding="utf-8") for file in files]
    return _digest(sources)


@cache
def libraries_of(module: str, runs_network: bool) -> dict[str, str]:
    """Gives the installed version of each library that a step's module uses, by the name of its distribution."""
    packages = _reached_from(module).other_packages - sys.stdlib_module_names - {"evmill"}
    if not runs_network:
        packages -= _NETWORK_LIBRARIES

    versions = {}
    for package in sorted(packages):
        usual_name = package.replace("_", "-")
        for distribution in _DISTRIBUTIONS.get(package, [usual_name]):
            if version := installed_version(distribution):
                versions[distribution] = version
    return versions


@cache
def installed_version(distribution: str) -> str | None:
    """Gives a distribution's version, or None if it is not installed."""
    try:
        return metadata.version(distribution)
    except metadata.PackageNotFoundError:
        return None


def _digest(texts: list[str]) -> str:
    joined = "\0".join(texts)
    return hashlib.sha256(joined.encode()).hexdigest()[:20]


def _normalised_source(path: Path) -> str:
    """Gives a file's code without its comments, in Python's own layout."""
    tree = ast.parse(path.read_bytes())
    return ast.unparse(tree)


def _reached_from(start: str) -> _ReachedCode:
    """Follows the imports of the module `start` through its own package, without running any of them."""
    own_package = start.partition(".")[0]
    modules: dict[str, Path] = {}
    other_packages: set[str] = set()

    pending = [start]
    while pending:
        module = pending.pop()
        package = module.partition(".")[0]
        if package != own_package:
            other_packages.add(package)
            continue
        path = _file_of(module)
        if path and module not in modules:
            modules[module] = path
            pending += _imported_names(module, path)
    return _ReachedCode(modules, other_packages)


@cache
def _file_of(module: str) -> Path | None:
    """Finds a module's source file, or gives None if the name is no module's. Its top-level package must be loaded."""
    top_name, *inner_names = module.split(".")
    top = sys.modules[top_name]
    is_package = hasattr(top, "__path__")
    if not is_package:
        if inner_names or not top.__file__:
            return None
        return Path(top.__file__)

    for folder in top.__path__:
        place = Path(folder, *inner_names)
        for file in (place / "__init__.py", place.with_suffix(".py")):
            if file.is_file():
                return file
    return None


@cache
def _imported_names(module: str, path: Path) -> list[str]:
    """Lists the absolute, dotted names of all that a module imports, also inside its functions.

    A pattern finds them in a tenth of the time that parsing takes.
    """
    package = module if path.name == "__init__.py" else module.rpartition(".")[0]
    source = path.read_text(encoding="utf-8")
    without_comments = re.sub(r"#.*", "", source)

    found = []
    for origin, listed in _IMPORT.findall(without_comments):
        names = _listed_names(listed)
        if not origin:
            found += names
            continue
        origin = resolve_name(origin, package)
        found.append(origin)
        found += [f"{origin}.{name}" for name in names]  # any of them may be a module
    return found


def _listed_names(listed: str) -> list[str]:
    """Gives the names in an import statement's list, such as `(a, b as c)`, without their aliases."""
    names = []
    for entry in listed.strip("()").split(","):
        if words := entry.split():
            names.append(words[0])
    return names
