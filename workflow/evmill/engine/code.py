"""What shapes a step's output beside its inputs: the code that it imports, and the versions of its libraries."""

import ast
import sys
from functools import cache
from importlib import metadata
from pathlib import Path

from evmill.engine.digests import Digests, digest_of

_PACKAGE = Path(__file__).parents[1]
_DISTRIBUTIONS = {
    "cv2": ("opencv-python", "opencv-python-headless", "opencv-contrib-python", "opencv-contrib-python-headless"),
    "sklearn": ("scikit-learn",),
    "kiss_icp": ("kiss-icp",),
    "velodyne_decoder": ("velodyne-decoder",),
    "yaml": ("pyyaml",),
    "ultralytics": ("ultralytics", "torch", "torchvision"),
}
_OPTIONAL = {"ultralytics", "torch", "torchvision", "onnxruntime"}


class CodeKeys:
    def __init__(self, digests: Digests) -> None:
        self._digests = digests
        self._keys: dict[str, tuple[str, set[str]]] = {}

    def of_step(self, rule: str, uses_models: bool) -> tuple[str, dict[str, str]]:
        """The digest of its code, and its libraries' versions. A job that runs no network ignores those of `models`."""
        if rule not in self._keys:
            self._keys[rule] = self._walk(f"evmill.steps.{rule}")
        digest, libraries = self._keys[rule]
        names = [
            name
            for library in sorted(libraries)
            if uses_models or library not in _OPTIONAL
            for name in _DISTRIBUTIONS.get(library, (library,))
        ]
        return digest, {name: version for name in names if (version := _version(name))}

    def _walk(self, start: str) -> tuple[str, set[str]]:
        digests: dict[str, str] = {}
        libraries, pending = set(), [start]
        while pending:
            module = pending.pop()
            top = module.partition(".")[0]
            path = _PACKAGE.parent / f"{module.replace('.', '/')}.py"
            if top != "evmill":
                libraries |= {top} - sys.stdlib_module_names
            elif module not in digests and path.is_file():
                digests[module], imports = self._read(path)
                pending += imports
                # A module's templates lie beside it, under the same name.
                digests |= {
                    file.name: self._digests.of_file(str(file)) for file in path.parent.glob(f"{path.stem}.*.j2")
                }
        return digest_of(digests), libraries

    def _read(self, path: Path) -> tuple[str, list[str]]:
        digest, imports = self._digests.remembered(f"code {self._digests.of_file(str(path))}", lambda: _parse(path))
        return digest, imports


def _parse(path: Path) -> list[object]:
    """The digest of a module without its comments, docstrings and layout, and the names that it imports."""
    tree, imports = ast.parse(path.read_bytes()), []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            imports += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom) and node.module:
            imports += [node.module, *(f"{node.module}.{alias.name}" for alias in node.names)]
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef):
            node.body = [s for s in node.body if not (isinstance(s, ast.Expr) and isinstance(s.value, ast.Constant))]
    return [digest_of(ast.unparse(tree)), imports]


@cache
def _version(distribution: str) -> str | None:
    try:
        return metadata.version(distribution)
    except metadata.PackageNotFoundError:
        return None
