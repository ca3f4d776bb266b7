"""The two promises, on the project that commit 4692b37 stored: its data opens whole, and its commands go on working."""

import json
import sys
import tarfile
from unittest.mock import patch

import pytest

from evmill.versioning import migration
from support.project import Project
from support.shared import DATA, need
from support.team import Clone

RELEASED = DATA.parent / "released" / "4692b37"


def unpacked(folder, kind=Project):
    need(RELEASED.exists(), "the released project; set EVMILL_TEST_DATA")
    with tarfile.open(RELEASED / "project.tar.gz") as archive:
        archive.extractall(folder, filter="tar")
    return kind(folder / "project", EVMILL_CACHE=str(folder / "cache"))


def assert_reads_as_released(project, *revision):
    project.run(sys.executable, RELEASED / "program.py", ".", *revision)
    assert json.loads(project.stdout) == json.loads((RELEASED / "expected.json").read_bytes())


def decisions(project):
    dataset = project.open()
    street = dataset.sequence("street")
    corrected = street.boxes.query("source == 'corrected'")[["t_us", "label", "frame_x", "frame_y"]].round(1)
    assert len(corrected)
    return corrected.to_numpy().tolist(), dataset.splits.to_numpy().tolist(), dataset.rig("street")


def own_files(project):
    return [(project.root / name).read_bytes() for name in ("Snakefile", "dvc.yaml", "params.yaml")]


def assert_releases(project, version):
    project.commit()
    project.run("evmill", "release", version)
    reader = project.clone(project.root.with_name(version))
    reader.run("dvc", "pull")
    assert reader.files() == project.files()
    assert f"against {version}: no faults" in Clone(reader.root).evmill("verify")


def test_it_verifies_rebuilds_and_releases_with_its_own_files_and_then_migrates(tmp_path):
    project = unpacked(tmp_path)
    quick, before, files = Clone(project.root), decisions(project), own_files(project)
    assert_reads_as_released(project)
    assert "against v1.0.0: no faults" in quick.evmill("verify")
    assert "an earlier evmill made it" in quick.evmill("status")
    project.build("dvc", "repro")
    assert (decisions(project), quick.build()) == (before, set())
    assert_releases(project, "v2.0.0")
    assert own_files(project) == files
    assert not (project.root / "data" / "versions").exists()
    quick.evmill("migrate")
    assert {folder.partition("/")[0] for folder in quick.build()}.isdisjoint(
        {"events", "calibration", "triplets", "depth"}
    )
    assert decisions(project) == before
    assert_releases(project, "v3.0.0")
    assert_reads_as_released(project, "v1.0.0")


def test_it_migrates_first_and_keeps_both_promises(tmp_path):
    project = unpacked(tmp_path, Clone)
    before = decisions(project)
    project.evmill("migrate")
    assert_reads_as_released(project)
    assert "against v1.0.0: no faults" in project.evmill("verify")
    project.build()
    assert decisions(project) == before
    (tmp_path / "storage").rename(tmp_path / "unmounted")
    project.commit()
    assert "empty or absent" in project.evmill("release", "v2.0.0", ok=False)
    (tmp_path / "unmounted").rename(tmp_path / "storage")
    assert_releases(project, "v2.0.0")
    assert_reads_as_released(project, "v1.0.0")


@pytest.mark.parametrize("step", ["write_pin", "_free_build_folder", "_clean_lock", "complete_project", "make_plan"])
def test_an_interrupted_migration_leaves_a_working_project_and_can_be_finished(tmp_path, step):
    whole, cut = (unpacked(tmp_path / name, Clone) for name in ("whole", "cut"))
    for project in (whole, cut):
        with (project.root / "dvc.yaml").open("a") as pipeline:
            pipeline.write("plots:  # mine\n  - loss.csv\n")
    whole.evmill("migrate")
    with patch.object(migration, step, side_effect=KeyboardInterrupt):
        cut.evmill("migrate", ok=False)
    assert "no faults" in cut.evmill("verify")
    cut.evmill("status")
    cut.evmill("migrate")
    for project in (whole, cut):
        project.commit()
    assert cut.run("git", "rev-parse", "HEAD^{tree}") == whole.run("git", "rev-parse", "HEAD^{tree}")
    assert "plots:  # mine" in (cut.root / "dvc.yaml").read_text()
