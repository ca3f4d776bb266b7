"""Two releases of a growing dataset, what their users get, and what a release refuses."""

import json
import re

import mlcroissant
import pytest

import evmill
from support.project import Project
from support.team import Clone
from support.tiny import save_tiny


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    """A project whose v1.0.0 has the sequence north, and whose v1.1.0 adds south."""
    folder = tmp_path_factory.mktemp("release")
    for seed, name in enumerate(("north", "south")):
        save_tiny(folder / "recordings" / name, seed)

    project = Project.create(folder / "traffic")
    project.run("evmill", "add", folder / "recordings" / "north")
    project.build()
    project.commit()
    project.files_at = {"v1.0.0": project.files()}
    project.set(dataset={"license": "CC-BY-4.0", "creator": "A lab", "url": "https://example.org/data.git"})
    assert "dvc remote add" in project.run("evmill", "release", "v1.0.0", ok=False)
    project.run("dvc", "remote", "add", "--default", "storage", folder / "storage")
    project.commit()
    project.run("evmill", "release", "v1.0.0")
    project.run("evmill", "verify")

    before = {path: path.stat().st_mtime_ns for path in project.built.rglob("*") if "north" in path.parts}
    (project.root / "notes.txt").write_text("mine")
    project.run("evmill", "add", folder / "recordings" / "south")
    project.run("evmill", "build", "--dry-run")
    project.build()
    project.run("evmill", "diff", "v1.0.0", "build")
    project.commit()
    project.run("evmill", "release", "v1.1.0")
    assert before == {path: path.stat().st_mtime_ns for path in before}, "another sequence's files were rewritten"
    project.files_at["v1.1.0"] = project.files()
    return project


def test_a_fresh_clone_gets_both_releases_and_rebuilds_the_first(released, tmp_path):
    clone = released.clone(tmp_path / "clone")
    for version in ("v1.1.0", "v1.0.0"):
        clone.run("git", "checkout", "--quiet", version)
        clone.run("dvc", "pull", "--force")
        assert clone.files() == released.files_at[version]
    clone.run("rm", "-r", "data/build", "data/versions")
    clone = Clone(clone.root)
    said = clone.run("evmill", "verify", ok=False)
    assert "is missing" in said and "without any damage" not in said
    assert len(clone.build()) > 10
    assert "against v1.0.0: no faults" in clone.run("evmill", "verify")
    clone.set(triplets={"rgb_weight": 0.3})
    clone.build()
    assert "without any damage" in clone.run("evmill", "verify", ok=False)


def test_a_consumer_needs_no_raw_data(released, tmp_path, monkeypatch):
    monkeypatch.setenv("EVMILL_CACHE", str(tmp_path / "cache"))
    assert evmill.open_dataset(released.root.as_uri(), rev="v1.0.0").sequences == ["north"]
    sample = evmill.open_dataset(released.root.as_uri(), rev="v1.1.0").sequence("south")[2]
    assert (sample.rgb == released.open().sequence("south")[2].rgb).all()
    assert len(list((tmp_path / "cache").rglob("triplets.parquet"))) == 1, "only what was asked for is fetched"
    assert not list((tmp_path / "cache").rglob("events.*"))
    Project(tmp_path).run("dvc", "get", released.root.as_uri(), "data/build/labels/north", "--rev", "v1.0.0")
    assert (tmp_path / "north" / "boxes.parquet").exists()


def test_the_card_the_changes_and_croissant(released):
    folder = released.root / "releases" / "v1.1.0"
    assert "model-labelled" in (folder / "README.md").read_text()
    assert "Sequence added: south" in (folder / "CHANGES.md").read_text()
    assert json.loads(released.run("evmill", "diff", "v1.0.0", "v1.1.0", "--json"))["level"] == "minor"
    pins = [line for line in (folder / "requirements.txt").read_text().splitlines() if not line.startswith("#")]
    assert f"pytest=={pytest.__version__}" in pins
    assert all(re.fullmatch(r"[a-z0-9-]+==[\w.+!]+", pin) for pin in pins)
    assert (released.root / "requirements.txt").read_text() == (folder / "requirements.txt").read_text()
    described = mlcroissant.Dataset(folder / "croissant.json")
    assert len(list(described.records("splits"))) == len(released.open().splits)
    assert {"name", "description", "license", "url", "creator", "datePublished"} <= set(
        json.loads((folder / "croissant.json").read_text())
    )


def test_refusals_a_failed_push_and_an_understated_number(released, tmp_path):
    project = Clone(released.copy(tmp_path / "project").root)
    assert "exists already" in project.run("evmill", "release", "v1.0.0", ok=False)
    assert "no version" in project.run("evmill", "release", "latest", ok=False)
    project.set(splits={"sequences": {"south": "test"}})
    assert "stale or damaged" in project.run("evmill", "release", "v1.2.0", ok=False)
    project.build()
    assert "12 samples moved between splits" in project.run("evmill", "diff", "v1.1.0", "build")
    assert "not committed, so the release could not be rebuilt: params.yaml" in project.run(
        "evmill", "release", "v1.2.0", ok=False
    )
    project.run("dvc", "remote", "modify", "storage", "url", tmp_path / "remote")
    project.commit()
    assert "Run `evmill release v2.0.0`, or add --force" in project.run("evmill", "release", "v1.2.0", ok=False)
    # Files in the place of half of the remote's folders make the push fail midway.
    (tmp_path / "remote" / "files" / "md5").mkdir(parents=True)
    blockers = [tmp_path / "remote" / "files" / "md5" / f"{prefix:02x}" for prefix in range(128)]
    for blocker in blockers:
        blocker.touch()
    assert "Mend the remote" in project.run("evmill", "release", "v2.0.0", ok=False)
    assert project.run("git", "tag").split() == ["v1.0.0", "v1.1.0"]
    for blocker in blockers:
        blocker.unlink()
    (project.root / "notes.txt").write_text("still mine")
    project.run("git", "add", "notes.txt")
    project.run("evmill", "release", "v1.2.0", "--force")
    assert "understates the change since v1.1.0, which is major" in project.stdout
    assert project.run("git", "status", "--porcelain") == "M  notes.txt\n"
