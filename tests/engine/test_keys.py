"""What makes a job run again, and what does not."""

import ast
import shutil
from importlib import metadata
from pathlib import Path

import pytest

import evmill
from support.project import Project
from support.tiny import save_tiny

PACKAGE = Path(evmill.__file__).parent


@pytest.fixture(scope="module")
def base(tmp_path_factory):
    project = Project.create(
        tmp_path_factory.mktemp("keys") / "project", exports=["yolo"], event_images={"windows_ms": []}
    )
    save_tiny(project.raw / "a")
    save_tiny(project.raw / "b", seed=1, events="none", calibration="none")
    project.build("evmill", "stage", "build")
    return project


@pytest.fixture
def built(base, tmp_path):
    return base.copy(tmp_path / "project")


def ran(project, *flags):
    """The titles of the jobs that ran, and were not merely stamped anew."""
    lines = project.run("evmill", "build", *flags).splitlines()
    return {line.partition("] ")[2] for line in lines if line.startswith("[") and not line.endswith(" kept")}


def test_a_new_blend_reruns_nothing_that_reads_only_the_frames(built, tmp_path):
    labels = built.built / "labels" / "a" / "boxes.parquet"
    inode = labels.stat().st_ino
    built.set(triplets={"rgb_weight": 0.7}, labels={"batch": 2})
    whole = {"dataset", "export yolo", "report"}
    titles = ran(built)
    assert {"triplets a", "triplets b", "export_sequence yolo/a", *whole} <= titles
    assert not titles & {"labels a", "labels b", "splits a", "export_sequence yolo/b", "detect_motion a"}
    assert labels.stat().st_ino == inode
    assert built.files() == built.from_scratch(tmp_path / "scratch")


def test_other_library_versions_are_named_and_remade_only_on_request(built, tmp_path):
    version = metadata.version("pyarrow")
    record = tmp_path / "site" / f"pyarrow-{version}.post1.dist-info"
    record.mkdir(parents=True)
    (record / "METADATA").write_text(f"Metadata-Version: 2.1\nName: pyarrow\nVersion: {version}.post1\n")
    built.environment["PYTHONPATH"] = str(record.parent)
    status = built.run("evmill", "status", ok=None)
    assert f"pyarrow {version} (now {version}.post1)" in status
    assert "up to date" in status
    assert "triplets a" in ran(built, "--refresh")
    assert "other library versions" not in built.run("evmill", "status", ok=None)


def test_a_change_of_our_code_counts_only_through_the_version(built, tmp_path):
    shutil.copytree(PACKAGE.parent, tmp_path / "code" / "workflow")
    built.environment["PYTHONPATH"] = str(tmp_path / "code" / "workflow")
    module = tmp_path / "code" / "workflow" / "evmill" / "steps" / "ingest" / "filter.py"
    module.write_text(module.read_text().replace("Lamps flicker here", "Lamps flicker"))
    assert "up to date" in built.run("evmill", "status", ok=None)
    module.write_text(module.read_text().replace("version=", "version=100 + "))
    assert "another version of the step" in built.run("evmill", "status", ok=None)


def test_files_that_evmill_did_not_make_outlive_a_rebuild_and_their_sequence(built):
    theirs = [built.built / name for name in ("mine/table.csv", "labels/a/notes.txt", "labels/b/notes.txt", "top.done")]
    for path in theirs:
        path.parent.mkdir(exist_ok=True)
        path.write_text("mine")
    built.set(labels={"detector": "none"})
    shutil.rmtree(built.raw / "b")
    (built.raw / "b.dvc").unlink()
    built.build("evmill", "stage", "build")
    assert "evmill did not make data/build/labels/a/notes.txt" in built.printed
    assert [path.read_text() for path in theirs] == ["mine"] * 4
    assert [path.name for path in (built.built / "labels" / "b").iterdir()] == ["notes.txt"]
    assert not (built.built / "triplets" / "b").exists()


def test_no_cached_kernel_takes_a_value_from_another_module():
    """numba checks only the kernel's own file before it trusts its cache."""
    kernels, faults = 0, []
    for path in PACKAGE.rglob("*.py"):
        tree = ast.parse(path.read_bytes())
        foreign = {
            alias.asname or alias.name
            for node in tree.body
            if isinstance(node, ast.ImportFrom) and node.module.startswith("evmill")
            for alias in node.names
        }
        for node in tree.body:
            if isinstance(node, ast.Assign) and names_in([node.value]) & foreign:
                foreign |= names_in(node.targets)
            if isinstance(node, ast.FunctionDef) and any(map(is_jit, node.decorator_list)):
                kernels += 1
                faults += [f"{path.name}: {node.name} uses {name}" for name in names_in(node.body) & foreign]
    assert kernels > 10
    assert faults == []


def is_jit(decorator):
    return any(word in ast.unparse(decorator) for word in ("jit", "kernel"))


def names_in(nodes):
    return {inner.id for node in nodes for inner in ast.walk(node) if isinstance(inner, ast.Name)}
