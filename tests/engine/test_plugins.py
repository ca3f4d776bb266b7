"""The examples, in a project: each gets a key, a place in DVC and messages, as evmill's own parts do."""

import shutil

import numpy as np
import pandas as pd
import pytest

from support.project import Project
from support.shared import ROOT
from support.tiny import SIZE, save_tiny, square_at

EXAMPLES = ROOT / "examples"


@pytest.fixture(scope="module")
def extended(tmp_path_factory):
    project = Project.create(
        tmp_path_factory.mktemp("plugins") / "project",
        exports=["csv"],
        event_images={"windows_ms": []},
        labels={"detector": "vests"},
        steps={"sharpness": {"least_variance": 1e9}},
    )
    shutil.copytree(EXAMPLES / "plugins", project.root / "plugins", ignore=shutil.ignore_patterns("__pycache__"))
    with (project.root / "Snakefile").open("a") as file:
        file.write((EXAMPLES / "count_boxes.smk").read_text())
    folder = project.raw / "a"
    project.events = save_tiny(folder).events
    for name in ("events.npy", "sequence.yaml"):
        (folder / name).unlink()
    (folder / "log.evl").write_bytes(np.array(SIZE, "<u2").tobytes() + project.events.records().tobytes())
    project.describe("a", frames={"time_unit": "us"})
    project.build()
    return project


@pytest.fixture
def copied(extended, tmp_path):
    return extended.copy(tmp_path / "project")


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def test_the_step_runs_with_its_setting_and_speaks_in_the_summary(extended):
    table = pd.read_parquet(extended.built / "sharpness" / "a" / "sharpness.parquet")
    assert (table["frame"].tolist(), table["is_blurred"].all()) == (list(range(12)), True)
    assert "sharpness a: 12 of 12 frames are blurred." in extended.printed
    assert len((EXAMPLES / "plugins" / "sharpness.py").read_text().splitlines()) < 40


def test_the_reader_gives_the_events(extended):
    found = extended.open().sequence("a").events(0, 10**6, filtered=False)
    np.testing.assert_array_equal(found, extended.events.records())


def test_a_file_that_only_the_reader_knows_can_be_added(copied, tmp_path):
    (tmp_path / "b.evl").write_bytes((copied.raw / "a" / "log.evl").read_bytes())
    assert "Added data/raw/b: events." in copied.run("evmill", "add", tmp_path / "b.evl")


def test_the_detector_labels_and_the_exporter_writes(extended):
    boxes = pd.read_csv(extended.built / "exports" / "csv" / "sequences" / "a" / "boxes.csv")
    assert (len(boxes), set(boxes["label"])) == (12, {"pedestrian"})
    assert boxes["x"].to_numpy() == pytest.approx(square_at(boxes["t_us"]) - 0.5, abs=0.3)


def test_the_plain_rule_runs_and_runs_again_when_the_dataset_changes(copied):
    counts = copied.built / "counts" / "boxes.txt"
    assert counts.read_text() == "a 12\n"
    copied.set(labels={"detector": "none"})
    copied.build()
    assert counts.read_text() == "a 0\n"


def test_the_rule_graph_shows_the_step_behind_its_inputs(copied):
    copied.run("snakemake", "--dry-run", "--rulegraph")
    lines = [line.strip() for line in copied.stdout.splitlines()]
    number = {line.split('"')[1]: line.partition("[")[0] for line in lines if "[label" in line}
    assert f"{number['triplets']} -> {number['sharpness']}" in lines
    assert f"{number['labels']} -> {number['sharpness']}" not in lines


def test_an_edit_makes_only_its_own_job_stale_and_a_comment_none(copied):
    plugins = copied.root / "plugins"
    edit(plugins / "sharpness.py", "import cv2", "# A remark.\nimport cv2")
    assert "up to date" in copied.run("evmill", "status", ok=None)
    edit(plugins / "sharpness.py", "CV_64F", "CV_32F")
    edit(plugins / "box_table.py", "index=False", "index=True")
    lines = [" ".join(line.split()) for line in copied.run("evmill", "status", ok=None).splitlines()]
    assert {line for line in lines if "changed" in line} == {
        "sharpness a its source changed",
        "export_sequence csv/a its plug-in's source changed",
    }


def test_a_fault_names_its_line_and_an_undeclared_file_is_refused(copied):
    (copied.root / "limits.txt").write_text("3")
    edit(copied.root / "plugins" / "sharpness.py", "settings.least_variance", "float(open('limits.txt').read())")
    edit(copied.root / "plugins" / "box_table.py", '"t_us"', '"time"')
    printed = copied.run("evmill", "build", ok=False)
    assert "It opened limits.txt, which its step does not declare" in printed
    assert "plugins/box_table.py, line 11: KeyError" in printed


def test_an_installed_package_adds_a_step(copied, tmp_path):
    site = tmp_path / "site"
    (site / "lab-1.0.dist-info").mkdir(parents=True)
    (site / "lab-1.0.dist-info" / "METADATA").write_text("Metadata-Version: 2.1\nName: lab\nVersion: 1.0\n")
    (site / "lab-1.0.dist-info" / "entry_points.txt").write_text("[evmill.plugins]\nlab = lab_steps\n")
    (copied.root / "plugins" / "sharpness.py").rename(site / "lab_steps.py")
    copied.environment["PYTHONPATH"] = str(site)
    copied.set(steps={"sharpness": {"least_variance": 0}})
    copied.build()
    assert not pd.read_parquet(copied.built / "sharpness" / "a" / "sharpness.parquet")["is_blurred"].any()
