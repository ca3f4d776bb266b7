"""The code behind a step: a digest of its source, and the versions of the libraries that it imports."""

import ast
import hashlib
import re
import sys
from functools import cache
from importlib import metadata
from importlib.util import resolve_name
from pathlib import Path

_DISTRIBUTIONS = {
    "cv2": ("opencv-python", "opencv-python-headless", "opencv-contrib-python", "opencv-contrib-python-headless"),
    "sklearn": ("scikit-learn",),
    "yaml": ("pyyaml",),
    "PIL": ("pillow",),
    "ultralytics": ("ultralytics", "torch", "torchvision"),
}
_NETWORK_LIBRARIES = {"ultralytics", "torch", "torchvision", "onnxruntime", "transformers", "timm"}
_IMPORT = re.compile(r"^[ \t]*(?:from ([\w.]+) )?import (\([^)]*\)|.+)", re.MULTILINE)


@cache
def source_digest(module: str) -> str:
    """Of a plug-in's module and those that it imports from its own package, without comments and layout."""
    return _digest([_normalised(path) for _, path in sorted(_walk(module)[0].items())])


@cache
def evmill_digest() -> str:
    package = Path(__file__).parents[1]
    return _digest([path.read_text(encoding="utf-8") for path in sorted(package.rglob("*.py"))])


@cache
def libraries_of(module: str, runs_network: bool) -> dict[str, str]:
    imported = sorted(_walk(module)[1] - sys.stdlib_module_names - {"evmill"})
    used = [library for library in imported if runs_network or library not in _NETWORK_LIBRARIES]
    names = [name for library in used for name in _DISTRIBUTIONS.get(library, [library.replace("_", "-")])]
    return {name: version for name in names if (version := installed_version(name))}


@cache
def installed_version(distribution: str) -> str | None:
    try:
        return metadata.version(distribution)
    except metadata.PackageNotFoundError:
        return None


def _digest(texts: list[str]) -> str:
    return hashlib.sha256("\0".join(texts).encode()).hexdigest()[:20]


def _walk(start: str) -> tuple[dict[str, Path], set[str]]:
    """The modules of its own package that `start` reaches, and the other packages that they import."""
    package = start.partition(".")[0]
    modules, others, pending = dict[str, Path](), set[str](), [start]
    while pending:
        module = pending.pop()
        if (top := module.partition(".")[0]) != package:
            others.add(top)
        elif module not in modules and (path := _file_of(module)):
            modules[module] = path
            pending += _imports(module, path)
    return modules, others


@cache
def _file_of(module: str) -> Path | None:
    package, *names = module.split(".")
    top = sys.modules[package]
    if not hasattr(top, "__path__"):
        return Path(top.__file__) if top.__file__ and not names else None
    places = [Path(folder, *names) for folder in top.__path__]
    files = [file for place in places for file in (place / "__init__.py", place.with_suffix(".py"))]
    return next((file for file in files if file.is_file()), None)


@cache
def _imports(module: str, path: Path) -> list[str]:
    """Also those inside functions. A pattern finds them in a tenth of the time that parsing takes."""
    package = module if path.name == "__init__.py" else module.rpartition(".")[0]
    found = []
    for origin, listed in _IMPORT.findall(re.sub(r"#.*", "", path.read_text(encoding="utf-8"))):
        names = [name.split()[0] for name in listed.strip("()").split(",") if name.strip()]
        if origin:
            origin = resolve_name(origin, package)
            names = [origin, *(f"{origin}.{name}" for name in names)]
        found += names
    return found


def _normalised(path: Path) -> str:
    return ast.unparse(ast.parse(path.read_bytes()))
