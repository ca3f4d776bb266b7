"""The installed product, away from the checkout: not activated, with no git identity, in a path with spaces."""

import json
import os
import shutil
import site
import subprocess
import sys

import numpy as np
import pytest
import yaml

from evmill.geometry.transforms import map_points
from support.project import QUIET, Project
from support.shared import ROOT

SMALL = {"seconds": 0.4, "calibration": "file", "event_size": [128, 96], "frame_size": [256, 160]}


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def checkout(tmp_path_factory):
    """The working tree as a git repository of its own, without build results."""
    project = Project(tmp_path_factory.mktemp("source"))
    for name in run("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=ROOT).split("\0"):
        if (ROOT / name).is_file() and not name.startswith(("data/versions/", "splits/", "rigs/")):
            (project.root / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, project.root / name)
    project.run("git", "init", "--quiet")
    project.commit()
    return project


def installed(folder, requirement, with_dependencies):
    """Without its own dependencies, the environment borrows the tests', but never their evmill or their extras."""
    run(sys.executable, "-m", "venv", folder)
    flags = ["--constraint", ROOT / "constraints.txt"] if with_dependencies else ["--no-deps"]
    run(folder / "bin" / "python", "-m", "pip", "install", "--quiet", *flags, requirement)
    if not with_dependencies:
        packages = next(folder.glob("lib/*/site-packages"))
        for entry in os.scandir(site.getsitepackages()[0]):
            if not (packages / entry.name).exists() and not any(
                word in entry.name for word in ("evmill", "torch", "ultralytics", "track")
            ):
                (packages / entry.name).symlink_to(entry.path)
    return folder / "bin" / "evmill"


def build_demo(evmill, folder, small):
    env = {"PATH": "/usr/bin:/bin", "HOME": str(folder.parent), "GIT_CONFIG_NOSYSTEM": "1", **QUIET}
    run(evmill, "init", folder, "--demo", env=env)
    params = yaml.safe_load((folder / "params.yaml").read_text())
    if small:
        params["simulate"] = {"morning": params["simulate"]["morning"] | SMALL}
        (folder / "params.yaml").write_text(yaml.safe_dump(params))
    assert "data/build/report/report.html" in run(evmill, "build", cwd=folder, env=env)
    assert Project(folder).open().sequences == sorted(params["simulate"])
    return env


def test_from_a_wheel(checkout, tmp_path):
    run(sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "--wheel-dir", tmp_path, checkout.root)
    evmill, folder = installed(tmp_path / "my env", next(tmp_path.glob("*.whl")), False), tmp_path / "my dataset"
    env = build_demo(evmill, folder, small=True)
    Project(folder).set(labels={"weights": "net.pt"})
    refusal = subprocess.run([evmill, "build"], cwd=folder, env=env, capture_output=True, text=True)
    assert (refusal.returncode, "needs the `models` extra" in refusal.stderr) == (1, True)
    assert "ap50" in run(evmill, "evaluate", "boxes", ".", ".", "--json", cwd=folder, env=env)
    command = [evmill, "evaluate", "tracks", ".", "."]
    refusal = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True)
    assert (refusal.returncode, "needs the `tracking` extra" in refusal.stderr) == (1, True)


def test_an_opencv_without_libgl_is_told_with_its_mend(tmp_path):
    fault = "libGL.so.1: cannot open shared object file: No such file or directory"
    (tmp_path / "cv2.py").write_text(f"raise ImportError({fault!r})")
    project = Project.create(tmp_path / "project")
    project.environment["PYTHONPATH"] = str(tmp_path)
    assert "opencv-python-headless" in project.run("evmill", "build", ok=False)


def test_a_git_url_installs_the_rules_and_templates(checkout, tmp_path):
    evmill = installed(tmp_path / "env", f"git+file://{checkout.root}", False)
    run(evmill, "init", tmp_path / "project", "--demo", env=os.environ | QUIET)
    assert "simulate" in run(evmill.with_name("python"), "-m", "snakemake", "--dry-run", cwd=tmp_path / "project")


@pytest.mark.long
def test_the_whole_demo_from_a_git_url_in_a_clean_environment(checkout, tmp_path):
    build_demo(
        installed(tmp_path / "my env", f"git+file://{checkout.root}", True), tmp_path / "my dataset", small=False
    )


def test_dvc_repro_builds_the_demo_in_a_fresh_clone(checkout, tmp_path):
    clone = checkout.clone(tmp_path / "clone")
    clone.build("dvc", "repro")
    dataset = clone.open()
    assert set(dataset.splits["split"]) == {"train", "val", "test"}
    assert ("Warning" in clone.printed, "Verdict: Sound." in clone.printed) == (False, True)
    truth = yaml.safe_load((clone.built / "simulate" / "night" / "truth" / "calibration.yaml").read_text())
    calibration = dataset.sequence("night").calibration
    assert (calibration.verdict["source"], calibration.time_offset_us) == (
        "correlation",
        pytest.approx(truth["time_offset_us"], abs=50),
    )
    # The true homography holds at infinity, and the measured one for the traffic, which is 10 to 60 m away.
    middle, parallax_at_1_m_px = np.array([480.0, 300]), truth["event_camera"]["K"][0][0] * 0.15
    left_px, up_px = map_points(np.array(truth["event_H_frame"]), middle) - calibration.frame_to_grid(middle)
    assert (10 < parallax_at_1_m_px / left_px < 60, up_px) == (True, pytest.approx(0, abs=0.5))
    scores = json.loads(
        clone.run("evmill", "evaluate", "boxes", "data/build/simulate", ".", "--moving", "--any-class", "--json")
    )
    assert scores["by_tag"]["scene=roadside"]["precision"] > 0.65
