"""The rules, under plain `snakemake` and under `evmill build`: Snakemake's features work as its users know them."""

import json
import shutil
import zipfile
from pathlib import Path

import pytest
import yaml

from support.project import Project
from support.team import LEAN
from support.tiny import save_tiny

ROOT = Path(__file__).parents[2]
SNAKEMAKE = ("snakemake", "--cores", "2")
PLUGIN = """
import os, time
from evmill.extend import Artifact, Json, StepSettings, StoredEvents, View, step

class Probe(Artifact):
    info = Json("info.json", "span", "gpu")

class Settings(StepSettings):
    device: str = "cpu"
    failures: int = 0

@step(View, mem_mb=300)
def probe(events: StoredEvents, settings: Settings, out: Probe) -> None:
    os.makedirs("../tries", exist_ok=True)
    if len(os.listdir("../tries")) < settings.failures:
        os.mkdir(f"../tries/{os.getpid()}")
        raise OSError(116, "Stale file handle", "somewhere")
    start = time.time()
    time.sleep(settings.device != "cpu" and 1.5)
    out.info.write({"span": [start, time.time()], "gpu": os.environ.get("CUDA_VISIBLE_DEVICES")})
"""


@pytest.fixture(scope="module")
def unbuilt(tmp_path_factory):
    project = Project.create(tmp_path_factory.mktemp("rules") / "project", **LEAN)
    for seed, name in enumerate(("north", "south")):
        save_tiny(project.raw / name, seed)
    return project


@pytest.fixture(scope="module")
def whole(unbuilt):
    project = unbuilt.copy(unbuilt.root.with_name("whole"))
    project.build()
    return project


@pytest.fixture
def fresh(unbuilt, tmp_path):
    return unbuilt.copy(tmp_path / "project")


@pytest.fixture
def built(whole, tmp_path):
    return whole.copy(tmp_path / "project")


def add_probe(project, **settings):
    (project.root / "plugins").mkdir()
    (project.root / "plugins" / "probe.py").write_text(PLUGIN)
    project.set(steps={"probe": settings})


def snapshot(project):
    paths = (path for path in project.root.rglob("*") if not {".snakemake", ".git"} & set(path.parts))
    return {path: path.is_file() and path.read_bytes() for path in paths}


def test_reading_the_snakefile_changes_nothing(built):
    built.set(triplets={"rgb_weight": 0.3})
    save_tiny(built.raw / "east", 2)
    before = snapshot(built)
    assert "rule triplets" in built.run("snakemake", "--dry-run")
    assert "triplets" in built.run("snakemake", "--dag")
    built.run("snakemake", "--lint")
    assert "Labels the optical flow" in built.run("snakemake", "--list-rules")
    assert snapshot(built) == before


def test_a_part_is_the_same_through_both_commands_and_the_rest_follows(fresh, whole, tmp_path):
    other = fresh.copy(tmp_path / "other")
    part = fresh.build("evmill", "build", "north", "--until", "samples")
    steps = ("events", "filter", "frames", "sync", "calibration", "clock", "samples")
    assert part == {f"{step}/north" for step in steps}
    assert other.build(*SNAKEMAKE, "--config", "sequences=[north]", "--until", "samples") == part
    assert not list(fresh.root.glob("data/versions/north.dvc")), "only a whole sequence is recorded"
    assert all(folder.endswith("/north") for folder in fresh.build("evmill", "build", "north"))
    assert [path.name for path in fresh.root.glob("data/versions/*.dvc")] == ["north.dvc"]
    assert fresh.build().isdisjoint(part)
    assert other.build(*SNAKEMAKE).isdisjoint(part)
    assert fresh.files() == other.files() == whole.files()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["east"], "There is no sequence east"),
        (["--until", "sample"], "There is no step sample"),
        (["north", "--until", "dataset"], "north has no job of the step dataset"),
    ],
)
def test_a_wrong_selection_is_named(unbuilt, words, message):
    assert message in unbuilt.run("evmill", "build", "--dry-run", *words, ok=False)


def test_plain_snakemake_reruns_a_damaged_or_forced_job_and_no_other(built, whole):
    assert built.build(*SNAKEMAKE) == set()
    damaged = next(built.built.glob("samples/north/*.json"))
    damaged.write_text("damaged")
    built.run(*SNAKEMAKE)
    assert built.files() == whole.files()
    inodes = {path: path.stat().st_ino for path in built.built.glob("*/north/*") if path.suffix != ".done"}
    built.run(*SNAKEMAKE, "--forcerun", "splits")
    assert {path.parent.parent.name for path, inode in inodes.items() if path.stat().st_ino != inode} == {"splits"}
    assert built.files() == whole.files()


def test_the_report_holds_our_page_and_every_job_has_a_log_and_a_benchmark(built, tmp_path):
    built.run("snakemake", "--report", tmp_path / "report.zip")
    with zipfile.ZipFile(tmp_path / "report.zip") as archive:
        pages = [archive.read(name) for name in archive.namelist() if "/data/raw/" in name and name.endswith(".html")]
    assert pages == [(built.built / "report" / "report.html").read_bytes()]
    jobs, state = len(list(built.built.rglob("*.done"))), built.root / ".evmill"
    assert len(list(state.glob("logs/**/*.log"))) == len(list(state.glob("benchmarks/**/*.tsv"))) == jobs


def test_a_retry_doubles_the_memory_and_a_profile_sets_resources(fresh, tmp_path):
    add_probe(fresh, failures=2)
    profile = {"cores": 1, "retries": 2, "set-resources": {"events": {"mem_mb": 123}}}
    (tmp_path / "profile").mkdir()
    (tmp_path / "profile" / "config.yaml").write_text(yaml.safe_dump(profile))
    fresh.build("evmill", "build", "north", "--until", "probe", "--profile", tmp_path / "profile")
    log = (fresh.root / ".evmill" / "snakemake.log").read_text()
    assert all(f"mem_mb={mem_mb}," in log for mem_mb in (123, 300, 600, 1200))


def test_keep_going_finishes_the_other_sequence(fresh):
    add_probe(fresh, failures=1)
    made = fresh.build("snakemake", "--cores", 1, "--keep-going", "--until", "probe", ok=False)
    assert len({"probe/north", "probe/south"} & made) == 1


@pytest.mark.parametrize(("visible", "at_once"), [("5", False), ("5,7", True)])
def test_each_gpu_has_one_job_at_a_time(fresh, visible, at_once):
    add_probe(fresh, device="cuda")
    fresh.environment = {"CUDA_VISIBLE_DEVICES": visible}
    fresh.build("evmill", "build", "--until", "events")
    fresh.build(*(("evmill", "build", "--cores", "2") if at_once else SNAKEMAKE), "--until", "probe")
    first, second = sorted((json.loads(path.read_text()) for path in fresh.built.glob("probe/*/info.json")), key=str)
    assert (max(first["span"][0], second["span"][0]) < min(first["span"][1], second["span"][1])) == at_once
    assert {first["gpu"], second["gpu"]} == set(visible.split(","))


def test_a_sequence_that_fails_an_early_check_runs_no_network(fresh):
    add_probe(fresh, device="cuda")
    fresh.describe("south", sync={"offset_us": 10**9})
    made = fresh.build(ok=False)
    assert ("probe/north" in made, "events/south" in made, "probe/south" in made) == (True, True, False)


def test_a_rule_whose_inputs_differ_from_its_functions_is_an_error_at_load(fresh):
    shutil.copytree(ROOT / "workflow" / "rules", fresh.root / "rules")
    rules, snakefile = fresh.root / "rules" / "lidar.smk", fresh.root / "Snakefile"
    rules.write_text(rules.read_text().replace('        depth=STEP.reads("depth"),\n', ""))
    snakefile.write_text(snakefile.read_text().replace("PIPELINE.rules", '"rules/evmill.smk"'))
    assert "The rule flow takes ['samples', 'triplets']" in fresh.run("snakemake", "--dry-run", ok=False)


def test_a_clock_that_was_ahead_stops_nothing(built):
    built.run("find", "data/build", "-exec", "touch", "--date", "+10 minutes", "{}", "+")
    built.set(triplets={"window_ms": 10})
    assert "triplets/north" in built.build(*SNAKEMAKE)


def test_plain_snakemake_takes_the_results_that_others_have_recorded(built, whole, tmp_path):
    built.run("dvc", "remote", "add", "--default", "storage", tmp_path / "storage")
    built.commit()
    built.run("evmill", "push")
    clone = built.clone(tmp_path / "clone")
    clone.run(*SNAKEMAKE)
    assert clone.files().items() <= whole.files().items()
    assert clone.open().sequences == ["north", "south"]
    assert clone.run("git", "status", "--porcelain") == ""


def test_dvc_shows_the_datasets_figures_and_compares_an_experiment(built, tmp_path):
    built.commit()
    built.run("dvc", "metrics", "show", "--json")
    figures = json.loads(built.stdout)[""]["data"]["data/build/report/metrics.json"]["data"]["dataset"]
    assert (figures["sequences"], sum(figures["samples"].values())) == (2, len(built.open().splits))
    built.run("dvc", "plots", "show", "--json")
    plots = json.loads(built.stdout)
    assert "errors" not in plots
    rows = plots["data"]["samples"][0]["content"]["data"]["values"]
    assert {row["sequence"]: row["samples"] for row in rows} == {"north": 12, "south": 12}
    built.run("dvc", "exp", "run", "--name", "plain")
    built.run("dvc", "exp", "run", "--name", "held", "--set-param", "+splits.sequences={north: test, south: test}")
    built.run("dvc", "metrics", "diff", "--json", "plain", "held")
    assert json.loads(built.stdout)["data/build/report/metrics.json"]["dataset.samples.test"]["new"] == 24
