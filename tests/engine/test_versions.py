"""A step whose output has changed must have a new version, or users would keep its old output."""

import io
import json
import shutil
import subprocess
import tarfile
from pathlib import Path

import cv2
import pytest

from evmill.config.params import Params
from evmill.engine.steps import STEPS
from evmill.project.plan import import_our_steps
from support import clips
from support.objects import sam
from support.project import Project
from support.shared import need, real
from support.tiny import save_tiny

ROOT = Path(__file__).parents[2]
LIST = "tests/engine/step_versions.json"
SMALL = {"event_size": [96, 64], "frame_size": [192, 120], "step_ms": 20}
OTHER_EXPORTS = ["coco", "tumtraf", "mot", "emot", "dsec", "dsec-mod", "cosec", "prophesee", "kitti"]
SPLITS = ["train", "val", "test"]
BASELINES = ["event-yolo", "emot", "renet", "ramnet"]

import_our_steps()


def build_without_weights(project):
    project.set(
        simulate={"ride": SMALL | {"scene": "drive", "seconds": 0.3, "frame_hz": 10}},
        event_images={"windows_ms": [30]},
        representations=["voxel_grid"],
        exports=[*(export.format for export in Params().exports), *OTHER_EXPORTS],
    )
    save_tiny(project.raw / "a")
    project.build("evmill", "stage", "build")


def build_with_weights(project):
    """Real pedestrians are detected, outlined and blurred."""
    labels = {"weights": str(real("weights/yolov8n-coco.pt")), "masks": str(sam()), "image_size": 320}
    project.set(labels=labels, anonymise=True, event_images={"windows_ms": []})
    frames = [cv2.imread(str(file))[::2, ::2] for file in clips.frame_files("TUD-Campus")[:6]]
    clips.save_with_events(project.raw / "a", frames, 25)
    project.build("evmill", "stage", "build")


def train_baselines(project):
    """The detectors learn at a roadside, and the depth network on drives."""
    scenes = {split: SMALL | {"seconds": 0.6, "seed": seed} for seed, split in enumerate(SPLITS)}
    drives = {f"{split}_drive": scene | {"scene": "drive"} for split, scene in scenes.items()}
    splits = {name: name.removesuffix("_drive") for name in scenes | drives}
    project.set(simulate=scenes | drives, splits={"sequences": splits}, baselines={"steps": 2})
    for name in BASELINES:
        project.run("evmill", "baseline", name)


def build_triplets(project):
    project.set(event_images={"windows_ms": []}, exports=[])
    save_tiny(project.raw / "a")
    project.build("evmill", "stage", "build")


def test_the_list_has_every_step_at_its_version():
    ours = {name: step.version for name, step in STEPS.items() if step.is_ours}
    assert json.loads((ROOT / LIST).read_text()) == ours


@pytest.mark.parametrize(
    "build", [build_without_weights, build_with_weights, pytest.param(train_baselines, marks=pytest.mark.long)]
)
def test_no_output_has_changed_under_the_same_version(tmp_path, build):
    """Beside the last two commits to the list: the one that raises a step's version must not hide another's change."""
    need((ROOT / ".git").exists(), "the git history")
    commits = git("log", "-2", "--format=%H", "--", LIST).decode().split()
    older = [commit for commit in commits if git("diff", "--name-only", commit, "--", "workflow")]
    today = made_with(ROOT / "workflow", tmp_path / "today", build) if older else {}
    for commit in older:
        then = made_with(code_of(commit, tmp_path / commit), tmp_path / commit / "project", build)
        assert changed_in_silence(then, today) == [], f"since {commit[:7]}; raise their versions, also in {LIST}"


def test_a_changed_output_is_caught_at_its_own_step(tmp_path):
    code = copied_code(tmp_path / "code")
    module = code / "evmill" / "steps" / "images" / "triplets.py"
    then = made_with(code, tmp_path / "then", build_triplets)
    module.write_text(module.read_text().replace("1 - rgb_weight", "0.9 - rgb_weight"))
    assert changed_in_silence(then, made_with(code, tmp_path / "now", build_triplets)) == ["triplets a"]


def git(*arguments):
    return subprocess.run(["git", *arguments], cwd=ROOT, check=True, capture_output=True).stdout


def copied_code(folder):
    """The files keep their times, and so their compiled kernels."""
    shutil.copytree(ROOT / "workflow", folder / "workflow")
    shutil.copyfile(ROOT / "Snakefile", folder / "Snakefile")
    return folder / "workflow"


def code_of(commit, folder):
    copied_code(folder)
    with tarfile.open(fileobj=io.BytesIO(git("archive", commit, "workflow", "Snakefile", "params.yaml"))) as archive:
        files = {folder / member.name: archive.extractfile(member).read() for member in archive if member.isfile()}
    for path in set(folder.rglob("*.py")) - set(files):
        path.unlink()
    for path, data in files.items():
        if not path.exists() or path.read_bytes() != data:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(data)
    return folder / "workflow"


def made_with(code, root, build):
    """Builds a project with the code in that folder, and gives each job's stamp by the job's folder."""
    project = Project.create(root)
    (root / "params.yaml").write_text("{}")
    project.environment["PYTHONPATH"] = str(code)
    build(project)
    return {path.parent.relative_to(root): json.loads(path.read_bytes()) for path in project.built.rglob("*.done")}


def changed_in_silence(then, now):
    """The jobs that made other bytes with the same version, settings and input bytes."""
    return sorted(
        f"{now[folder]['rule']} {now[folder]['name']}"
        for folder in then.keys() & now.keys()
        if all(then[folder][part] == now[folder][part] for part in ("rule", "version", "params", "files", "read"))
        and then[folder]["outputs"] != now[folder]["outputs"]
        and not (STEPS[now[folder]["rule"]].reads_keys and then[folder]["inputs"] != now[folder]["inputs"])
    )
