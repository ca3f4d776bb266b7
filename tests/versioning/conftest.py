import shutil

import pytest

from support.team import Clone, found


@pytest.fixture(scope="session")
def founded(tmp_path_factory):
    """A team's folder: north and south are released as v1.0.0."""
    first = found(tmp_path_factory.mktemp("team"))
    for seed, name in enumerate(("north", "south")):
        first.add(name, seed, tags={"time": "day"})
    first.share()
    first.evmill("release", "v1.0.0")
    first.run("git", "push", "--quiet", "--follow-tags", "origin", "HEAD")
    return first.root.parent


@pytest.fixture
def first(founded, tmp_path):
    """The clone that made it all, in a copy of the team's folder."""
    shutil.copytree(founded, tmp_path / "team", symlinks=True)
    clone = Clone(tmp_path / "team" / "first")
    clone.build()  # which ties the copied files to the copied cache again
    return clone


@pytest.fixture
def second(first):
    """A fresh clone, which has fetched nothing."""
    return first.colleague("second")
