"""A step whose output has changed must have a new version, or users would keep its old output."""

import io
import json
import shutil
import subprocess
import tarfile
from pathlib import Path

from evmill.engine.steps import STEPS
from evmill.project.plan import import_our_steps
from support.project import Project
from support.shared import need
from support.tiny import save_tiny

ROOT = Path(__file__).parents[2]
LIST = "tests/engine/step_versions.json"
SMALL = {"event_size": [96, 64], "frame_size": [192, 120], "step_ms": 20}
SETTINGS = {
    "simulate": {"ride": SMALL | {"scene": "drive", "seconds": 0.3, "frame_hz": 10}},
    "event_images": {"windows_ms": [30]},
    "representations": ["voxel_grid"],
    "exports": ["coco"],
}


import_our_steps()


def test_the_list_has_every_step_at_its_version():
    ours = {name: step.version for name, step in STEPS.items() if step.is_ours}
    assert json.loads((ROOT / LIST).read_text()) == ours


def test_no_output_has_changed_under_the_same_version(tmp_path):
    """Beside the last two commits to the list: the one that raises a step's version must not hide another's change."""
    need((ROOT / ".git").exists(), "the git history")
    commits = git("log", "-2", "--format=%H", "--", LIST).decode().split()
    older = [commit for commit in commits if git("diff", "--name-only", commit, "--", "workflow")]
    today = made_with(ROOT / "workflow", tmp_path / "today") if older else {}
    for commit in older:
        then = made_with(code_of(commit, tmp_path / commit), tmp_path / commit / "project")
        assert changed_in_silence(then, today) == [], f"since {commit[:7]}; raise their versions, also in {LIST}"


def test_a_changed_output_is_caught_at_its_own_step(tmp_path):
    code = copied_code(tmp_path / "code")
    module, plain = (
        code / "evmill" / "steps" / "images" / "triplets.py",
        {"event_images": {"windows_ms": []}, "exports": []},
    )
    then = made_with(code, tmp_path / "then", plain)
    module.write_text(module.read_text().replace("1 - rgb_weight", "0.9 - rgb_weight"))
    assert changed_in_silence(then, made_with(code, tmp_path / "now", plain)) == ["triplets a"]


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


def made_with(code, root, settings=SETTINGS):
    """Each job's stamp, by its folder."""
    project = Project.create(root)
    (root / "params.yaml").write_text(json.dumps(settings))
    project.environment["PYTHONPATH"] = str(code)
    save_tiny(project.raw / "a")
    project.build("evmill", "stage", "build")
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
