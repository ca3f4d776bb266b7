"""The lower bounds in pyproject.toml can be installed together, and the product works with them."""

import os
import subprocess
import sys
import tomllib

import pytest
from packaging.requirements import Requirement

from support.shared import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = {
    name: listed for name, listed in PROJECT["optional-dependencies"].items() if name not in ("dev", "s3", "slurm")
}
TEST_TOOLS = [
    "aedat",
    "evt3",
    "hypothesis",
    "jsonschema",
    "mlcroissant",
    "onnx",
    "onnxruntime",
    "pytest",
    "pytest-xdist",
]
CORE_TESTS = [
    "tests/inputs",
    "tests/artifacts",
    "tests/lidar",
    "tests/outputs/evaluation",
    "tests/versioning",
]


def lowest(requirements):
    """Each requirement, pinned to its lower bound."""
    pins = []
    for requirement in map(Requirement, requirements):
        bounds = [part.version for part in requirement.specifier if part.operator == ">="]
        assert len(bounds) == 1, f"{requirement} needs one lower bound"
        marker = f"; {requirement.marker}" if requirement.marker else ""
        pins.append(f"{requirement.name}=={bounds[0]}{marker}")
    return pins


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, (done.stdout + done.stderr)[-5000:]


def test_every_requirement_has_a_lower_bound():
    listed = [*PROJECT["dependencies"], *(requirement for extra in EXTRAS.values() for requirement in extra)]
    assert len(lowest(listed)) == len(listed)


@pytest.mark.long
@pytest.mark.parametrize(("extra", "tests"), [("tracking", CORE_TESTS), ("models", ["tests/labels", "tests/steps"])])
def test_the_lowest_versions_work(extra, tests, tmp_path):
    pins, python = tmp_path / "lowest.txt", tmp_path / "env" / "bin" / "python"
    pins.write_text("\n".join(lowest([*PROJECT["dependencies"], *EXTRAS[extra], *EXTRAS["anonymise"]])))
    run(sys.executable, "-m", "venv", python.parents[1])
    run(python, "-m", "pip", "install", "--quiet", "--constraint", pins, f"{ROOT}[{extra},anonymise]", *TEST_TOOLS)
    # Without CI, the tests of other extras are skipped.
    env = {name: value for name, value in os.environ.items() if name not in ("CI", "PYTHONPATH")}
    env["PATH"] = f"{python.parent}{os.pathsep}{env['PATH']}"
    run(python, "-m", "pytest", "--quiet", "-p", "no:cacheprovider", *tests, cwd=ROOT, env=env)
