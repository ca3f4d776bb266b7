"""Clones of one project that share a git repository and a DVC remote.

Their evmill commands run in the test's own process, and their jobs one after another without Snakemake. That makes a
command twenty times cheaper, so a test can afford a whole history. `Project` runs the same commands for real.
"""

import io
import json
import os
import sys
from contextlib import ExitStack, chdir, nullcontext, redirect_stderr, redirect_stdout
from pathlib import Path
from unittest.mock import patch

import evmill
from evmill.cli.main import main
from evmill.engine.execution import job as running
from evmill.engine.execution import runner
from evmill.engine.execution.requests import read_request
from evmill.layout import SCHEDULE
from evmill.review.store import store_review
from support.project import Project
from support.tiny import save_tiny

LEAN = {
    "labels": {"detector": "motion", "event_detector": "none"},
    "event_images": {"windows_ms": []},
    "exports": ["yolo"],
    "splits": {"by": "sequence"},
}


class Clone(Project):
    def run(self, *command, ok=True):
        if command[0] != "evmill":
            return super().run(*command, ok=ok)
        printed = io.StringIO()
        with ExitStack() as stack:
            for context in (
                chdir(self.root),
                patch.dict(os.environ, self.env()),
                patch.object(sys, "argv", list(map(str, command))),
                patch.object(runner, "_snakemake", _run_scheduled),
                patch.object(running, "_stop_when_orphaned", lambda *owner: None),
                patch.object(running, "only_declared", lambda *paths: nullcontext()),
                redirect_stdout(printed),
                redirect_stderr(printed),
            ):
                stack.enter_context(context)
            try:
                main()
            except SystemExit as end:
                self.status = int(bool(end.code)) if not isinstance(end.code, int) else end.code
                printed.write(end.code if isinstance(end.code, str) else "")
        self.stdout = printed.getvalue()
        assert ok is None or (self.status == 0) == ok, self.stdout
        assert "fault in evmill" not in self.stdout, self.stdout
        return self.stdout

    def evmill(self, *words, ok=True):
        return self.run("evmill", *words, ok=ok)

    def add(self, name, seed=0, frames=6, **manifest):
        folder = self.root.parent / "recordings" / self.root.name / name
        save_tiny(folder, seed, frames, **manifest)
        return self.evmill("add", folder)

    def decide(self, name, text):
        (self.root / "sequences").mkdir(exist_ok=True)
        (self.root / "sequences" / f"{name}.yaml").write_text(text)

    def correct(self, name, index, left):
        """Puts one box into a sample, and returns its instant."""
        with chdir(self.root):
            sequence = evmill.open_dataset().sequence(name)
            box = {"track_id": 1, "label": "car", "box": [left, 40, 24, 24]}
            store_review(sequence, "frame", {sequence[index].frame: [box]})
            return sequence[index].t_us

    def share(self):
        self.build()
        self.commit()
        self.evmill("push")
        self.run("git", "push", "--quiet", "--follow-tags", "origin", "HEAD")

    def merge(self, ok=True):
        return self.run("git", "pull", "--quiet", "--no-rebase", "--no-edit", "--tags", "origin", "HEAD", ok=ok)

    def colleague(self, name):
        self.run("git", "clone", "--quiet", self.root.parent / "origin.git", self.root.parent / name)
        return Clone(self.root.parent / name, **self.environment)

    def splits(self):
        table = self.open().splits
        return dict(zip(table["sequence"], table["split"], strict=True))


def found(folder, remote=None, **params):
    """The first clone, with no sequence yet. Its remotes are named relative to it, so the whole team can be copied."""
    first = Clone.create(Path(folder) / "first", **LEAN | params)
    branch = first.run("git", "branch", "--show-current").strip()
    first.run("git", "init", "--quiet", "--bare", "--initial-branch", branch, "../origin.git")
    first.run("git", "remote", "add", "origin", "../origin.git")
    with (first.root / ".dvc" / "config").open("a") as config:
        config.write(f"    remote = storage\n['remote \"storage\"']\n    url = {remote or '../../storage'}\n")
    return first


def _run_scheduled(arguments, execution, variables, look):
    for key, job in json.loads(SCHEDULE.read_bytes())["jobs"].items():
        if all(os.path.exists(stamp) for stamps in job["inputs"].values() for stamp in stamps):
            Path(job["stamp"]).parent.mkdir(parents=True, exist_ok=True)
            running.run_job(read_request(key), 1)
    look()
    return 0
