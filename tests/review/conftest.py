import pytest

from support.reviewing import project_to_review


@pytest.fixture(scope="module")
def to_review(tmp_path_factory):
    return project_to_review(tmp_path_factory.mktemp("review") / "project")


@pytest.fixture
def reviewed(to_review, tmp_path, monkeypatch):
    """A copy of the project, as the working directory."""
    project = to_review.copy(tmp_path / "project")
    monkeypatch.chdir(project.root)
    return project
