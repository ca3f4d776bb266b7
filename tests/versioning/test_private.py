"""With `anonymise` on, nothing unblurred reaches the default remote, whenever it was built and whoever pushes it."""

import pytest

from support.marked import marks_in, save_marked
from support.team import found


@pytest.fixture
def built(tmp_path):
    """A project that was built and committed before `anonymise` was switched on."""
    project = found(tmp_path, splits={"sequences": {"a": "train"}}, triplets={"image_format": "png"})
    save_marked(project.raw / "a", 0, trim=False, mask=False, stereo=False, lidar=False)
    project.build()
    project.commit()
    project.set(anonymise=True)
    return project


def heads_in(folder):
    return marks_in(folder)["head"]


def test_without_a_raw_remote_nothing_private_is_sent(built, tmp_path):
    built.build()
    built.commit()
    for command in (["push"], ["release", "v1.0.0"]):
        assert "dvc remote add raw" in built.evmill(*command, ok=False)
    built.run("dvc", "push")
    assert marks_in(tmp_path / "storage")["files"] > 0 and heads_in(tmp_path / "storage") == 0

    built.run("dvc", "remote", "add", "raw", tmp_path / "private")
    built.evmill("push")
    assert heads_in(tmp_path / "storage") == 0 < heads_in(tmp_path / "private")


def test_stale_results_count_as_private(built, tmp_path):
    built.run("dvc", "remote", "add", "raw", tmp_path / "private")
    built.evmill("push")
    built.run("dvc", "push")
    assert heads_in(tmp_path / "storage") == 0 < heads_in(tmp_path / "private")


def test_results_with_whole_events_turn_private_once_events_are_to_be_shuffled(built, tmp_path):
    built.run("dvc", "remote", "add", "raw", tmp_path / "private")
    built.run("git", "checkout", "params.yaml")
    built.set(anonymise={"enabled": True, "events": False})
    built.build()
    assert not (built.built / "anonymised_events").exists()
    built.set(anonymise={"events": True})
    built.evmill("push")
    assert heads_in(tmp_path / "storage") == 0


@pytest.mark.parametrize(
    "url",
    ["https://me:hunter2@example.org/a.git", "https://hunter2@example.org/a", "https://example.org/a?token=hunter2"],
)
def test_a_secret_in_the_address_is_refused_and_not_repeated(tmp_path, url):
    project = found(tmp_path, dataset={"url": url})
    printed = project.evmill("build", ok=False)
    assert "dataset.url" in printed and "hunter2" not in printed
