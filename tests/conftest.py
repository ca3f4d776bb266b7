import os
from pathlib import Path

os.environ |= {"DVC_NO_ANALYTICS": "1", "YOLO_OFFLINE": "1", "AWS_EC2_METADATA_DISABLED": "true"}
os.environ["HF_HUB_DISABLE_TELEMETRY"] = "1"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import settings

from support.project import Project

_WHOLE_BUILDS = {
    "project",
    "engine",
    "versioning",
    "steps",
    "recordings",
    "outputs",
    "review",
    "baselines",
    "dataset",
    "anonymising",
}

settings.register_profile("seeded", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def project(tmp_path):
    return Project.create(tmp_path / "project")


@pytest.fixture
def here(tmp_path, monkeypatch):
    """An empty working directory."""
    monkeypatch.chdir(tmp_path)
    return Path(tmp_path)


def pytest_collection_modifyitems(items):
    """Files that run whole builds go first, so that no worker is left alone with one at the end."""
    items.sort(key=lambda item: _WHOLE_BUILDS.isdisjoint(item.path.relative_to(Path(__file__).parent).parts))
