"""A dataset project, driven through the real commands."""

import hashlib
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import yaml

import evmill
from evmill.arrays import Events

BIN = Path(sys.executable).parent
IDENTITY = {
    f"GIT_{role}_{key}": value
    for role in ("AUTHOR", "COMMITTER")
    for key, value in (("NAME", "test"), ("EMAIL", "test@example.org"))
}
QUIET = {"DVC_NO_ANALYTICS": "1", "YOLO_OFFLINE": "1", "AWS_EC2_METADATA_DISABLED": "true"}


class Project:
    def __init__(self, root, **environment):
        self.root, self.environment = Path(root), environment
        self.raw, self.built = self.root / "data" / "raw", self.root / "data" / "build"

    @classmethod
    def create(cls, root, **params):
        Path(root).mkdir(parents=True)
        project = cls(root)
        project.run("evmill", "init", ".")
        project.set(**params)
        return project

    def env(self):
        return os.environ | {"PATH": f"{BIN}:{os.environ['PATH']}"} | QUIET | IDENTITY | self.environment

    def run(self, *command, ok=True):
        """Returns all that was printed. `ok` is whether it must succeed, or None. A failure must be a clean one."""
        done = subprocess.run(list(map(str, command)), cwd=self.root, env=self.env(), capture_output=True, text=True)
        self.stdout, self.status = done.stdout, done.returncode
        printed = done.stdout + done.stderr
        assert ok is None or (done.returncode == 0) == ok, printed
        assert "Traceback" not in printed, printed
        return printed

    def set(self, **sections):
        path = self.root / "params.yaml"
        params = yaml.safe_load(path.read_text())
        for key, value in sections.items():
            params[key] = (params.get(key) or {}) | value if isinstance(value, dict) else value
        path.write_text(yaml.safe_dump(params, sort_keys=False))

    def describe(self, name, **manifest):
        path = self.raw / name / "sequence.yaml"
        path.write_text(yaml.safe_dump((yaml.safe_load(path.read_text()) if path.exists() else {}) | manifest))

    def build(self, *command, ok=True):
        """Returns the folders of the jobs that ran, told by their stamps and not by what the build says."""
        before = self._stamps()
        self.printed = self.run(*(command or ("evmill", "build")), ok=ok)
        return {path.parent.relative_to(self.built).as_posix() for path, _ in self._stamps() - before}

    def _stamps(self):
        return {(path, path.stat().st_mtime_ns) for path in self.built.rglob("*.done")}

    def files(self):
        paths = (path for path in self.built.rglob("*") if path.is_file())
        return {
            path.relative_to(self.built).as_posix(): hashlib.sha256(path.read_bytes()).hexdigest() for path in paths
        }

    def from_scratch(self, root):
        """The files of a first build of the same inputs, in another place."""
        left_out = ("build", "versions", ".evmill", ".snakemake", "cache", "tmp", "dvc.lock")
        shutil.copytree(self.root, root, ignore=shutil.ignore_patterns(*left_out))
        other = type(self)(root, **self.environment)
        other.build("evmill", "stage", "build")
        return other.files()

    def copy(self, root):
        shutil.copytree(self.root, root, symlinks=True)
        return Project(root, **self.environment)

    def commit(self, message="Work"):
        self.run("git", "add", "--all")
        self.run("git", "commit", "--quiet", "--allow-empty", "--message", message)

    def clone(self, root):
        self.run("git", "clone", "--quiet", ".", root)
        return Project(root, **self.environment)

    def info(self, step, name):
        return json.loads((self.built / step / name / "info.json").read_text())

    def open(self):
        return evmill.open_dataset(self.root)


def random_events(seed, count=20_000, size=(64, 48), span_us=200_000, start_us=0):
    rng = np.random.default_rng(seed)
    t = np.sort(rng.integers(0, span_us, count)) + start_us
    return Events.of(t, rng.integers(0, size[0], count), rng.integers(0, size[1], count), rng.integers(0, 2, count))


def save_events(folder, events, size=(64, 48), **manifest):
    folder.mkdir(parents=True, exist_ok=True)
    np.save(folder / "events.npy", events.records())
    (folder / "sequence.yaml").write_text(
        yaml.safe_dump({"events": {"size": list(size), "time_unit": "us"}, **manifest})
    )
