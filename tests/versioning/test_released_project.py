"""The two promises, on the projects that released commits stored: their data opens whole, and their commands work."""

import json
import sys
import tarfile
from importlib.util import find_spec
from unittest.mock import patch

import pytest

from evmill.versioning import migration
from support.project import Project
from support.shared import DATA, need
from support.team import Clone

RELEASED = DATA.parent / "released"
ONE_RECORD, PER_SEQUENCE = "4692b37", "24db752"


def unpacked(commit, folder, kind=Project):
    need((RELEASED / commit).exists(), "the released projects; set EVMILL_TEST_DATA")
    with tarfile.open(RELEASED / commit / "project.tar.gz") as archive:
        archive.extractall(folder, filter="tar")
    return kind(folder / "project", EVMILL_CACHE=str(folder / "cache"))


def assert_reads_as_released(commit, project, *revision):
    need(commit == ONE_RECORD or find_spec("torch"), "the `models` extra")  # the later program uses the loader
    project.run(sys.executable, RELEASED / commit / "program.py", ".", *revision)
    assert json.loads(project.stdout) == json.loads((RELEASED / commit / "expected.json").read_bytes())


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


def test_a_project_with_versions_per_sequence_goes_on_with_its_own_files(tmp_path):
    project = unpacked(PER_SEQUENCE, tmp_path)
    before, files = decisions(project), own_files(project)
    last = project.run("git", "tag", "--list", "v*").split()[-1]
    assert_reads_as_released(PER_SEQUENCE, project)
    assert f"against {last}: no faults" in project.run("evmill", "verify")
    project.build("dvc", "repro")
    assert (decisions(project), project.build()) == (before, set())
    assert_releases(project, "v9.0.0")
    assert own_files(project) == files
    assert_reads_as_released(PER_SEQUENCE, project, last)


def test_a_project_with_one_record_opens_as_it_is_and_each_change_names_the_migration(tmp_path):
    project = unpacked(ONE_RECORD, tmp_path)
    files = project.files()
    assert_reads_as_released(ONE_RECORD, project)
    assert "against v1.0.0: no faults" in project.run("evmill", "verify")
    for command in ("evmill build", "evmill status", "evmill push", "evmill release v2.0.0", "snakemake -n"):
        assert "Run `evmill migrate`" in project.run(*command.split(), ok=False)
    assert "Run `evmill migrate`" in project.run("dvc", "repro", "--force", ok=False)
    assert project.files() == files


def test_it_migrates_first_and_keeps_both_promises(tmp_path):
    project = unpacked(ONE_RECORD, tmp_path, Clone)
    before = decisions(project)
    project.evmill("migrate")
    assert_reads_as_released(ONE_RECORD, project)
    assert "against v1.0.0: no faults" in project.evmill("verify")
    project.build()
    assert decisions(project) == before
    (tmp_path / "storage").rename(tmp_path / "unmounted")
    project.commit()
    assert "empty or absent" in project.evmill("release", "v2.0.0", ok=False)
    (tmp_path / "unmounted").rename(tmp_path / "storage")
    assert_releases(project, "v2.0.0")
    assert_reads_as_released(ONE_RECORD, project, "v1.0.0")


@pytest.mark.parametrize("step", ["write_pin", "_clean_lock", "complete_project", "_rewrite_pipeline"])
def test_an_interrupted_migration_loses_nothing_and_can_be_finished(tmp_path, step):
    whole, cut = (unpacked(ONE_RECORD, tmp_path / name, Clone) for name in ("whole", "cut"))
    for project in (whole, cut):
        with (project.root / "dvc.yaml").open("a") as pipeline:
            pipeline.write("plots:  # mine\n  - loss.csv\n")
    whole.evmill("migrate")
    with patch.object(migration, step, side_effect=KeyboardInterrupt):
        cut.evmill("migrate", ok=False)
    assert "no faults" in cut.evmill("verify")
    assert "Run `evmill migrate`" in cut.evmill("status", ok=False)
    cut.evmill("migrate")
    for project in (whole, cut):
        project.commit()
    assert cut.run("git", "rev-parse", "HEAD^{tree}") == whole.run("git", "rev-parse", "HEAD^{tree}")
    assert "plots:  # mine" in (cut.root / "dvc.yaml").read_text()
