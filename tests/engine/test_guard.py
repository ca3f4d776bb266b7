"""A job may open only those files of the project that it has declared."""

import subprocess
import sys

import pytest

# An audit hook cannot be removed, so the guard runs in a process of its own.
PROGRAM = """
import sys
from evmill.engine.execution.guard import only_declared
from evmill.errors import EvmillError

for name in sys.argv[2:]:
    try:
        with only_declared([sys.argv[1]], ["single.txt", "flat"]):
            open(name).close()
    except EvmillError:
        print(name)
"""
ALLOWED = ["single.txt", "flat/a.txt", ".evmill/a.txt", "plugins/a.py", "../outside.txt"]
UNDECLARED = ["other.txt", "flat/deep/a.txt", "tree2/a.txt"]
IN_TREE = "tree/deep/a.txt"


@pytest.mark.parametrize(("folder", "refused"), [("tree", UNDECLARED), ("..", [*UNDECLARED, IN_TREE])])
def test_a_declared_folder_opens_all_below_it_unless_it_holds_the_project(tmp_path, folder, refused):
    root = tmp_path / "project"
    names = [*ALLOWED, *UNDECLARED, IN_TREE]
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()

    printed = subprocess.check_output([sys.executable, "-c", PROGRAM, folder, *names], cwd=root, text=True)
    assert printed.split() == refused
