"""Real recordings, which live beside the checkout and are never part of it."""

import os
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
DATA = Path(os.environ.get("EVMILL_TEST_DATA", ROOT.parent / "shared" / "data"))


def need(present, what):
    """Skips a test whose input is absent, except under CI, where it must run."""
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


def real(name):
    need((DATA / name).exists(), f"the test recording {name}; set EVMILL_TEST_DATA")
    return DATA / name
