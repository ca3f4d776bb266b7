"""A build on a real Slurm of one node. `make test-slurm` runs it, as root, with slurm-wlm and munge installed."""

import shutil
from pathlib import Path

import pytest

from support.project import Project
from support.tiny import save_tiny


@pytest.mark.slurm
def test_the_outputs_equal_the_local_builds(project, tmp_path):
    assert shutil.which("slurmctld") and shutil.which("munged"), "install slurm-wlm and munge"
    save_tiny(project.raw / "a")
    project.set(exports=["yolo"])
    expected = project.from_scratch(tmp_path / "local")
    plugin = Path(__file__).parents[2] / ".venv" / "slurm"
    on_slurm = Project(project.root, PYTHONPATH=str(plugin), EVMILL_PROFILE="slurm")
    commands = "evmill build --profile slurm && rm -r data/build/report && dvc repro"
    cluster = Path(__file__).parents[1] / "support" / "with_slurm.sh"
    on_slurm.run("unshare", "--net", "--mount", "--uts", "bash", cluster, tmp_path / "slurm", commands)
    assert project.files() == expected
    jobs = (tmp_path / "slurm" / "jobs.log").read_text().splitlines()
    assert len(jobs) == sum(name.endswith(".done") for name in expected) + 1
    assert all("JobState=COMPLETED" in job for job in jobs)
    assert {job.partition("TimeLimit=")[2].split()[0] for job in jobs} == {"240", "720"}
    assert {job.partition("mem=")[2].partition(",")[0] for job in jobs} == {"1000M", "2000M"}
