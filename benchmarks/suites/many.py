"""Projects of 10 and of 1,000 small sequences: a build with nothing to do, and one that adds a sequence."""

import os
import subprocess
import sys
import time
from contextlib import chdir
from multiprocessing import Pool

from evmill.engine.execution.job import run_job
from evmill.engine.execution.libraries import configure_libraries
from evmill.engine.execution.requests import read_request
from evmill.engine.execution.schedule import describe_schedule, write_schedule
from evmill.engine.staleness import stale_jobs
from evmill.project.plan import make_plan
from evmill.versioning.workspace import Workspace
from load import save_load
from measuring import scratch, seconds, spread, table
from support.project import Project, random_events, save_events

COUNTS = (10, 1000)
TURNS = 3


def run():
    with scratch() as folder:
        projects = [_built(folder / str(count), count) for count in COUNTS]
        rows = [_timed("Nothing to do", projects, lambda project, turn: None)]
        rows.append(_timed("One small sequence more", projects, lambda project, turn: _save(project, 9000 + turn)))
        for project in projects:
            _save_load(project, 0)  # the first frames change the export's kind of image, and so every sequence's part
            _settle(project)
        rows.append(
            _timed("4 s of the papers' load more", projects, lambda project, turn: _save_load(project, turn + 1))
        )
    table(["Seconds", *(f"{count:,} sequences" for count in COUNTS), "Ratio"], rows)


def _timed(title, projects, change):
    times_s = [[], []]
    for turn in range(TURNS):  # in turns, since a shared machine's speed drifts
        for project, own_s in zip(projects, times_s, strict=True):
            change(project, turn)
            own_s.append(seconds(project.run, "evmill", "build"))
    ratios = [many_s / few_s for few_s, many_s in zip(*times_s, strict=True)]
    return title, *map(spread, (*times_s, ratios))


def _save_load(project, turn):
    """Copies of one recording must lie in one split."""
    save_load(project.raw / f"load{turn}", 4)
    project.set(splits={"sequences": {f"load{number}": "train" for number in range(turn + 1)}})


def _built(root, count):
    project = Project.create(root, event_images={"windows_ms": [30]}, exports=["yolo"])
    for number in range(count):
        _save(project, number)
    command = [sys.executable, "-m", "suites.many", project.root]
    subprocess.run(command, check=True, env=_with_own_path(), stdout=subprocess.DEVNULL)
    _settle(project)
    return project


def _settle(project):
    project.run("evmill", "build")
    time.sleep(2)  # younger files are hashed anew each time
    project.run("evmill", "build")


def _save(project, number):
    save_events(project.raw / f"s{number:04d}", random_events(number, 2000, span_us=100_000))


def _with_own_path():
    return os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}


def _fill(root):
    """The first build is not what is measured, so its jobs share two processes and skip their start-up."""
    with chdir(root):
        configure_libraries(1)
        workspace, depths = Workspace(), {}
        jobs = make_plan(workspace).jobs
        write_schedule(describe_schedule(jobs, jobs), stale_jobs(jobs, workspace.hashes))
        for job in jobs:
            job.folder.parent.mkdir(parents=True, exist_ok=True)
            depths[job] = 1 + max((depths[other] for other in job.inputs.values()), default=0)
        for depth in sorted(set(depths.values())):
            with Pool(2, maxtasksperchild=1) as pool:  # each job leaves a thread, so a process takes only 100
                work = [(read_request(job.key), 1) for job in jobs if depths[job] == depth]
                assert not any(pool.starmap(run_job, work, 100))


if __name__ == "__main__":
    _fill(sys.argv[1])
