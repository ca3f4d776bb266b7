"""After each kind of change, only the needed jobs run, and the result is byte for byte that of a first build."""

import os
import shutil

import pytest

from support.project import Project, random_events, save_events
from support.shared import real
from support.tiny import save_tiny

WHOLE = {"dataset", "exports/yolo", "report"}
"""Only a release records these, so a clone makes them."""
FROM_LABELS = ("labels", "splits", "unshared_labels", "summary", "export")


def of(name, *steps):
    return {f"exports/yolo/sequences/{name}" if step == "export" else f"{step}/{name}" for step in steps}


@pytest.fixture(scope="module")
def base(tmp_path_factory):
    folder = tmp_path_factory.mktemp("base")
    project = Project.create(folder / "project", exports=["yolo"], event_images={"windows_ms": []})
    save_tiny(project.raw / "a")
    project.run("dvc", "remote", "add", "--default", "store", folder / "remote")
    project.build()
    project.commit()
    project.run("dvc", "push")
    return project


@pytest.fixture
def built(base, tmp_path):
    return base.copy(tmp_path / "project")


@pytest.fixture
def pulled(base, tmp_path):
    clone = base.clone(tmp_path / "clone")
    clone.run("dvc", "pull")
    return clone


def assert_as_from_scratch(project):
    assert project.files() == project.from_scratch(project.root.with_name("scratch"))
    assert_recorded(project)


def assert_recorded(project):
    assert project.run("dvc", "status", "--json").strip() == '{"build": ["always changed"]}'


def test_add_a_sequence_remove_it_and_check_out_both_commits(base, built):
    save_events(built.raw / "b", random_events(0))
    steps = ("events", "filter", "calibration", "samples", "triplets", "event_detections", *FROM_LABELS)
    assert built.build() == of("b", *steps) | WHOLE
    assert_as_from_scratch(built)
    with_b = built.files()
    built.commit("Add b")
    shutil.rmtree(built.raw / "b")
    assert "data/raw/b is missing. Fetch it with `evmill pull b --raw`" in built.run("evmill", "build", "--dry-run")
    (built.raw / "b.dvc").unlink()
    assert built.build() == WHOLE
    assert built.files() == base.files()
    built.commit("Remove b")
    built.run("git", "checkout", "--quiet", "HEAD~1")
    built.run("dvc", "checkout")
    assert (built.build(), built.files()) == (WHOLE, with_b)


def test_an_older_commit_is_rebuilt_without_dvc_checkout(base, built):
    built.set(triplets={"rgb_weight": 0.7})
    assert "rgb_weight changed from 0.5 to 0.7" in built.run("evmill", "status")
    assert "would run" in built.run("evmill", "build", "--dry-run")
    assert built.files() == base.files(), "a dry run changes nothing"
    changed = of("a", "triplets", *FROM_LABELS) | WHOLE
    assert built.build() == changed
    assert_as_from_scratch(built)
    built.commit()
    built.run("git", "checkout", "--quiet", "HEAD~1")
    assert (built.build(), built.files()) == (changed, base.files())


def test_an_edit_inside_a_raw_folder_is_seen_though_size_and_time_stay(built):
    built.build()
    path = built.raw / "a" / "frames.txt"
    status = path.stat()
    path.write_text(path.read_text().replace("100000", "100500"))
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    aligning = ("sync", "calibration", "clock", "samples", "parallax", "shutter")
    assert built.build() == of("a", "frames", *aligning, "triplets", "detections", *FROM_LABELS) | WHOLE
    assert_as_from_scratch(built)


def test_touching_raw_files_and_commenting_settings_run_nothing(built):
    for path in (built.raw / "a").rglob("*"):
        path.touch()
    for path in (built.root / "params.yaml", built.raw / "a" / "sequence.yaml"):
        path.write_text(path.read_text() + "# a remark\n")
    assert built.build() == set()
    assert "up to date" in built.run("evmill", "status")
    assert_recorded(built)


def test_new_weights_rerun_the_network_and_a_new_threshold_does_not(built):
    weights = built.root / "weights" / "net.pt"
    weights.parent.mkdir()
    shutil.copyfile(real("weights/yolov8n-coco.pt"), weights)
    built.set(labels={"weights": "weights/net.pt", "image_size": 96})
    after_labels = of("a", *FROM_LABELS) | WHOLE
    assert built.build() == of("a", "detections") | after_labels
    built.set(labels={"confidence": 0.3, "classes": {"ball": ["sports ball"]}})
    assert built.build() == after_labels
    built.set(labels={"tracker": "sort"})  # it needs every frame, which the default tracker does not
    assert built.build() == of("a", "detections") | after_labels
    built.set(labels={"tracker": "emot"})
    assert built.build() == after_labels
    weights.write_bytes(weights.read_bytes() + b"\0")
    assert built.build() == of("a", "detections") | after_labels
    assert (built.root / "weights" / "net.pt.dvc").exists()
    assert_as_from_scratch(built)


def test_a_damaged_output_is_rebuilt_with_all_below_it(base, built):
    path = built.built / "labels" / "a" / "boxes.parquet"
    path.write_bytes(path.read_bytes()[::-1])
    (built.built / "labels" / ".partial-leftover").mkdir()
    assert "boxes.parquet is damaged" in built.run("evmill", "status")
    assert "boxes.parquet differs" in built.run("evmill", "verify", ok=False)
    assert built.build() == of("a", *FROM_LABELS) | WHOLE
    assert built.files() == base.files()


def test_clone_and_pull_leave_no_sequence_to_build(base, pulled):
    commands = ("evmill", "build"), ("dvc", "repro"), ("snakemake", "-c1")
    assert [pulled.build(*command) for command in commands] == [WHOLE, set(), set()]
    assert pulled.files() == base.files()
    assert pulled.run("git", "status", "--porcelain") == ""


def test_clone_pull_and_change_a_setting_with_dvc_and_with_snakemake(pulled):
    other = pulled.copy(pulled.root.with_name("other"))
    for project, command in ((pulled, ("dvc", "repro")), (other, ("snakemake", "--cores", "2"))):
        project.set(splits={"sequences": {"a": "test"}})
        assert project.build(*command) == of("a", "splits", "summary", "export") | WHOLE
    assert other.files() == pulled.files()
    assert_as_from_scratch(pulled)
